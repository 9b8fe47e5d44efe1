//! What a running connection has measured. Its session writes without allocating or waiting, and any
//! thread may read at any time.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use crossbeam_queue::ArrayQueue;

use super::ending::STOP_DELAY;
use super::params::TestParams;
use super::records::{Conclusion, SubInterval, TraceRecord};
use crate::units::{MILLI, Nanos, Rate};
use crate::wire::mbm::Evidence;

/// The Sender Bit Rate's sub-interval, `st` in RFC 9097 section 7.
pub const SENDER_SLICE: Nanos = 50 * MILLI;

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
