//! The back end for flows on the kernel's UDP sockets.

use std::io;

use super::StampSource;
use super::counters::WorkerCounters;
use super::flow::{Inlet, SocketLink};
use super::frame_writer::{Output, RandomPayload};
use crate::session::rate_table::MtuOptions;
use crate::session::{Datagram, ECN_CE, Outlet};
use crate::sys::udp_batch::{self, MAX_SEGMENTS, RECEIVE_BATCH, ReceiveBuffers, SEND_BATCH};
use crate::units::{Moment, WallClock, WallTime};
use crate::wire::load::{HEADER_LEN, LoadBurst};

/// A burst's datagrams, end to end. All zeroes between calls.
pub struct SendBuffer(Vec<u8>);

impl Default for SendBuffer {
    fn default() -> Self {
        Self(vec![0; SEND_BATCH * MtuOptions::JUMBO_PACKET as usize])
    }
}

pub struct SocketWriter<'a> {
    pub link: &'a mut SocketLink,
    pub send_buffer: &'a mut SendBuffer,
    pub random_payload: &'a mut RandomPayload,
    pub output: Output,
}

impl SocketLink {
    fn send(&mut self, datagrams: &[u8], len: usize) -> u32 {
        let mut result = udp_batch::send(&self.socket, datagrams, len, self.gso);
        if let Err(error) = &result {
            let gso_refused = self.gso
                && matches!(error.raw_os_error(), Some(libc::EIO | libc::EINVAL | libc::ENOPROTOOPT));
            self.gso &= !gso_refused;
            // Any error but a full buffer may be ICMP's word on an earlier datagram, which this call has cleared.
            if error.kind() != io::ErrorKind::WouldBlock {
                result = udp_batch::send(&self.socket, datagrams, len, self.gso);
            }
        }
        result.unwrap_or(0) as u32
    }
}

impl Outlet for SocketWriter<'_> {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        let len = burst.payload_len();
        let mut count = (burst.count as usize).min(SEND_BATCH).min(self.send_buffer.0.len() / len);
        if count == SEND_BATCH {
            // More is waiting, so send only full GSO messages.
            count -= count % udp_batch::segments_per_message(len);
        }
        let datagrams = &mut self.send_buffer.0[..count * len];
        let painted = if burst.style.random_payload { len } else { HEADER_LEN };
        for (index, datagram) in datagrams.chunks_exact_mut(len).enumerate() {
            datagram[..HEADER_LEN].copy_from_slice(&burst.header(index as u32));
            if burst.style.random_payload {
                datagram[HEADER_LEN..].copy_from_slice(self.random_payload.take(len - HEADER_LEN));
            }
        }
        let sent = self.link.send(datagrams, len);
        datagrams.chunks_exact_mut(len).for_each(|datagram| datagram[..painted].fill(0));
        self.output.note(count as u32, sent, len)
    }

    fn send(&mut self, pdu: &[u8]) -> bool {
        let sent = self.link.send(pdu, pdu.len());
        self.output.note(1, sent, pdu.len()) == 1
    }
}

/// The times between which the datagrams now waiting must have arrived, and the wall clock's offset.
#[derive(Clone, Copy, Debug)]
pub struct StampWindow {
    pub earliest: Moment,
    pub latest: Moment,
    pub clock: WallClock,
}

impl StampWindow {
    /// The kernel stamps by the wall clock. A stamp from before a step of that clock falls outside the window.
    fn arrival(&self, stamp: Option<WallTime>, now: Moment) -> (Moment, StampSource) {
        match stamp.map(|stamp| self.clock.moment_of(stamp)) {
            Some(at) if (self.earliest..=self.latest).contains(&at) => (at, StampSource::Kernel),
            Some(_) => (now, StampSource::Kernel),
            None => (now, StampSource::User),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Drained {
    pub datagrams: usize,
    pub wake: bool,
    /// If more is waiting, when the last one taken arrived.
    pub backlog_from: Option<Moment>,
}

/// Hands one batch from a flow's socket to its session.
pub fn read(
    buffers: &mut ReceiveBuffers,
    link: &mut SocketLink,
    inlet: &mut Inlet,
    now: Moment,
    window: &StampWindow,
    counters: &WorkerCounters,
) -> Drained {
    let mut drained = Drained::default();
    let mut last = now;
    let messages = buffers.receive(&link.socket, |message| {
        let (arrived, source) = window.arrival(message.stamp, now);
        link.merges |= message.segment.is_some();
        let overflows = inlet.gap_to(message.overflows, 0);
        counters.receive_drops.add(overflows.into());
        let mut dropped = overflows.saturating_mul(if link.merges { MAX_SEGMENTS as u32 } else { 1 });
        for payload in message.bytes.chunks(message.segment.unwrap_or(usize::MAX).max(1)) {
            let len = payload.len() as u32;
            let dropped_before = std::mem::take(&mut dropped);
            drained.wake |= inlet.deliver(
                &Datagram {
                    payload,
                    len,
                    arrived,
                    ecn: message.tos & ECN_CE,
                    dscp: Some(message.tos >> 2),
                    dropped_before,
                },
                source,
                counters,
            );
            drained.datagrams += 1;
        }
        last = arrived;
    });
    Drained { backlog_from: messages.is_ok_and(|count| count == RECEIVE_BATCH).then_some(last), ..drained }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::{MILLI, SECOND};

    #[test]
    fn a_stamp_from_before_a_step_of_the_wall_clock_is_not_believed() {
        let now = Moment(100 * SECOND);
        let wall = 1_800_000_000 * SECOND;
        let window = StampWindow {
            earliest: now.before(SECOND),
            latest: now + SECOND,
            clock: WallClock::new(now, WallTime(wall)),
        };
        let stamps = [wall - MILLI, wall - 3600 * SECOND, wall + 3600 * SECOND];
        assert_eq!(
            stamps.map(|stamp| window.arrival(Some(WallTime(stamp)), now).0),
            [now.before(MILLI), now, now]
        );
    }
}
