//! A session, with the way that its packets take.

use std::net::UdpSocket;
use std::sync::Arc;

use super::StampSource;
use super::counters::WorkerCounters;
use crate::session::{Datagram, Session, Wake};
use crate::wire::frame::Template;

/// Names a flow: its slot, and how often the slot has been used, so that a late packet finds no successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(pub u32);

impl Token {
    pub fn first_of(slot: u16) -> Self {
        Self(1 << 16 | u32::from(slot))
    }

    /// Generation zero marks a free slot, and is skipped.
    pub fn successor(self) -> Self {
        self.0.checked_add(1 << 16).map_or(Self::first_of(self.0 as u16), Self)
    }

    #[inline]
    pub fn slot(self) -> usize {
        usize::from(self.0 as u16)
    }

    pub fn generation(self) -> u16 {
        (self.0 >> 16) as u16
    }
}

#[derive(Debug)]
pub struct SocketLink {
    pub socket: Arc<UdpSocket>,
    /// Cleared if the route turns out not to take GSO.
    pub gso: bool,
    /// GRO has merged datagrams here, so one dropped message may have been many.
    pub merges: bool,
}

impl SocketLink {
    pub fn new(socket: Arc<UdpSocket>) -> Self {
        Self { socket, gso: true, merges: false }
    }
}

#[derive(Debug)]
pub enum Link {
    Frames(Template),
    Socket(SocketLink),
}

/// What is known of a flow's arrivals.
pub struct Inlet {
    pub session: Box<dyn Session>,
    /// The kernel's count that the next arrival would carry if our host had dropped nothing.
    pub expected: u32,
    /// Arrivals by their `StampSource`.
    stamps: [u64; 3],
}

impl Inlet {
    /// Who stamped most arrivals. The first few may lack a stamp, as the kernel turns stamping on lazily.
    pub fn stamp_source(&self) -> Option<StampSource> {
        let sources = [StampSource::User, StampSource::Kernel, StampSource::Hardware].into_iter();
        sources
            .map(|source| (self.stamps[source as usize], source))
            .max()
            .filter(|&(count, _)| count > 0)
            .map(|(_, source)| source)
    }

    /// How far the kernel's `count` has run ahead, which is then expected to grow by `step`.
    #[inline]
    pub fn gap_to(&mut self, count: u32, step: u32) -> u32 {
        let gap = count.wrapping_sub(self.expected);
        if gap != 0 {
            std::hint::cold_path();
        }
        // Frames from two queues can overtake each other.
        if gap.cast_signed() < 0 {
            return 0;
        }
        self.expected = count.wrapping_add(step);
        gap
    }

    /// Says whether the session wants to run now.
    #[inline(always)]
    pub fn deliver(
        &mut self,
        datagram: &Datagram<'_>,
        source: StampSource,
        counters: &WorkerCounters,
    ) -> bool {
        self.stamps[source as usize] += 1;
        counters.received_packets.add(1);
        counters.received_bytes.add(datagram.len.into());
        let outcome = self.session.receive(datagram);
        if outcome == Ok(Wake::AsPlanned) {
            return false;
        }
        std::hint::cold_path();
        outcome.inspect_err(|&reject| counters.reject(reject)).is_ok()
    }
}

#[repr(C, align(64))]
pub struct Flow {
    pub inlet: Inlet,
    pub token: Token,
    pub link: Link,
}

impl Flow {
    pub fn new(token: Token, session: Box<dyn Session>, link: Link) -> Box<Self> {
        Box::new(Self { inlet: Inlet { session, expected: 0, stamps: [0; 3] }, token, link })
    }
}
