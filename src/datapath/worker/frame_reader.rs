//! Turns the frames that XDP steered into datagrams with arrival times.

use std::hint::cold_path;

use super::StampSource;
use super::counters::WorkerCounters;
use super::exchange::Arrival;
use super::flow_table::FlowTable;
use super::nic_time::NicTime;
use super::queue::{LARGEST_PACKET, Queue};
use super::token::Token;
use crate::sys::steering::Prefix;
use crate::sys::summing::{HEADERS_LEN, Summer, checksum_sum};
use crate::sys::xsk::Kernel;
use crate::units::Moment;
use crate::wire::frame::{self, HEAD_LEN, UdpFrame};
use crate::wire::{Reject, checksum, load};

/// With sampled checksums, one payload in this many is read.
pub const SAMPLE_EVERY: u32 = 16;

/// Which packets have every byte read for the UDP checksum.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub enum Checksums {
    #[default]
    All,
    /// The others' checksum must hold for their headers and a filler of zeroes, or else they are read too.
    Sampled,
}

impl<K: Kernel> Queue<K> {
    /// Reads one batch, and gives the number of frames.
    pub(super) fn read(&mut self, reader: &mut FrameReader<'_>, checksums: Checksums) -> usize {
        match checksums {
            Checksums::All => self.read_as::<false>(reader),
            Checksums::Sampled => self.read_as::<true>(reader),
        }
    }

    fn read_as<const SAMPLED: bool>(&mut self, reader: &mut FrameReader<'_>) -> usize {
        let partial = &mut self.partial;
        Summer::with(
            #[inline(always)]
            |summer| {
                self.rings.receive(
                    if SAMPLED { HEAD_LEN } else { usize::MAX },
                    #[inline(always)]
                    |frame, continued| {
                        if continued || !partial.is_empty() {
                            reader.gather(partial, frame, continued);
                        } else if !(SAMPLED && reader.skim(frame)) {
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
    pub nic_time: Option<&'a mut NicTime>,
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
    fn arrival(&mut self, prefix: &[u8; Prefix::LEN], len: usize, tos: u8) -> Arrival {
        let Prefix { stamp, hardware, token, number } = Prefix::read(prefix);
        let (arrived, source) =
            if hardware { self.map_stamp(stamp) } else { (Moment(stamp), StampSource::Kernel) };
        self.last_arrival = arrived;
        Arrival { token: Token(token), number, len: len as u32, arrived, source, tos }
    }

    #[inline(always)]
    fn map_stamp(&mut self, stamp: u64) -> (Moment, StampSource) {
        let mapped = self.nic_time.as_mut().and_then(|time| time.moment_of(stamp, self.now));
        mapped.map_or((self.now, StampSource::User), |at| (at, StampSource::Hardware))
    }

    #[inline(always)]
    fn accept(&mut self, prefix: &[u8; Prefix::LEN], payload: &[u8], tos: u8) {
        let arrival = self.arrival(prefix, payload.len(), tos);
        if !self.table.deliver(arrival, Some(payload), self.counters) {
            self.pass_on(prefix, payload, tos);
        }
    }

    /// Accepts a packet by its headers alone if it may, and says whether it did.
    #[inline(always)]
    fn skim(&mut self, packet: &[u8]) -> bool {
        let Some((prefix, frame)) = packet.split_first_chunk() else { return false };
        if Prefix::read(prefix).number.is_multiple_of(SAMPLE_EVERY) {
            return false;
        }
        let sum_headers = |datagram: &[u8]| match datagram.first_chunk::<HEADERS_LEN>() {
            Some(headers) => checksum::sum_header(headers),
            None => checksum::sum(datagram),
        };
        let Ok(UdpFrame { payload, tos, unfinished_checksum: false }) = frame::parse(frame, sum_headers)
        else {
            return false;
        };
        self.accept(prefix, payload, tos);
        true
    }

    #[inline(always)]
    fn unpack(&mut self, packet: &[u8], sum: impl Fn(&[u8]) -> u64) {
        let Some((prefix, frame)) = packet.split_first_chunk() else {
            cold_path();
            return self.counters.reject(Reject::Malformed);
        };
        self.table.prefetch_session(Token(Prefix::read(prefix).token));
        match frame::parse(frame, sum) {
            Ok(UdpFrame { payload, tos, unfinished_checksum: false }) => self.accept(prefix, payload, tos),
            Ok(UdpFrame { payload, tos, .. }) => self.split(prefix, payload, tos),
            Err(reject) => self.refuse(prefix, reject),
        }
    }

    #[cold]
    #[inline(never)]
    fn pass_on(&mut self, prefix: &[u8; Prefix::LEN], payload: &[u8], tos: u8) {
        let arrival = self.arrival(prefix, payload.len(), tos);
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
    fn split(&mut self, prefix: &[u8; Prefix::LEN], mut rest: &[u8], tos: u8) {
        let segment_len = load::merged_segment_len(rest);
        self.counters.unfinished_checksums.add(1);
        self.counters.merged_frames.add(segment_len.is_some().into());
        loop {
            let payload;
            (payload, rest) = rest.split_at_checked(segment_len.unwrap_or(usize::MAX)).unwrap_or((rest, &[]));
            self.pass_on(prefix, payload, tos);
            if rest.is_empty() {
                break;
            }
        }
    }
}
