//! A host that may be too slow for its load, or keep a clock of its own.

use crate::units::{MILLI, Moment, Nanos, SECOND};

#[derive(Clone, Copy, Debug, Default)]
pub struct HostModel {
    /// Load PDUs a second that it can send, and receive. `None` is any number.
    pub send_limit: Option<u64>,
    pub receive_limit: Option<u64>,
    /// Added to its wall clock.
    pub clock_offset: i64,
    pub stalls: Option<Stalls>,
}

/// The host does not run for the first `length` of every `period`. Arrivals are still stamped on time.
#[derive(Clone, Copy, Debug)]
pub struct Stalls {
    pub length: Nanos,
    pub period: Nanos,
}

impl HostModel {
    /// When a timer that is set for `at` fires.
    pub(super) fn wakes(&self, at: Moment) -> Moment {
        at + self.stalls.map_or(0, |stalls| stalls.length.saturating_sub(at.0 % stalls.period))
    }
}

/// What a ring lets a host fall behind before it loses anything.
const RING: Nanos = MILLI;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Workload {
    busy_until: Moment,
}

impl Workload {
    /// Whether the host has time for one more packet.
    pub fn takes(&mut self, now: Moment, limit: Option<u64>) -> bool {
        let Some(limit) = limit else { return true };
        let takes = self.busy_until <= now + RING;
        if takes {
            self.busy_until = self.busy_until.max(now) + SECOND / limit;
        }
        takes
    }
}
