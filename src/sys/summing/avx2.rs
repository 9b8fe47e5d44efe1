//! With 256-bit vectors.

use std::arch::x86_64::{
    __m256i, _mm256_add_epi32, _mm256_and_si256, _mm256_madd_epi16, _mm256_or_si256, _mm256_set1_epi16,
    _mm256_slli_epi16, _mm256_srli_epi16, _mm256_testz_si256, _mm256_xor_si256,
};
use std::mem::transmute;

use crate::wire::checksum;

#[inline(always)]
fn load(block: &[u8; 32]) -> __m256i {
    // SAFETY: any 32 bytes are a vector.
    unsafe { transmute::<[u8; 32], __m256i>(*block) }
}

#[target_feature(enable = "avx2")]
pub fn run<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// # Safety
/// As for `is_long_and_zero`.
#[inline(always)]
unsafe fn join(mut seen: __m256i, bytes: &[u8; 256]) -> __m256i {
    for block in bytes.as_chunks().0 {
        // SAFETY: the caller vouches for AVX2.
        seen = unsafe { _mm256_or_si256(seen, load(block)) };
    }
    seen
}

/// False for fewer than 256 bytes, whatever they are.
///
/// # Safety
/// The processor must have AVX2. A function that declares so cannot be forced inline.
#[inline(always)]
pub unsafe fn is_long_and_zero(bytes: &[u8]) -> bool {
    let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk::<256>()) else {
        return false;
    };
    // Aligned loads are faster. `first` and `last` cover what they leave out.
    let (strides, _) = bytes[bytes.as_ptr().addr().wrapping_neg() % 32..].as_chunks::<256>();
    let mut seen = load(first);
    // SAFETY: the caller vouches for AVX2.
    unsafe {
        if _mm256_testz_si256(seen, seen) == 0 {
            return false;
        }
        for stride in strides {
            seen = join(seen, stride);
        }
        seen = join(seen, last);
        _mm256_testz_si256(seen, seen) == 1
    }
}

#[target_feature(enable = "avx2")]
#[inline(never)]
pub fn sum(bytes: &[u8]) -> u64 {
    /// Its 32 bytes from `n` on keep the last `n` bytes of a vector.
    static TAIL_MASKS: [[u8; 32]; 2] = [[0; 32], [0xFF; 32]];

    let Some(last) = bytes.last_chunk() else { return checksum::sum(bytes) };
    let (blocks, rest) = bytes.as_chunks::<32>();
    let mut tail = _mm256_and_si256(
        load(last),
        load(TAIL_MASKS.as_flattened()[rest.len()..].first_chunk().unwrap_or(&[0; 32])),
    );
    if rest.len() % 2 == 1 {
        tail = _mm256_or_si256(_mm256_slli_epi16::<8>(tail), _mm256_srli_epi16::<8>(tail));
    }
    // The instruction adds pairs of signed words, so each word goes in less 0x8000, which is added back below.
    let pair_sums = |vector| {
        _mm256_madd_epi16(_mm256_xor_si256(vector, _mm256_set1_epi16(i16::MIN)), _mm256_set1_epi16(1))
    };
    let lanes =
        blocks.iter().fold(pair_sums(tail), |lanes, block| _mm256_add_epi32(lanes, pair_sums(load(block))));
    let taken_off = (blocks.len() as u32 + 1) * 16 * 0x8000;
    // SAFETY: any vector is eight words.
    let total =
        unsafe { transmute::<__m256i, [u32; 8]>(lanes) }.into_iter().fold(taken_off, u32::wrapping_add);
    checksum::fold(total.into()).swap_bytes().into()
}
