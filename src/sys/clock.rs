//! The system's clocks, and a NIC's.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use nix::time::{ClockId, clock_gettime};

use crate::units::{Moment, Nanos, SECOND, WallClock, WallTime};

fn read(clock: ClockId) -> io::Result<u64> {
    let time = clock_gettime(clock)?;
    Ok(time.tv_sec().cast_unsigned().wrapping_mul(SECOND).wrapping_add(time.tv_nsec().cast_unsigned()))
}

/// The clock that `bpf_ktime_get_ns` reads too.
#[inline]
pub fn now() -> Moment {
    Moment(read(ClockId::CLOCK_MONOTONIC).unwrap_or_default())
}

pub fn wall_time() -> WallTime {
    WallTime(read(ClockId::CLOCK_REALTIME).unwrap_or_default())
}

/// The wall clock's offset at this instant.
pub fn wall_clock() -> WallClock {
    let (at, wall) = bracket(2, || Ok(wall_time().0)).unwrap_or_default();
    WallClock::new(at, WallTime(wall))
}

/// When it was `time` by TAI, which the kernel's software send stamps read.
pub fn moment_of_tai(time: u64) -> Moment {
    let (at, tai) = bracket(2, || read(ClockId::CLOCK_TAI)).unwrap_or_default();
    WallClock::new(at, WallTime(tai)).moment_of(WallTime(time))
}

/// The CPU time that the calling thread has used.
pub fn thread_time() -> Nanos {
    read(ClockId::CLOCK_THREAD_CPUTIME_ID).unwrap_or_default()
}

/// Reads another clock between two readings of ours, and keeps the try that was interrupted least.
fn bracket(tries: usize, other: impl Fn() -> io::Result<u64>) -> io::Result<(Moment, u64)> {
    let mut best = (Nanos::MAX, Moment(0), 0);
    for _ in 0..tries {
        let before = now();
        let reading = other()?;
        let width = now().since(before);
        best = best.min((width, before + width / 2, reading));
    }
    Ok((best.1, best.2))
}

/// Whether a time daemon keeps the wall clock in step.
pub fn is_synchronized() -> bool {
    // SAFETY: all zeroes is a valid `timex`, and with no mode set the call only reads.
    let state = unsafe { libc::adjtimex(&mut std::mem::zeroed()) };
    state >= 0 && state != libc::TIME_ERROR
}

/// A NIC's PTP hardware clock. We only ever read it.
#[derive(Debug)]
pub struct NicClock(File);

impl NicClock {
    pub fn open(index: u32) -> io::Result<Self> {
        File::open(format!("/dev/ptp{index}")).map(Self)
    }

    pub fn id(&self) -> NicClockId {
        // FD_TO_CLOCKID in clock_gettime(2).
        NicClockId(ClockId::from_raw((!self.0.as_raw_fd() << 3) | 3))
    }

    /// A moment, and what the NIC's clock showed then.
    pub fn sample(&self) -> io::Result<(Moment, u64)> {
        bracket(5, || read(self.id().0))
    }
}

/// Reads a NIC's clock for as long as it is open.
#[derive(Clone, Copy, Debug)]
pub struct NicClockId(ClockId);

impl NicClockId {
    /// A quicker `NicClock::sample`.
    pub fn read(self) -> Option<(Moment, u64)> {
        bracket(2, || read(self.0)).ok()
    }
}
