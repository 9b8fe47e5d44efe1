//! Packets or bursts by the clock: sections 8.1.1, 8.1.3, 8.3.1, 8.4 and 8.5.1.

use super::burst_timing::BurstTiming;
use super::stream::{Flight, SLOWSTART_GROUP, Stream, Want, slowstart_headway};
use crate::mbm::finding::Finding;
use crate::mbm::plan::{Spec, Test};
use crate::units::{Moment, Nanos, TICK};

/// Lateness that timers cause on any host. It is made up for; beyond it, the whole pattern slips.
const PUNCTUAL: Nanos = 5 * TICK;
/// A queue that grows faster, as a share of the time, shows a path that is slower than the target.
const GROWTH_DIVISOR: u64 = 1000;

pub struct Clocked {
    spec: Spec,
    /// When the current burst was due; `None` before the first.
    burst_due: Option<Moment>,
    sent_of_burst: u32,
    /// When the next packet of the burst is due.
    due: Moment,
    group_headway: Nanos,
    slipped: Nanos,
    /// The shortest queue of the last two headways, and of the stretch before. It stays long when the
    /// path is too slow but has buffer enough to hide that until the sequential test has passed.
    least_queue: [Nanos; 2],
    stretch_end: Moment,
    stretches: u32,
    /// The shortest queue of the second stretch, when jitter has had its say, and when that ended.
    early_queue: Option<(Nanos, Moment)>,
    timing: BurstTiming,
}

impl Clocked {
    pub fn new(spec: Spec) -> Self {
        Self {
            spec,
            burst_due: None,
            sent_of_burst: 0,
            due: Default::default(),
            group_headway: 0,
            slipped: 0,
            least_queue: [0; 2],
            stretch_end: Default::default(),
            stretches: 0,
            early_queue: None,
            timing: BurstTiming::default(),
        }
    }

    fn is_draining(&self) -> bool {
        let least = self.least_queue[0].min(self.least_queue[1]);
        let grows = self.early_queue.is_some_and(|(early, then)| {
            least > early + 2 * TICK + self.stretch_end.since(then) / GROWTH_DIVISOR
        });
        least < self.spec.rtt / 2 && !grows
    }
}

impl Stream for Clocked {
    fn want(&mut self, now: Moment, flight: &Flight) -> Want {
        if self.burst_due.is_none() {
            self.burst_due = Some(now);
            self.due = now;
        }
        // Timers round up to a tick. Within a slowstart burst early is harmless and late is not.
        let within_burst = self.sent_of_burst > 0;
        let ready = self.due.before(if within_burst { TICK } else { 0 });
        if now < ready {
            return Want::nothing_until(ready);
        }
        let (burst, headway) = self.spec.rhythm();
        let late = now.since(self.due);
        if late > PUNCTUAL {
            // A burst with a hole in it tests nothing, so all of its time counts as slipped.
            self.slipped += if within_burst { late.max(headway) } else { late };
            self.burst_due = self.burst_due.map(|due| due + late);
            self.due = now;
        }
        let mut packets = burst - self.sent_of_burst;
        if self.spec.test == Test::Slowstart {
            // A bottleneck of under half the target's rate must not stretch a burst beyond its turn.
            let longest = headway / u64::from(burst.div_ceil(SLOWSTART_GROUP));
            self.group_headway = self.timing.hasten(slowstart_headway(flight).min(longest));
            if !within_burst {
                self.timing.begin(now, flight.sent + 1, burst);
            }
            self.timing.sending(now, flight.sent);
            packets = packets.min(SLOWSTART_GROUP - self.sent_of_burst % SLOWSTART_GROUP);
        }
        Want { packets, again: now }
    }

    fn sent(&mut self, _now: Moment, packets: u32) {
        let (burst, headway) = self.spec.rhythm();
        self.sent_of_burst += packets;
        if self.sent_of_burst >= burst {
            self.burst_due = self.burst_due.map(|due| due + headway);
            self.sent_of_burst = 0;
            self.due = self.burst_due.unwrap_or(self.due);
        } else if packets > 0 && self.sent_of_burst.is_multiple_of(SLOWSTART_GROUP) {
            self.due += self.group_headway;
        }
    }

    fn judge(&mut self, now: Moment, flight: &Flight) -> Option<Finding> {
        if now >= self.stretch_end {
            self.stretches += 1;
            if self.stretches == 3 {
                self.early_queue = Some((self.least_queue[0], now));
            }
            self.least_queue = [Nanos::MAX, self.least_queue[0]];
            self.stretch_end = now + 2 * self.spec.rhythm().1.max(self.spec.rtt);
        }
        self.least_queue[0] = self.least_queue[0].min(flight.queue_delay());
        self.timing.acknowledged(now, flight.ack.highest);
        match flight.sequential_test(&self.spec)? {
            Finding::Met if !self.is_draining() => None,
            Finding::Met if !self.timing.was_met() => Some(Finding::BurstTooSlow),
            finding => Some(finding),
        }
    }

    fn slipped(&self) -> Nanos {
        self.slipped
    }

    fn unfinished(&self) -> Finding {
        if self.is_draining() { Finding::BudgetSpent } else { Finding::QueueNotDraining }
    }
}
