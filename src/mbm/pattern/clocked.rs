//! Packets or bursts by the clock: sections 8.1.1, 8.1.3, 8.3.1, 8.4 and 8.5.1.

use super::stream::{Flight, SLOWSTART_GROUP, Stream, Want, slowstart_headway};
use crate::mbm::finding::Finding;
use crate::mbm::plan::{Spec, Test};
use crate::units::{Moment, Nanos, TICK};

/// Lateness that timers cause on any host. It is made up for; beyond it, the whole pattern slips.
const PUNCTUAL: Nanos = 5 * TICK;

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
        }
    }

    fn is_draining(&self) -> bool {
        self.least_queue[0].min(self.least_queue[1]) < self.spec.rtt / 2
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
            self.group_headway = slowstart_headway(flight);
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
            self.least_queue = [Nanos::MAX, self.least_queue[0]];
            self.stretch_end = now + 2 * self.spec.rhythm().1.max(self.spec.rtt);
        }
        self.least_queue[0] = self.least_queue[0].min(flight.queue_delay());
        flight.sequential_test(&self.spec).filter(|&finding| finding != Finding::Met || self.is_draining())
    }

    fn slipped(&self) -> Nanos {
        self.slipped
    }

    fn unfinished(&self) -> Finding {
        if self.is_draining() { Finding::BudgetSpent } else { Finding::QueueNotDraining }
    }
}
