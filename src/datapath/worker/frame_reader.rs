//! Turns the frames that XDP steered into datagrams with arrival times.

use std::hint::cold_path;

use super::StampSource;
use super::clock_fit::ClockMap;
use super::counters::WorkerCounters;
use super::exchange::Arrival;
use super::flow::Token;
use super::flow_table::FlowTable;
use crate::sys::rings::Rings;
use crate::sys::steering::Prefix;
use crate::sys::summing::{Summer, checksum_sum};
use crate::units::{MILLI, Moment, Nanos, SECOND};
use crate::wire::frame::{self, UdpFrame};
use crate::wire::{Reject, load};

/// The largest IP packet, with our prefix and a link header.
const LARGEST_PACKET: usize = (1 << 16) + 128;
/// A hardware stamp further from the present is from a clock that has just been stepped.
const OLDEST_STAMP: Nanos = SECOND;
const NEWEST_STAMP: Nanos = 100 * MILLI;

pub struct Queue<R> {
    pub rings: R,
    /// The frames so far of a packet that spans several.
    partial: Vec<u8>,
}

impl<R: Rings> Queue<R> {
    pub fn new(rings: R) -> Self {
        Self { rings, partial: Vec::with_capacity(LARGEST_PACKET) }
    }

    /// Reads one batch, and gives the number of frames.
    pub fn read(&mut self, reader: &mut FrameReader<'_>) -> usize {
        let partial = &mut self.partial;
        Summer::with(
            #[inline(always)]
            |summer| {
                self.rings.receive(
                    #[inline(always)]
                    |frame, continued| {
                        if continued || !partial.is_empty() {
                            reader.gather(partial, frame, continued);
                        } else {
                            reader.unpack(
                                frame,
                                #[inline(always)]
                                |bytes| summer.sum(bytes),
                            );
                        }
                    },
                )
            },
        )
    }
}

pub struct FrameReader<'a> {
    pub now: Moment,
    pub clock: Option<ClockMap>,
    pub table: &'a mut FlowTable,
    pub counters: &'a WorkerCounters,
    pub last_arrival: Moment,
}

impl FrameReader<'_> {
    #[cold]
    #[inline(never)]
    fn gather(&mut self, partial: &mut Vec<u8>, frame: &[u8], continued: bool) {
        partial.extend_from_slice(&frame[..frame.len().min(LARGEST_PACKET - partial.len())]);
        if !continued {
            self.unpack(partial, checksum_sum);
            partial.clear();
        }
    }

    #[inline(always)]
    fn arrival(&mut self, prefix: &[u8; Prefix::LEN], len: usize, ecn: u8) -> Arrival {
        let Prefix { stamp, hardware, token, number } = Prefix::read(prefix);
        let (arrived, source) =
            if hardware { self.map_stamp(stamp) } else { (Moment(stamp), StampSource::Kernel) };
        self.last_arrival = arrived;
        Arrival { token: Token(token), number, len: len as u32, arrived, source, ecn }
    }

    #[inline(always)]
    fn map_stamp(&self, stamp: u64) -> (Moment, StampSource) {
        let plausible = self.now.before(OLDEST_STAMP)..self.now + NEWEST_STAMP;
        let mapped = self.clock.map(|clock| clock.moment_of(stamp)).filter(|at| plausible.contains(at));
        mapped.map_or((self.now, StampSource::User), |at| (at, StampSource::Hardware))
    }

    #[inline(always)]
    fn unpack(&mut self, packet: &[u8], sum: impl Fn(&[u8]) -> u64) {
        let Some((prefix, frame)) = packet.split_first_chunk() else {
            cold_path();
            return self.counters.reject(Reject::Malformed);
        };
        self.table.prefetch_session(Token(Prefix::read(prefix).token));
        match frame::parse(frame, sum) {
            Ok(UdpFrame { payload, ecn, unfinished_checksum: false }) => {
                let arrival = self.arrival(prefix, payload.len(), ecn);
                if !self.table.deliver(arrival, Some(payload), self.counters) {
                    self.pass_on(prefix, payload, ecn);
                }
            }
            Ok(UdpFrame { payload, ecn, .. }) => self.split(prefix, payload, ecn),
            Err(reject) => self.refuse(prefix, reject),
        }
    }

    #[cold]
    #[inline(never)]
    fn pass_on(&mut self, prefix: &[u8; Prefix::LEN], payload: &[u8], ecn: u8) {
        let arrival = self.arrival(prefix, payload.len(), ecn);
        self.table.dispatch(arrival, Some(payload), self.counters);
    }

    /// Its flow still hears of it, so as not to take it for one that our host dropped.
    #[cold]
    #[inline(never)]
    fn refuse(&mut self, prefix: &[u8; Prefix::LEN], reject: Reject) {
        let arrival = self.arrival(prefix, 0, 0);
        self.counters.reject(reject);
        self.table.dispatch(arrival, None, self.counters);
    }

    /// A sender that leaves its checksum to a NIC may have left it the splitting of several PDUs too.
    #[cold]
    #[inline(never)]
    fn split(&mut self, prefix: &[u8; Prefix::LEN], mut rest: &[u8], ecn: u8) {
        let segment_len = load::merged_segment_len(rest);
        self.counters.unfinished_checksums.add(1);
        self.counters.merged_frames.add(segment_len.is_some().into());
        loop {
            let payload;
            (payload, rest) = rest.split_at_checked(segment_len.unwrap_or(usize::MAX)).unwrap_or((rest, &[]));
            self.pass_on(prefix, payload, ecn);
            if rest.is_empty() {
                break;
            }
        }
    }
}
