//! What a session writes into its journal and its trace.

use super::course::Course;
use super::ending::Ending;
use super::tally::{Spread, Tally};
use crate::units::{Moment, Nanos, Rate, WallTime};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SubInterval {
    pub ended: Moment,
    pub elapsed: Nanos,
    pub tally: Tally,
    /// The sender's host did not keep up with the rate that it was given.
    pub sender_short: bool,
    /// Packets stood in a queue at the sender's own port.
    pub port_full: bool,
    /// The sender's own device dropped packets after taking them.
    pub port_drops: bool,
    /// The rate stood at a limit that one of the ends set.
    pub at_ceiling: bool,
    /// The peer's counters cannot be true; `tally` is empty.
    pub impossible: bool,
    pub minima: Minima,
}

impl SubInterval {
    pub fn rate(&self, overhead: u32) -> Rate {
        Rate::of(self.tally.bytes_with(overhead), self.elapsed)
    }
}

/// The smallest delays since the test began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Minima {
    /// The one-way delay plus the difference of the two clocks.
    pub one_way: Option<i64>,
    pub round_trip: Option<Nanos>,
}

/// How long sampled packets waited in our own host, from queueing to their send stamps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SendWait {
    pub waits: Spread,
    /// Some stamp was not the NIC's.
    pub software: bool,
}

impl SendWait {
    pub fn merge(&mut self, other: &Self) {
        self.waits.merge(&other.waits);
        self.software |= other.software;
    }

    pub fn source(&self) -> &'static str {
        if self.software { "software" } else { "hardware" }
    }
}

/// What a session noticed along the way, beside its measurements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Incidents {
    /// Datagrams that came due at our sender and could not be queued in time.
    pub unsent: u64,
    /// Times when our sender was not run for longer than it may catch up.
    pub stalls: u64,
    pub status_lost: u64,
    /// Nothing came from the peer for a second.
    pub went_quiet: bool,
    /// The peer said the same of us.
    pub peer_went_quiet: bool,
    pub ecn_bleached: bool,
    pub send_wait: SendWait,
    /// Some of the host's drops were counted for a whole port, not for this flow.
    pub unassigned_drops: bool,
    /// The IP size to which packets were cut down, because larger ones did not pass.
    pub packet_limit: Option<u32>,
    /// The IP size of the largest packet that arrived; zero at a sender.
    pub largest_arrived: u32,
    /// As the receiver saw it, where that is known. A changed one wins over the one that was sent.
    pub dscp_arrived: Option<u8>,
}

impl Incidents {
    /// Adds those of another flow that was sent with the same `dscp`.
    pub fn merge(&mut self, other: &Self, dscp: u8) {
        self.unsent += other.unsent;
        self.stalls += other.stalls;
        self.status_lost += other.status_lost;
        self.went_quiet |= other.went_quiet;
        self.peer_went_quiet |= other.peer_went_quiet;
        self.ecn_bleached |= other.ecn_bleached;
        self.send_wait.merge(&other.send_wait);
        self.unassigned_drops |= other.unassigned_drops;
        self.packet_limit = self.packet_limit.into_iter().chain(other.packet_limit).min();
        self.largest_arrived = self.largest_arrived.max(other.largest_arrived);
        self.note_dscp(other.dscp_arrived, dscp);
    }

    pub fn note_dscp(&mut self, arrived: Option<u8>, sent: u8) {
        self.dscp_arrived =
            self.dscp_arrived.filter(|&known| known != sent).or(arrived).or(self.dscp_arrived);
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conclusion {
    pub ending: Ending,
    pub ended: Moment,
    pub incidents: Incidents,
    /// Empty in an RFC 8337 test.
    pub course: Course,
}

#[derive(Clone, Copy, Debug)]
pub struct TraceRecord {
    pub flow: u8,
    pub sequence: u32,
    pub payload_len: u32,
    pub ecn: u8,
    pub sent: WallTime,
    pub arrived: WallTime,
    pub round_trip: Option<RoundTrip>,
}

#[derive(Clone, Copy, Debug)]
pub struct RoundTrip {
    pub status_sent: WallTime,
    pub response_delay: Nanos,
    pub time: Nanos,
    pub status_errors: u16,
}
