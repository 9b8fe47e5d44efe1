//! Turns the frames that XDP steered into datagrams with arrival times.

use super::StampSource;
use super::clock_fit::ClockMap;
use super::counters::WorkerCounters;
use super::exchange::Arrival;
use super::flow::Token;
use crate::sys::cpu;
use crate::sys::rings::Rings;
use crate::sys::steering::Prefix;
use crate::units::{MILLI, Moment, Nanos, SECOND};
use crate::wire::{Reject, frame, load};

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

    /// Shows one batch of packets to `visit`, and gives the number of frames. A packet that is not sound
    /// comes without a payload, so that its flow does not take it for one that our host dropped.
    #[inline]
    pub fn read(
        &mut self,
        now: Moment,
        clock: Option<&ClockMap>,
        counters: &WorkerCounters,
        mut visit: impl FnMut(&Arrival, Option<&[u8]>),
    ) -> usize {
        let partial = &mut self.partial;
        self.rings.receive(|frame, continued| {
            let mut packet = frame;
            if continued || !partial.is_empty() {
                partial.extend_from_slice(&frame[..frame.len().min(LARGEST_PACKET - partial.len())]);
                if continued {
                    return;
                }
                packet = partial;
            }
            unpack(packet, now, clock, counters, &mut visit);
            partial.clear();
        })
    }
}

#[inline]
fn arrival_time(prefix: &Prefix, now: Moment, clock: Option<&ClockMap>) -> (Moment, StampSource) {
    if !prefix.hardware {
        return (Moment(prefix.stamp), StampSource::Kernel);
    }
    let mapped = clock.map(|clock| clock.moment_of(prefix.stamp));
    let plausible = mapped.filter(|at| (now.before(OLDEST_STAMP)..now + NEWEST_STAMP).contains(at));
    plausible.map_or((now, StampSource::User), |at| (at, StampSource::Hardware))
}

#[inline]
fn unpack(
    packet: &[u8],
    now: Moment,
    clock: Option<&ClockMap>,
    counters: &WorkerCounters,
    visit: &mut impl FnMut(&Arrival, Option<&[u8]>),
) {
    let Some((prefix, frame)) = Prefix::split(packet) else { return counters.reject(Reject::Malformed) };
    let (arrived, source) = arrival_time(&prefix, now, clock);
    let mut arrival =
        Arrival { token: Token(prefix.token), number: prefix.number, len: 0, arrived, source, ecn: 0 };
    let udp = match frame::parse(frame, cpu::checksum_sum) {
        Ok(udp) => udp,
        Err(reject) => {
            counters.reject(reject);
            return visit(&arrival, None);
        }
    };
    arrival.ecn = udp.ecn;
    let mut rest = udp.payload;
    let mut segment_len = rest.len();
    if udp.unfinished_checksum {
        counters.unfinished_checksums.add(1);
        if let Some(len) = load::merged_segment_len(rest) {
            counters.merged_frames.add(1);
            segment_len = len;
        }
    }
    loop {
        let payload;
        (payload, rest) = rest.split_at(segment_len.min(rest.len()));
        arrival.len = payload.len() as u32;
        visit(&arrival, Some(payload));
        if rest.is_empty() {
            break;
        }
    }
}
