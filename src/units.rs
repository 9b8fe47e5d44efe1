//! Times and rates.

use std::fmt;
use std::ops::{Add, AddAssign};

/// A length of time in nanoseconds.
pub type Nanos = u64;

pub const MICRO: Nanos = 1_000;
pub const MILLI: Nanos = 1_000_000;
pub const SECOND: Nanos = 1_000_000_000;

/// The protocol's shortest interval. Send deadlines lie on this grid, so that flows share wake-ups.
pub const TICK: Nanos = 100 * MICRO;

pub fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}

pub fn millis(span: Nanos) -> f64 {
    span as f64 / MILLI as f64
}

/// `part / whole`, or zero when there is no whole.
pub fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Nanos {
        self.0.saturating_sub(earlier.0)
    }

    pub fn before(self, span: Nanos) -> Self {
        Self(self.0.saturating_sub(span))
    }

    pub fn up_to_tick(self) -> Self {
        Self(self.0.div_ceil(TICK).saturating_mul(TICK))
    }
}

impl Add<Nanos> for Moment {
    type Output = Self;

    fn add(self, span: Nanos) -> Self {
        Self(self.0.saturating_add(span))
    }
}

impl AddAssign<Nanos> for Moment {
    fn add_assign(&mut self, span: Nanos) {
        *self = *self + span;
    }
}

/// Nanoseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WallTime(pub u64);

impl WallTime {
    pub fn unix_seconds(self) -> u32 {
        (self.0 / SECOND) as u32
    }
}

/// The wall clock as an offset from the monotonic one. A test keeps the offset that it began with,
/// so that a step of the system's clock cannot reach it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WallClock {
    offset: u64,
}

impl WallClock {
    pub fn new(moment: Moment, wall: WallTime) -> Self {
        Self { offset: wall.0.wrapping_sub(moment.0) }
    }

    pub fn at(self, moment: Moment) -> WallTime {
        WallTime(moment.0.wrapping_add(self.offset))
    }

    pub fn moment_of(self, wall: WallTime) -> Moment {
        Moment(wall.0.wrapping_sub(self.offset))
    }
}

/// An IP-layer rate in bits per second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(pub u64);

impl Rate {
    /// The top of the rate table.
    pub const MAX: Self = Self::mbps(400_000);

    pub const fn mbps(mbps: u64) -> Self {
        Self(mbps * 1_000_000)
    }

    pub fn from_mbps(mbps: f64) -> Self {
        Self((mbps * 1e6).round() as u64)
    }

    /// Zero when no time has passed.
    pub fn of(bytes: u64, elapsed: Nanos) -> Self {
        Self((ratio(bytes, elapsed) * 8e9).round() as u64)
    }

    pub fn as_mbps(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor) as u64)
    }

    pub fn bytes_in(self, span: Nanos) -> u64 {
        (self.0 as f64 * span as f64 / 8e9).round() as u64
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2} Mbps", self.as_mbps())
    }
}
