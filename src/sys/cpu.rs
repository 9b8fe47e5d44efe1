//! Processors: which a thread runs on, and what they can do.

use std::io;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use crate::wire::checksum;

const THIS_THREAD: Pid = Pid::from_raw(0);

pub fn allowed() -> io::Result<Vec<usize>> {
    let set = sched_getaffinity(THIS_THREAD)?;
    Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu).unwrap_or(false)).collect())
}

pub fn pin_thread(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    Ok(sched_setaffinity(THIS_THREAD, &set)?)
}

/// Reads the kernel's list format, such as `0-3,8`.
pub fn parse_list(list: &str) -> Vec<usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(range).flatten().collect()
}

/// Makes this thread's timers fire on time, not up to 50 µs late.
pub fn sharpen_timers() {
    let _ = nix::sys::prctl::set_timerslack(1000);
}

/// `checksum::sum` of at most 128 KiB, with the widest vectors that this processor has.
#[inline]
pub fn checksum_sum(bytes: &[u8]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if let (Some(last), true) = (bytes.last_chunk(), is_x86_feature_detected!("avx2")) {
        // SAFETY: the processor has just said that it has AVX2.
        return unsafe { sum_with_avx2(bytes, last) };
    }
    checksum::sum(bytes)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn sum_with_avx2(bytes: &[u8], last: &[u8; 32]) -> u64 {
    use std::arch::x86_64::{
        __m256i, _mm256_add_epi32, _mm256_and_si256, _mm256_or_si256, _mm256_setzero_si256,
        _mm256_slli_epi16, _mm256_slli_epi32, _mm256_srli_epi16, _mm256_srli_epi32, _mm256_sub_epi32,
    };
    use std::mem::transmute;

    /// Its 32 bytes from `n` on keep the last `n` bytes of a vector.
    static TAIL_MASKS: [[u8; 32]; 2] = [[0; 32], [0xFF; 32]];

    // SAFETY: any 32 bytes are a vector.
    let load = |block: &[u8; 32]| unsafe { transmute::<[u8; 32], __m256i>(*block) };
    let (blocks, rest) = bytes.as_chunks::<32>();
    let mut tail = _mm256_and_si256(
        load(last),
        load(TAIL_MASKS.as_flattened()[rest.len()..].first_chunk().unwrap_or(&[0; 32])),
    );
    if rest.len() % 2 == 1 {
        tail = _mm256_or_si256(_mm256_slli_epi16::<8>(tail), _mm256_srli_epi16::<8>(tail));
    }
    // Each lane adds whole 32-bit words and loses their carries; the sum of the high halves restores them.
    let (mut whole, mut high) =
        ([tail, _mm256_setzero_si256()], [_mm256_srli_epi32::<16>(tail), _mm256_setzero_si256()]);
    let mut add = |lane: usize, block| {
        whole[lane] = _mm256_add_epi32(whole[lane], load(block));
        high[lane] = _mm256_add_epi32(high[lane], _mm256_srli_epi32::<16>(load(block)));
    };
    let (pairs, odd) = blocks.as_chunks::<2>();
    for [first, second] in pairs {
        add(0, first);
        add(1, second);
    }
    odd.iter().for_each(|block| add(0, block));
    let (whole, high) = (_mm256_add_epi32(whole[0], whole[1]), _mm256_add_epi32(high[0], high[1]));
    let halves = _mm256_add_epi32(_mm256_sub_epi32(whole, _mm256_slli_epi32::<16>(high)), high);
    // SAFETY: any vector is eight words.
    let total = unsafe { transmute::<__m256i, [u32; 8]>(halves) }.into_iter().fold(0, u32::wrapping_add);
    checksum::fold(total.into()).swap_bytes().into()
}

/// Starts to load this many cache lines, from `value`'s address on.
#[inline(always)]
pub fn prefetch_lines<T: ?Sized>(value: &T, lines: usize) {
    for _address in (0..lines).map(|line| std::ptr::from_ref(value).cast::<i8>().wrapping_add(64 * line)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch cannot fault at any address, and every x86-64 processor has the instruction.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address);
        }
    }
}

#[inline(always)]
pub fn prefetch(bytes: &[u8]) {
    prefetch_lines(bytes, bytes.len() / 64 + 1);
}
