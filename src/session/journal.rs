//! What a running connection has measured. Its session writes without allocating or waiting, and any
//! thread may read at any time.

mod ladder;

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use crossbeam_queue::ArrayQueue;

use self::ladder::Ladder;
use super::ending::STOP_DELAY;
use super::params::TestParams;
use super::records::{Conclusion, SubInterval, TraceRecord};
use super::tally::narrow;
use crate::units::{MILLI, Moment, Nanos, Rate, SECOND};
use crate::wire::mbm::Evidence;

/// The Sender Bit Rate's sub-interval, `st` in RFC 9097 section 7.
pub const SENDER_SLICE: Nanos = 50 * MILLI;
/// A journal that grows has room for this much more of its test, which is all of an ordinary one.
const ROOM_AHEAD: Nanos = 11 * SECOND;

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

/// The load of some connections so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    /// IP bytes that this end sent.
    pub sent_bytes: u64,
    /// As the receiver counted them, in the sub-intervals that have ended.
    pub datagrams: u64,
    pub payload_bytes: u64,
    pub lost: u64,
    /// Reordered or duplicated.
    pub disordered: u64,
}

#[derive(Debug, Default)]
struct RunningVolume {
    sent_bytes: AtomicU64,
    datagrams: AtomicU64,
    payload_bytes: AtomicU64,
    lost: AtomicU64,
    disordered: AtomicU64,
}

/// Empty until room is made for a sub-interval, and then until that has ended.
type Place = OnceLock<Box<OnceLock<SubInterval>>>;

#[derive(Debug)]
pub struct Journal {
    sub_interval: Nanos,
    sub_intervals: Ladder<Place, 16>,
    /// How many sub-intervals have room.
    room: AtomicUsize,
    /// The number of the last that was recorded, from 1.
    latest: AtomicUsize,
    /// IP bytes sent in each `SENDER_SLICE`. The highest rate fits.
    sent: Ladder<AtomicU32, 256>,
    slices: AtomicU64,
    volume: RunningVolume,
    last_heard: AtomicU64,
    conclusion: OnceLock<Conclusion>,
    evidence: OnceLock<Evidence>,
    stop_requested: AtomicBool,
    given_up: AtomicBool,
    stopping: AtomicBool,
}

impl Journal {
    /// With room for the whole test.
    pub fn new(params: &TestParams, sends_load: bool) -> Arc<Self> {
        let journal = Self::growing(params, sends_load);
        journal.make_room(params.duration());
        journal
    }

    /// With room for the test's beginning. Its owner calls `make_room` every few seconds.
    pub fn growing(params: &TestParams, sends_load: bool) -> Arc<Self> {
        let slices = if sends_load { (params.duration() + STOP_DELAY) / SENDER_SLICE } else { 0 };
        let journal = Self {
            sub_interval: params.sub_interval(),
            sub_intervals: Ladder::new(params.sub_interval_count()),
            room: AtomicUsize::new(0),
            latest: AtomicUsize::new(0),
            sent: Ladder::new(slices as usize),
            slices: AtomicU64::new(0),
            volume: RunningVolume::default(),
            last_heard: AtomicU64::new(0),
            conclusion: OnceLock::new(),
            evidence: OnceLock::new(),
            stop_requested: AtomicBool::new(false),
            given_up: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
        };
        journal.make_room(0);
        Arc::new(journal)
    }

    /// For a test that has run for `elapsed`. It allocates, so the session never calls it.
    pub fn make_room(&self, elapsed: Nanos) {
        let horizon = elapsed + ROOM_AHEAD;
        self.sent.grow_to((horizon / SENDER_SLICE) as usize);
        let count = self.sub_intervals.full_len().min(horizon.div_ceil(self.sub_interval.max(1)) as usize);
        self.sub_intervals.grow_to(count);
        let new = self.room.fetch_max(count, Relaxed)..count;
        for place in new.filter_map(|index| self.sub_intervals.get(index)) {
            place.get_or_init(Box::default);
        }
    }

    /// The memory that it holds now.
    pub fn bytes(&self) -> usize {
        let records = self.room.load(Relaxed) * size_of::<OnceLock<SubInterval>>();
        size_of::<Self>() + self.sub_intervals.bytes() + records + self.sent.bytes()
    }

    /// `index` counts from 0. A second record for it, or one that has no room, is ignored.
    pub fn record(&self, index: usize, sub_interval: SubInterval) {
        let Some(place) = self.sub_intervals.get(index).and_then(OnceLock::get) else { return };
        if place.set(sub_interval).is_ok() {
            let tally = &sub_interval.tally;
            self.latest.fetch_max(index + 1, Release);
            self.volume.datagrams.fetch_add(tally.datagrams, Relaxed);
            self.volume.payload_bytes.fetch_add(tally.bytes, Relaxed);
            self.volume.lost.fetch_add(tally.lost, Relaxed);
            self.volume.disordered.fetch_add(tally.reordered + tally.duplicated, Relaxed);
        }
    }

    pub fn sub_interval(&self, index: usize) -> Option<&SubInterval> {
        self.sub_intervals.get(index)?.get()?.get()
    }

    /// Every sub-interval of the test; `None` where it has not ended, or its report was lost.
    pub fn sub_intervals(&self) -> impl DoubleEndedIterator<Item = Option<&SubInterval>> {
        (0..self.sub_intervals.full_len()).map(|index| self.sub_interval(index))
    }

    /// Whether this sub-interval or a later one was recorded.
    pub fn has_reached(&self, index: usize) -> bool {
        self.latest.load(Acquire) > index
    }

    /// The last sub-interval that was recorded.
    pub fn latest(&self) -> Option<&SubInterval> {
        self.sub_interval(self.latest.load(Acquire).checked_sub(1)?)
    }

    pub fn volume(&self) -> Volume {
        Volume {
            sent_bytes: self.volume.sent_bytes.load(Relaxed),
            datagrams: self.volume.datagrams.load(Relaxed),
            payload_bytes: self.volume.payload_bytes.load(Relaxed),
            lost: self.volume.lost.load(Relaxed),
            disordered: self.volume.disordered.load(Relaxed),
        }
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
        self.volume.sent_bytes.fetch_add(ip_bytes, Relaxed);
        if let Some(place) = self.sent.get(slice as usize) {
            place.store(narrow(ip_bytes), Relaxed);
            self.slices.store(slice + 1, Release);
        }
    }

    /// The Sender Bit Rate of each slice so far. Empty at a receiver.
    pub fn sender_rates(&self) -> Vec<Rate> {
        let slices = (0..self.slices.load(Acquire) as usize).filter_map(|slice| self.sent.get(slice));
        slices.map(|bytes| Rate::of(bytes.load(Relaxed).into(), SENDER_SLICE)).collect()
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

    pub fn note_heard(&self, at: Moment) {
        self.last_heard.store(at.0, Relaxed);
    }

    /// When the session last heard its peer, as of its last step. `None` before the first.
    pub fn last_heard(&self) -> Option<Moment> {
        Some(Moment(self.last_heard.load(Relaxed))).filter(|at| at.0 > 0)
    }

    /// Tells the session to wait no longer for a peer that has gone silent.
    pub fn give_up(&self) {
        self.given_up.store(true, Relaxed);
    }

    pub fn is_given_up(&self) -> bool {
        self.given_up.load(Relaxed)
    }

    pub(super) fn mark_stopping(&self) {
        self.stopping.store(true, Release);
    }

    /// The load has ended for good, though the peer may not have confirmed it yet.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }
}
