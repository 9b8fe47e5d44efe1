//! Maps a NIC's free-running clock onto the system's, without ever steering it.

use std::collections::VecDeque;

use crate::units::{MILLI, Moment};

const SAMPLES: usize = 16;
/// No oscillator is off by more. A larger difference is a step.
const MAX_SKEW: f64 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClockMap {
    nic: u64,
    system: Moment,
    /// The system's nanoseconds in one of the NIC's.
    rate: f64,
}

impl ClockMap {
    #[inline]
    pub fn moment_of(&self, stamp: u64) -> Moment {
        let elapsed = stamp.wrapping_sub(self.nic).cast_signed() as f64 * self.rate;
        Moment(self.system.0.saturating_add_signed(elapsed as i64))
    }

    /// The same rate, through another pair of readings.
    pub fn through(&self, system: Moment, nic: u64) -> Self {
        Self { nic, system, rate: self.rate }
    }

    /// By how much the two disagree about the other's reading.
    pub fn distance(&self, other: &Self) -> u64 {
        self.moment_of(other.nic).0.abs_diff(other.system.0)
    }
}

/// A least-squares line through the latest pairs of readings.
#[derive(Debug, Default)]
pub struct ClockFit {
    samples: VecDeque<(Moment, u64)>,
    /// The last fit's, which a step does not change.
    rate: Option<f64>,
}

impl ClockFit {
    pub fn add(&mut self, system: Moment, nic: u64) -> ClockMap {
        if let Some(&(last_system, last_nic)) = self.samples.back() {
            let elapsed = system.since(last_system) as f64;
            // A PTP daemon has stepped the clock, so the old readings describe another one.
            if (nic.wrapping_sub(last_nic).cast_signed() as f64 - elapsed).abs()
                > elapsed * MAX_SKEW + MILLI as f64 / 10.0
            {
                self.samples.clear();
            }
        }
        if self.samples.len() == SAMPLES {
            self.samples.pop_front();
        }
        self.samples.push_back((system, nic));

        // Relative to the newest pair, so that an f64 keeps the nanoseconds.
        let points = || {
            self.samples.iter().map(|&(at, stamp)| {
                (stamp.wrapping_sub(nic).cast_signed() as f64, -(system.since(at) as f64))
            })
        };
        let count = self.samples.len() as f64;
        let (mean_x, mean_y) =
            points().fold((0.0, 0.0), |sum, (x, y)| (sum.0 + x / count, sum.1 + y / count));
        let (xy, xx) = points().fold((0.0, 0.0), |sum, (x, y)| {
            (sum.0 + (x - mean_x) * (y - mean_y), sum.1 + (x - mean_x).powi(2))
        });
        let rate =
            if xx > 0.0 { (xy / xx).clamp(1.0 - MAX_SKEW, 1.0 + MAX_SKEW) } else { self.rate.unwrap_or(1.0) };
        self.rate = Some(rate);
        ClockMap {
            nic,
            system: Moment(system.0.saturating_add_signed((mean_y - rate * mean_x) as i64)),
            rate,
        }
    }
}
