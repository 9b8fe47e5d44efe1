//! With the 128-bit vectors of 64-bit Arm.

use std::arch::aarch64::{
    uint32x4_t, vaddq_u64, vaddvq_u64, vdupq_n_u32, vdupq_n_u64, vmaxvq_u32, vorrq_u32, vpadalq_u32,
};
use std::mem::transmute;

use crate::wire::checksum;

#[inline(always)]
fn load(block: &[u8; 64]) -> [uint32x4_t; 4] {
    // SAFETY: any 64 bytes are four vectors.
    unsafe { transmute::<[u8; 64], [uint32x4_t; 4]>(*block) }
}

#[target_feature(enable = "neon")]
#[inline]
pub fn is_long_and_zero(bytes: &[u8]) -> bool {
    let (256.., Some(last)) = (bytes.len(), bytes.last_chunk()) else { return false };
    let join = |seen, block: &[u8; 64]| {
        let [a, b, c, d] = load(block);
        vorrq_u32(seen, vorrq_u32(vorrq_u32(a, b), vorrq_u32(c, d)))
    };
    let seen = join(vdupq_n_u32(0), last);
    vmaxvq_u32(seen) == 0 && vmaxvq_u32(bytes.as_chunks().0.iter().fold(seen, join)) == 0
}

#[target_feature(enable = "neon")]
#[inline(never)]
pub fn sum(bytes: &[u8]) -> u64 {
    let (blocks, rest) = bytes.as_chunks::<64>();
    // Four sums, so that no addition waits for the last.
    let mut sums = [vdupq_n_u64(0); 4];
    for block in blocks {
        for (sum, words) in sums.iter_mut().zip(load(block)) {
            *sum = vpadalq_u32(*sum, words);
        }
    }
    let [a, b, c, d] = sums;
    let total = vaddvq_u64(vaddq_u64(vaddq_u64(a, b), vaddq_u64(c, d)));
    checksum::fold(u64::from(u16::from_be(checksum::fold(total))) + checksum::sum(rest)).into()
}
