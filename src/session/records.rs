//! What a session writes into its journal and its trace.

use super::ending::Ending;
use super::tally::Tally;
use crate::units::{Moment, Nanos, Rate, WallTime};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SubInterval {
    pub ended: Moment,
    pub elapsed: Nanos,
    pub tally: Tally,
    /// The sender's host did not keep up with the rate that it was given.
    pub sender_short: bool,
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

/// Things that went wrong along the way.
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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conclusion {
    pub ending: Ending,
    pub ended: Moment,
    pub incidents: Incidents,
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
