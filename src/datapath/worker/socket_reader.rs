//! Hands what a flow's UDP socket has received to its session.

use super::StampSource;
use super::counters::WorkerCounters;
use super::inlet::Inlet;
use super::nic_time::NicTime;
use super::socket_link::SocketLink;
use crate::session::{Datagram, ECN_CE, HostNews};
use crate::sys::udp_batch::{self, MAX_SEGMENTS, RECEIVE_BATCH, ReceiveBuffers, Received};
use crate::units::{Moment, WallClock, WallTime};
use crate::wire::Reject;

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

pub struct SocketReader<'a> {
    pub now: Moment,
    pub window: StampWindow,
    /// Of the one port that the flow arrives on, if that stamps.
    pub nic_time: Option<&'a mut NicTime>,
    pub counters: &'a WorkerCounters,
}

impl SocketReader<'_> {
    fn arrival(&mut self, message: &Received<'_>) -> (Moment, StampSource) {
        let software = self.window.arrival(message.stamp, self.now);
        let hardware = self.nic_time.as_mut().zip(message.hardware_stamp);
        let mapped = hardware.and_then(|(time, stamp)| time.moment_of(stamp, software.0));
        mapped.map_or(software, |at| (at, StampSource::Hardware))
    }

    /// The most datagrams that the socket's full buffer can have cost since its last message.
    fn overflowed(&self, link: &mut SocketLink, message: &Received<'_>) -> u32 {
        link.merges |= message.segment.is_some();
        link.backlog.add(message.bytes.len());
        let dropped = link.drops.gap_to(message.overflows, 0);
        if !link.backlog.may_have_overflowed() {
            self.counters.rejects[Reject::Checksum as usize].add(dropped.into());
            return 0;
        }
        self.counters.receive_drops.add(dropped.into());
        dropped.saturating_mul(if link.merges { MAX_SEGMENTS as u32 } else { 1 })
    }

    /// Reads one batch.
    pub fn read(
        &mut self,
        buffers: &mut ReceiveBuffers,
        link: &mut SocketLink,
        inlet: &mut Inlet,
    ) -> Drained {
        let mut drained = Drained::default();
        let mut last = self.now;
        let socket = link.socket.clone();
        let messages = buffers.receive(&socket, |message| {
            let (arrived, source) = self.arrival(&message);
            let mut dropped = self.overflowed(link, &message);
            for payload in message.bytes.chunks(message.segment.unwrap_or(usize::MAX).max(1)) {
                let datagram = Datagram {
                    payload,
                    len: payload.len() as u32,
                    arrived,
                    coarse: inlet.is_coarse(source),
                    ecn: message.tos & ECN_CE,
                    dscp: Some(message.tos >> 2),
                    dropped_before: std::mem::take(&mut dropped),
                };
                drained.wake |= inlet.deliver(&datagram, source, self.counters);
                drained.datagrams += 1;
            }
            last = arrived;
        });
        link.received = link.received.wrapping_add(drained.datagrams as u32);
        match &messages {
            Ok(RECEIVE_BATCH) => drained.backlog_from = Some(last),
            Ok(_) => link.backlog.emptied(),
            Err(error) => link.too_big |= error.raw_os_error() == Some(libc::EMSGSIZE),
        }
        // What is in the error queue keeps a socket readable too.
        if messages.is_err() {
            udp_batch::take_send_stamps(&socket, |stamp| {
                if let Some(waited) = link.wait_of(stamp) {
                    inlet.session.hear(HostNews::SendWait { waited, hardware: false });
                    // Active queue management drops without a word, and only such a gap shows it.
                    if let dropped @ 1.. = link.left.gap_to(stamp.id, 1) {
                        inlet.session.hear(HostNews::SendDrops(dropped.into()));
                    }
                }
            });
        }
        drained
    }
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
