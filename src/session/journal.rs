//! What a running connection has measured. Its session writes without allocating or waiting, and any
//! thread may read at any time.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use crossbeam_queue::ArrayQueue;

use super::ending::{Ending, STOP_DELAY};
use super::params::TestParams;
use super::tally::Tally;
use crate::units::{MILLI, Moment, Nanos, Rate, WallTime};
use crate::wire::mbm::Evidence;

/// The Sender Bit Rate's sub-interval, `st` in RFC 9097 section 7.
pub const SENDER_SLICE: Nanos = 50 * MILLI;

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

/// Per-packet records on their way to a writer. A full queue costs records, never time.
#[derive(Debug)]
pub struct Trace {
    pub records: ArrayQueue<TraceRecord>,
    pub omitted: AtomicU64,
}

impl Trace {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { records: ArrayQueue::new(capacity), omitted: AtomicU64::new(0) })
    }

    pub fn record(&self, record: TraceRecord) {
        if self.records.push(record).is_err() {
            self.omitted.fetch_add(1, Relaxed);
        }
    }
}

#[derive(Debug)]
pub struct Journal {
    sub_intervals: Box<[OnceLock<SubInterval>]>,
    /// IP bytes sent in each `SENDER_SLICE`.
    sent: Box<[AtomicU64]>,
    slices: AtomicU64,
    conclusion: OnceLock<Conclusion>,
    evidence: OnceLock<Evidence>,
    stop_requested: AtomicBool,
    stopping: AtomicBool,
}

impl Journal {
    pub fn new(params: &TestParams, sends_load: bool) -> Arc<Self> {
        let slices = if sends_load { (params.duration() + STOP_DELAY) / SENDER_SLICE } else { 0 };
        Arc::new(Self {
            sub_intervals: (0..params.sub_interval_count()).map(|_| OnceLock::new()).collect(),
            sent: (0..slices).map(|_| AtomicU64::new(0)).collect(),
            slices: AtomicU64::new(0),
            conclusion: OnceLock::new(),
            evidence: OnceLock::new(),
            stop_requested: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
        })
    }

    /// `index` counts from 0. A second record for it, or one beyond the test's end, is ignored.
    pub fn record(&self, index: usize, sub_interval: SubInterval) {
        if let Some(place) = self.sub_intervals.get(index) {
            let _ = place.set(sub_interval);
        }
    }

    pub fn sub_interval(&self, index: usize) -> Option<&SubInterval> {
        self.sub_intervals.get(index)?.get()
    }

    /// Every sub-interval of the test; `None` where it has not ended, or its report was lost.
    pub fn sub_intervals(&self) -> impl DoubleEndedIterator<Item = Option<&SubInterval>> {
        self.sub_intervals.iter().map(OnceLock::get)
    }

    pub fn reached_end(&self) -> bool {
        self.sub_intervals().next_back().flatten().is_some() || self.evidence().is_some()
    }

    pub fn record_evidence(&self, evidence: Evidence) {
        let _ = self.evidence.set(evidence);
    }

    /// The result of an RFC 8337 test.
    pub fn evidence(&self) -> Option<&Evidence> {
        self.evidence.get()
    }

    pub fn record_sent(&self, slice: u64, ip_bytes: u64) {
        if let Some(place) = self.sent.get(slice as usize) {
            place.store(ip_bytes, Relaxed);
            self.slices.store(slice + 1, Release);
        }
    }

    /// The Sender Bit Rate of each slice so far. Empty at a receiver.
    pub fn sender_rates(&self) -> Vec<Rate> {
        let slices = self.sent.iter().take(self.slices.load(Acquire) as usize);
        slices.map(|bytes| Rate::of(bytes.load(Relaxed), SENDER_SLICE)).collect()
    }

    pub fn conclude(&self, conclusion: Conclusion) {
        self.mark_stopping();
        let _ = self.conclusion.set(conclusion);
    }

    pub fn conclusion(&self) -> Option<&Conclusion> {
        self.conclusion.get()
    }

    /// Asks the session to stop its peer and end.
    pub fn request_stop(&self) {
        self.stop_requested.store(true, Relaxed);
    }

    pub(super) fn stop_requested(&self) -> bool {
        self.stop_requested.load(Relaxed)
    }

    pub(super) fn mark_stopping(&self) {
        self.stopping.store(true, Release);
    }

    /// The load has ended for good, though the peer may not have confirmed it yet.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }
}
