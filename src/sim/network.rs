//! The hosts and what lies between them: the client's line, and beyond it the way to each server.

use std::collections::VecDeque;

use super::host::{Host, Sending};
use super::link::{Content, Link, Packet};
use crate::session::{HostNews, Outlet};
use crate::units::{MILLI, Moment, Nanos};
use crate::wire::fields::PduBytes;
use crate::wire::load::LoadBurst;

/// Indexes what each of the two ends has: its host, its sessions, and the link on which it sends.
pub(super) const SERVER: usize = 0;
pub(super) const CLIENT: usize = 1;

/// Hosts pass on their news this often.
pub(super) const NEWS_INTERVAL: Nanos = 25 * MILLI;

/// The way between the line and a far server. It is never full.
#[derive(Default)]
pub(super) struct Leg {
    pub delay: Nanos,
    /// By the end that sent them.
    in_flight: [VecDeque<Packet>; 2],
}

pub(super) struct Network {
    pub links: [Link; 2],
    pub hosts: [Host; 2],
    /// By server; empty while all are near.
    pub legs: Vec<Leg>,
}

/// Where the next packet to arrive is: on the link of an end, or on a leg in that end's direction.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    from: usize,
    leg: Option<usize>,
}

impl Leg {
    pub fn new(delay: Nanos) -> Self {
        Self { delay, ..Self::default() }
    }
}

impl Network {
    fn far_leg(&mut self, packet: &Packet) -> Option<&mut Leg> {
        self.legs.get_mut(usize::from(packet.server)).filter(|leg| leg.delay > 0)
    }

    fn onto_link(&mut self, from: usize, packet: Packet) {
        let other_busy_until = self.links[1 - from].busy_until;
        self.links[from].send(packet, other_busy_until);
    }

    fn send(&mut self, from: usize, packet: Packet) {
        match self.far_leg(&packet).filter(|_| from == SERVER) {
            Some(leg) => {
                leg.in_flight[from].push_back(Packet { arrives: packet.arrives + leg.delay, ..packet })
            }
            None => self.onto_link(from, packet),
        }
    }

    #[inline]
    pub fn next_arrival(&self) -> (Moment, Stretch) {
        let from = usize::from(self.links[CLIENT].next_arrival() < self.links[SERVER].next_arrival());
        let mut next = (self.links[from].next_arrival(), Stretch { from, leg: None });
        for (index, leg) in self.legs.iter().enumerate() {
            for from in [SERVER, CLIENT] {
                if let Some(packet) = leg.in_flight[from].front().filter(|packet| packet.arrives < next.0) {
                    next = (packet.arrives, Stretch { from, leg: Some(index) });
                }
            }
        }
        next
    }

    /// Moves the first packet of `stretch` on. Gives it, with the end that it has reached, if it has.
    #[inline]
    pub fn pass_on(&mut self, Stretch { from, leg }: Stretch) -> Option<(usize, Packet)> {
        let packet = match leg {
            Some(leg) => self.legs[leg].in_flight[from].pop_front()?,
            None => self.links[from].pop()?,
        };
        match (from, leg, self.far_leg(&packet)) {
            (SERVER, Some(_), _) => self.onto_link(from, packet),
            (CLIENT, None, Some(leg)) => {
                leg.in_flight[from].push_back(Packet { arrives: packet.arrives + leg.delay, ..packet })
            }
            _ => return Some((1 - from, packet)),
        }
        None
    }
}

/// What a host has yet to tell one session.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Untold {
    path_mtu: Option<u32>,
    waited: Option<Nanos>,
    send_drops: u64,
    pub port_drops: u64,
}

impl Untold {
    pub fn take(&mut self) -> impl Iterator<Item = HostNews> {
        let untold = std::mem::take(self);
        let news = [
            untold.path_mtu.map(HostNews::PathMtu),
            untold.waited.map(|waited| HostNews::SendWait { waited, hardware: true }),
            (untold.send_drops > 0).then_some(HostNews::SendDrops(untold.send_drops)),
            (untold.port_drops > 0).then_some(HostNews::PortDrops(untold.port_drops)),
        ];
        news.into_iter().flatten()
    }
}

/// The way onto the network for one end of one connection.
pub(super) struct Port<'a> {
    pub network: &'a mut Network,
    pub untold: &'a mut Untold,
    pub end: usize,
    pub now: Moment,
    pub connection: usize,
    pub server: usize,
    pub overhead: u32,
    pub tos: u8,
    pub blocked: bool,
}

impl Port<'_> {
    fn put(&mut self, at: Moment, content: Content, payload_len: usize) {
        let ip_len = payload_len as u32 + self.overhead;
        if let Some(narrow) = self.network.links[self.end]
            .model
            .narrow
            .filter(|narrow| narrow.sends_icmp && ip_len > narrow.mtu)
        {
            self.untold.path_mtu = Some(narrow.mtu);
        }
        let packet = Packet {
            arrives: at,
            connection: self.connection as u32,
            server: self.server as u8,
            payload_len: payload_len as u16,
            ip_len: ip_len as u16,
            ecn: self.tos & 3,
            dscp: self.tos >> 2,
            content,
        };
        self.network.send(self.end, packet);
    }
}

impl Outlet for Port<'_> {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        for index in 0..burst.count {
            let host = &mut self.network.hosts[self.end];
            match host.send_load(self.now, burst.payload_len() as u32 + self.overhead) {
                Sending::Refused => {
                    self.blocked = true;
                    return index;
                }
                Sending::Dropped => self.untold.send_drops += 1,
                Sending::Leaves(at) => {
                    self.untold.waited = host.model.port.map(|_| at.since(self.now));
                    self.put(at, Content::Load(burst.header(index)), burst.payload_len());
                }
            }
        }
        burst.count
    }

    fn send(&mut self, pdu: &[u8]) -> bool {
        PduBytes::sized(pdu, pdu.len())
            .map(|bytes| self.put(self.now, Content::Other(Box::new(bytes)), pdu.len()))
            .is_ok()
    }
}
