//! Holds events to a rate.

use crate::units::{Moment, Nanos, SECOND};

/// Each event books some time, and none may book beyond a horizon.
#[derive(Clone, Copy, Debug, Default)]
pub struct Throttle {
    paid_until: Moment,
}

impl Throttle {
    /// Allows a number of events a second, and a second's worth at once.
    pub fn allows(&mut self, now: Moment, per_second: u32) -> bool {
        self.books(now, SECOND / u64::from(per_second.max(1)), SECOND)
    }

    /// The same rate, but it leaves half of the burst to those who call `allows`.
    pub fn spares(&mut self, now: Moment, per_second: u32) -> bool {
        let cost = SECOND / u64::from(per_second.max(1));
        self.books(now, cost, cost.max(SECOND / 2))
    }

    pub fn books(&mut self, now: Moment, cost: Nanos, horizon: Nanos) -> bool {
        let paid_until = self.paid_until.max(now) + cost;
        let allowed = paid_until <= now + horizon;
        if allowed {
            self.paid_until = paid_until;
        }
        allowed
    }
}
