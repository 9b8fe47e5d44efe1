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

/// Lowers this thread's priority, so that a burst of handshakes delays no packet where it shares a processor.
pub fn yield_to_workers() {
    // SAFETY: the call takes no pointer. On Linux it acts on the calling thread alone.
    unsafe { libc::nice(5) };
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
        __m256i, _mm256_add_epi32, _mm256_and_si256, _mm256_madd_epi16, _mm256_or_si256, _mm256_set1_epi16,
        _mm256_slli_epi16, _mm256_srli_epi16, _mm256_xor_si256,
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
    // In fixed steps, which need no loop for each line.
    bytes.iter().step_by(7 * 64).for_each(|start| prefetch_lines(start, 7));
}
