//! With 512-bit vectors.

use std::arch::x86_64::{
    __m512i, _mm512_add_epi32, _mm512_madd_epi16, _mm512_maskz_loadu_epi8, _mm512_or_si512,
    _mm512_reduce_add_epi32, _mm512_set1_epi16, _mm512_test_epi64_mask, _mm512_xor_si512,
};
use std::mem::transmute;

use crate::wire::checksum;

/// VBMI marks the processors that no longer lower their clock for such code.
#[inline]
pub fn is_present() -> bool {
    is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vbmi")
}

#[target_feature(enable = "avx512bw")]
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[inline(always)]
fn load(block: &[u8; 64]) -> __m512i {
    // SAFETY: any 64 bytes are a vector.
    unsafe { transmute::<[u8; 64], __m512i>(*block) }
}

/// # Safety
/// As for `is_long_and_zero`.
#[inline(always)]
unsafe fn join(mut seen: __m512i, bytes: &[u8; 256]) -> __m512i {
    for block in bytes.as_chunks().0 {
        // SAFETY: the caller vouches for AVX-512.
        seen = unsafe { _mm512_or_si512(seen, load(block)) };
    }
    seen
}

/// # Safety
/// The processor must have AVX-512. A function that declares so cannot be forced inline.
#[inline(always)]
pub unsafe fn is_long_and_zero(bytes: &[u8]) -> bool {
    let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk::<256>()) else {
        return false;
    };
    // Aligned loads are faster. `first` and `last` cover what they leave out.
    let (strides, _) = bytes[bytes.as_ptr().addr().wrapping_neg() % 64..].as_chunks::<256>();
    let mut seen = load(first);
    // SAFETY: the caller vouches for AVX-512.
    unsafe {
        if _mm512_test_epi64_mask(seen, seen) != 0 {
            return false;
        }
        for stride in strides {
            seen = join(seen, stride);
        }
        seen = join(seen, last);
        _mm512_test_epi64_mask(seen, seen) == 0
    }
}

#[target_feature(enable = "avx512bw")]
#[inline(never)]
pub fn sum(bytes: &[u8]) -> u64 {
    let (blocks, rest) = bytes.as_chunks::<64>();
    // SAFETY: the mask covers only the bytes of `rest`, and no other is read.
    let tail = unsafe { _mm512_maskz_loadu_epi8((1 << rest.len()) - 1, rest.as_ptr().cast()) };
    // The instruction adds pairs of signed words, so each word goes in less 0x8000, which is added back below.
    let pair_sums = |vector| {
        _mm512_madd_epi16(_mm512_xor_si512(vector, _mm512_set1_epi16(i16::MIN)), _mm512_set1_epi16(1))
    };
    let lanes =
        blocks.iter().fold(pair_sums(tail), |lanes, block| _mm512_add_epi32(lanes, pair_sums(load(block))));
    let taken_off = (blocks.len() as u32 + 1) * 32 * 0x8000;
    let total = _mm512_reduce_add_epi32(lanes).cast_unsigned().wrapping_add(taken_off);
    checksum::fold(total.into()).swap_bytes().into()
}
