//! What every test stream is told, and what it answers.

use crate::mbm::finding::Finding;
use crate::mbm::plan::Spec;
use crate::mbm::sprt::Decision;
use crate::units::{Moment, Nanos};
use crate::wire::mbm::{Ack, Figures};

/// What the sender knows of its packets.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flight {
    /// The last sequence number used.
    pub sent: u32,
    pub ack: Ack,
    /// Whether `ack` acknowledged a new packet, and so gave `rtt`.
    pub advanced: bool,
    pub rtt: Nanos,
    pub rtt_min: Nanos,
}

impl Flight {
    pub fn acknowledge(&mut self, ack: Ack, rtt: Nanos) {
        self.advanced = ack.highest > self.ack.highest;
        if self.advanced {
            self.rtt = rtt;
            self.rtt_min = if self.ack.highest == 0 { rtt } else { self.rtt_min.min(rtt) };
        }
        self.ack = ack;
    }

    /// A lost packet has left the path too, so losses do not shrink a window.
    pub fn in_flight(&self) -> u32 {
        self.sent - self.ack.highest
    }

    pub fn queue_delay(&self) -> Nanos {
        self.rtt - self.rtt_min
    }

    pub fn sequential_test(&self, spec: &Spec) -> Option<Finding> {
        spec.sprt.decide(self.ack.transfer.judged, self.ack.transfer.marks()).map(|decision| match decision {
            Decision::Accept => Finding::Met,
            Decision::Reject => Finding::RunLengthTooShort,
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Want {
    /// To be sent now, back to back.
    pub packets: u32,
    /// When to ask again if `packets` is zero and no acknowledgement comes.
    pub again: Moment,
}

impl Want {
    pub fn nothing_until(again: Moment) -> Self {
        Self { packets: 0, again }
    }
}

pub trait Stream {
    fn want(&mut self, now: Moment, flight: &Flight) -> Want;

    fn sent(&mut self, _now: Moment, _packets: u32) {}

    /// Called for each acknowledgement.
    fn judge(&mut self, now: Moment, flight: &Flight) -> Option<Finding>;

    /// How long the sender has been behind a pattern that runs by the clock.
    fn slipped(&self) -> Nanos {
        0
    }

    /// The finding when the time is up.
    fn unfinished(&self) -> Finding {
        Finding::BudgetSpent
    }

    fn figures(&self) -> Figures {
        Figures::default()
    }
}

/// Section 6.1: slowstart sends in groups of four, at twice the bottleneck's rate.
pub const SLOWSTART_GROUP: u32 = 4;

pub fn slowstart_headway(flight: &Flight) -> Nanos {
    Nanos::from(flight.ack.bottleneck_gap) * Nanos::from(SLOWSTART_GROUP) / 2
}
