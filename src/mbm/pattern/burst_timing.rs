//! The precondition of RFC 8337 section 8.3.1: a burst is sent in under half the time that its
//! acknowledgements take.

use crate::units::{Moment, Nanos, TICK};

#[derive(Clone, Copy)]
struct Burst {
    first: u32,
    last: u32,
    began: Moment,
    sent: Moment,
    first_acked: Option<Moment>,
}

/// Times one burst at once. Those that begin meanwhile go untimed.
#[derive(Default)]
pub struct BurstTiming {
    burst: Option<Burst>,
    timed: u32,
    too_slow: u32,
}

impl BurstTiming {
    pub fn begin(&mut self, now: Moment, first: u32, packets: u32) {
        let last = first.saturating_add(packets - 1);
        self.burst.get_or_insert(Burst { first, last, began: now, sent: now, first_acked: None });
    }

    /// Packets are about to follow `highest`.
    pub fn sending(&mut self, now: Moment, highest: u32) {
        if let Some(burst) = self.burst.as_mut().filter(|burst| highest < burst.last) {
            burst.sent = now;
        }
    }

    pub fn acknowledged(&mut self, now: Moment, highest: u32) {
        let Some(burst) = self.burst.as_mut().filter(|burst| highest >= burst.first) else { return };
        let first_acked = *burst.first_acked.get_or_insert(now);
        if highest >= burst.last {
            self.timed += 1;
            self.too_slow += u32::from(burst.sent.since(burst.began) > now.since(first_acked) / 2 + 2 * TICK);
            self.burst = None;
        }
    }

    /// Jitter makes a bottleneck seem slower than it is, so each burst that was too slow speeds up the next.
    pub fn hasten(&self, headway: Nanos) -> Nanos {
        headway >> self.too_slow.min(16)
    }

    pub fn was_met(&self) -> bool {
        4 * self.too_slow <= self.timed
    }
}
