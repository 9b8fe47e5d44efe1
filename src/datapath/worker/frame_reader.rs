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
use crate::sys::xsk::{Batch, Frame, Kernel, RECEIVE_BATCH};
use crate::units::Moment;
use crate::wire::frame::{self, HEAD_LEN, Leader};
use crate::wire::{Reject, checksum, load};

/// With sampled checksums, one payload in this many is read.
const SAMPLE_EVERY: u32 = 16;
/// After this many frames in a row that lead no burst, the rest of a batch is not searched for one.
const LONE_FRAMES: u32 = 2;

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
                    |batch| reader.read(batch, partial, Checker::<SAMPLED>(summer)),
                )
            },
        )
    }
}

/// Sums a datagram for its checksum.
#[derive(Clone, Copy)]
struct Checker<const SAMPLED: bool>(Summer);

impl<const SAMPLED: bool> Checker<SAMPLED> {
    #[inline(always)]
    fn skims(self, number: u32) -> bool {
        SAMPLED && !number.is_multiple_of(SAMPLE_EVERY)
    }

    /// With `skim`, as if the filler were zeroes.
    #[inline(always)]
    fn sum(self, datagram: &[u8], skim: bool) -> u64 {
        match datagram.first_chunk::<HEADERS_LEN>() {
            Some(headers) if skim => checksum::sum_header(headers),
            _ => self.0.sum(datagram),
        }
    }

    #[inline(always)]
    fn sum_filler(self, filler: &[u8], skim: bool) -> u64 {
        if skim { 0 } else { self.0.sum_filler(filler) }
    }
}

/// The stamp and the frame, if XDP steered `next` whole, and `distance` after `first` in the same flow.
#[inline(always)]
fn follows<'a>(next: Frame<'a>, first: &Prefix, distance: u32) -> Option<(u64, &'a [u8])> {
    let (prefix, frame) = next.bytes.split_first_chunk()?;
    let Prefix { stamp, hardware, token, number } = Prefix::read(prefix);
    let is_next = token == first.token && number == first.number.wrapping_add(distance);
    (is_next && hardware == first.hardware && !next.continued).then_some((stamp, frame))
}

pub struct FrameReader<'a> {
    pub now: Moment,
    pub nic_time: Option<&'a mut NicTime>,
    pub table: &'a mut FlowTable,
    pub counters: &'a WorkerCounters,
    pub last_arrival: Moment,
}

impl FrameReader<'_> {
    #[inline(always)]
    fn read<const SAMPLED: bool>(
        &mut self,
        mut batch: Batch<'_>,
        partial: &mut Vec<u8>,
        checker: Checker<SAMPLED>,
    ) {
        let mut lone_frames = 0;
        while let Some(Frame { bytes, continued }) = batch.next() {
            if continued || !partial.is_empty() {
                self.gather(partial, bytes, continued);
                continue;
            }
            let Some((prefix, frame)) = bytes.split_first_chunk() else {
                cold_path();
                self.counters.reject(Reject::Malformed);
                continue;
            };
            let Prefix { token, number, .. } = Prefix::read(prefix);
            self.table.prefetch_session(Token(token));
            let skim = checker.skims(number);
            match frame::parse(
                frame,
                #[inline(always)]
                |datagram| checker.sum(datagram, skim),
            ) {
                Ok(udp) if !udp.unfinished_checksum => {
                    let arrival = self.arrival(prefix, udp.payload.len(), udp.tos);
                    if !self.table.deliver(arrival, Some(udp.payload), self.counters) {
                        self.pass_on(prefix, udp.payload, udp.tos);
                        continue;
                    }
                    if lone_frames >= LONE_FRAMES || arrival.source == StampSource::User {
                        continue;
                    }
                    lone_frames += 1;
                    if batch.peek().is_some_and(|next| follows(next, &Prefix::read(prefix), 1).is_some())
                        && let Some(leader) = Leader::new(frame, &udp)
                    {
                        let mut arrivals = [Moment(0); RECEIVE_BATCH];
                        let count = self.take_followers(&mut batch, prefix, &leader, checker, &mut arrivals);
                        self.table.deliver_followers(arrival, udp.payload, &arrivals[..count], self.counters);
                        if count > 0 {
                            lone_frames = 0;
                        }
                    }
                }
                _ => self.read_unusual(prefix, frame),
            }
        }
    }

    /// Takes the rest of `leader`'s burst from the batch, and notes when each frame came. Gives their number.
    #[inline(always)]
    fn take_followers<const SAMPLED: bool>(
        &mut self,
        batch: &mut Batch<'_>,
        first: &[u8; Prefix::LEN],
        leader: &Leader<'_>,
        checker: Checker<SAMPLED>,
        arrivals: &mut [Moment; RECEIVE_BATCH],
    ) -> usize {
        let first = Prefix::read(first);
        let mut count = 0;
        while count < RECEIVE_BATCH {
            let distance = count as u32 + 1;
            let Some((stamp, frame)) = batch.peek().and_then(|next| follows(next, &first, distance)) else {
                break;
            };
            let skim = checker.skims(first.number.wrapping_add(distance));
            if !leader.is_followed_by(
                frame,
                distance,
                #[inline(always)]
                |filler| checker.sum_filler(filler, skim),
            ) {
                break;
            }
            arrivals[count] = Moment(stamp);
            if first.hardware {
                let (at, StampSource::Hardware) = self.map_stamp(stamp) else { break };
                arrivals[count] = at;
            }
            batch.advance();
            count += 1;
        }
        self.last_arrival = arrivals[..count].last().copied().unwrap_or(self.last_arrival);
        count
    }

    #[cold]
    #[inline(never)]
    fn gather(&mut self, partial: &mut Vec<u8>, frame: &[u8], continued: bool) {
        partial.extend_from_slice(&frame[..frame.len().min(LARGEST_PACKET - partial.len())]);
        if continued {
            return;
        }
        match partial.split_first_chunk() {
            Some((prefix, frame)) => self.read_unusual(prefix, frame),
            None => self.counters.reject(Reject::Malformed),
        }
        partial.clear();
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

    /// For a frame that is spoilt, unfinished or in pieces, or whose filler is not the zeroes that a skim took it for.
    #[cold]
    #[inline(never)]
    fn read_unusual(&mut self, prefix: &[u8; Prefix::LEN], frame: &[u8]) {
        match frame::parse(frame, checksum_sum) {
            Ok(udp) if udp.unfinished_checksum => self.split(prefix, udp.payload, udp.tos),
            Ok(udp) => self.pass_on(prefix, udp.payload, udp.tos),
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
