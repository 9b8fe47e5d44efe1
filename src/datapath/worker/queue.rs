//! One of a port's queues at its worker, and the way in which queues come and go.

use crossbeam_queue::ArrayQueue;

use super::nic_time::NicTime;
use crate::session::HostNews;
use crate::sys::clock;
use crate::sys::xsk::{Rings, SendClock, SendStamp};
use crate::units::Moment;

/// The most queues that one worker has, and the most ports.
pub const QUEUES: usize = 1024;
pub const PORTS: usize = u64::BITS as usize;
/// The largest IP packet, with our prefix and a link header.
pub const LARGEST_PACKET: usize = (1 << 16) + 128;

/// Whose frames the driver has yet to take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Senders {
    None,
    Slot(usize),
    Several,
}

pub struct Queue<K> {
    pub rings: Rings<K>,
    pub port: u8,
    /// A device may have more queues that receive than that send.
    sends: bool,
    /// The frames so far of a packet that spans several.
    pub(super) partial: Vec<u8>,
    pub(super) senders: Senders,
    /// The latest sample, and when it was learned.
    pub(super) wait: Option<(Moment, HostNews)>,
}

impl<K> Queue<K> {
    pub fn new(rings: Rings<K>, port: u8, sends: bool) -> Box<Self> {
        let partial = Vec::with_capacity(LARGEST_PACKET);
        Box::new(Self { rings, port, sends, partial, senders: Senders::None, wait: None })
    }

    /// Its port's bit, if it can send.
    pub(super) fn egress(&self) -> u64 {
        u64::from(self.sends) << self.port
    }

    #[inline]
    pub(super) fn note_sender(&mut self, slot: usize) {
        let alone = self.senders == Senders::None || self.senders == Senders::Slot(slot);
        self.senders = if alone { Senders::Slot(slot) } else { Senders::Several };
    }

    #[cold]
    pub(super) fn note_stamp(&mut self, stamp: SendStamp, now: Moment, nic_time: Option<&mut NicTime>) {
        let left = match stamp.clock {
            SendClock::Nic => nic_time.and_then(|time| time.moment_of(stamp.left, now)),
            SendClock::Tai => Some(clock::moment_of_tai(stamp.left)).filter(|&left| left <= clock::now()),
            SendClock::Ring => Some(Moment(stamp.left)),
        };
        if let Some(left) = left.filter(|&left| left >= stamp.queued) {
            let hardware = stamp.clock == SendClock::Nic;
            self.wait = Some((now, HostNews::SendWait { waited: left.since(stamp.queued), hardware }));
        }
    }
}

/// Queues are made and freed by another thread, as a worker does neither.
pub struct Handover<K> {
    pub arriving: ArrayQueue<Box<Queue<K>>>,
    pub leaving: ArrayQueue<Box<Queue<K>>>,
}

impl<K> Default for Handover<K> {
    fn default() -> Self {
        Self { arriving: ArrayQueue::new(QUEUES), leaving: ArrayQueue::new(QUEUES) }
    }
}
