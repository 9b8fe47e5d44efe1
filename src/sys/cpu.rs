//! Processors: which a thread runs on, and what they can do.

use std::io;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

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

/// Starts to load this many cache lines, from `value`'s address on.
#[inline(always)]
pub fn prefetch_lines<T: ?Sized>(value: *const T, lines: usize) {
    for _address in (0..lines).map(|line| value.cast::<i8>().wrapping_add(64 * line)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch cannot fault at any address, and every x86-64 processor has the instruction.
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(_address);
        }
    }
}

/// Starts to load up to a full Ethernet frame. The processor's own prefetcher follows anything longer.
#[inline(always)]
pub fn prefetch(start: *const u8, len: usize) {
    // In fixed steps, which need no loop.
    for (first, lines) in [(0, 4), (4, 8), (12, 9), (21, 4)] {
        if len <= 64 * first {
            return;
        }
        prefetch_lines(start.wrapping_add(64 * first), lines);
    }
}
