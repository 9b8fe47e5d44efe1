//! The flows that one worker owns, when each is due, and the handing of arrivals to their owners.

use std::sync::Arc;

use super::counters::WorkerCounters;
use super::exchange::{Arrival, Exchange, Forwarded, SLOTS};
use super::flow::Flow;
use super::inlet::Inlet;
use super::token::Token;
use super::wheel::Wheel;
use crate::session::{Datagram, ECN_CE};
use crate::sys::cpu;
use crate::sys::wait::SocketSet;
use crate::units::Moment;
use crate::wire::fields::MAX_PDU_LEN;

/// The cache lines at the start of a session, which hold what a packet touches.
const SESSION_LINES: usize = 4;

impl Arrival {
    #[inline(always)]
    fn datagram<'a>(&self, payload: &'a [u8], inlet: &Inlet) -> Datagram<'a> {
        Datagram {
            payload,
            len: self.len,
            arrived: self.arrived,
            coarse: inlet.is_coarse(self.source),
            ecn: self.tos & ECN_CE,
            dscp: Some(self.tos >> 2),
            dropped_before: 0,
        }
    }
}

pub struct FlowTable {
    pub flows: Box<[Option<Box<Flow>>; SLOTS]>,
    pub wheel: Wheel,
    pub sockets: SocketSet,
    pub count: usize,
    /// The flows whose socket is active.
    pub socket_flows: usize,
    exchange: Arc<Exchange>,
    worker: u16,
    /// The bits of the ports that this worker can send on.
    pub egress: u64,
    /// The workers that have been sent a packet and not yet told.
    to_wake: Vec<u16>,
}

impl FlowTable {
    pub fn new(now: Moment, exchange: Arc<Exchange>, worker: u16) -> std::io::Result<Self> {
        let flows: Box<[_]> = (0..SLOTS).map(|_| None).collect();
        Ok(Self {
            flows: flows.try_into().map_err(|_| std::io::ErrorKind::OutOfMemory)?,
            wheel: Wheel::new(now),
            sockets: SocketSet::new()?,
            count: 0,
            socket_flows: 0,
            to_wake: Vec::with_capacity(exchange.mailboxes.len()),
            exchange,
            worker,
            egress: 0,
        })
    }

    #[inline]
    pub fn flow(&mut self, token: Token) -> Option<&mut Flow> {
        self.flows[token.slot()].as_deref_mut().filter(|flow| flow.token == token)
    }

    /// Fetches a flow's session while its packet is being checked.
    #[inline(always)]
    pub fn prefetch_session(&self, token: Token) {
        if let Some(flow) = &self.flows[token.slot()] {
            cpu::prefetch_lines(&*flow.inlet.session, SESSION_LINES);
        }
    }

    /// Fetches the next flow's session, and the flow after that, in which the next pointer lies.
    #[inline]
    pub fn prefetch_next(&self) {
        let mut upcoming = self.wheel.ready().filter_map(|slot| self.flows[slot].as_deref());
        upcoming.next().into_iter().for_each(|flow| cpu::prefetch_lines(&*flow.inlet.session, SESSION_LINES));
        upcoming.next().into_iter().for_each(|flow| cpu::prefetch_lines(flow, 4));
    }

    pub fn adopt(&mut self, token: Token) {
        let Some(flow) = self.exchange.unpark(token) else { return };
        if let Some(link) = &flow.socket {
            let add = if link.active { SocketSet::add } else { SocketSet::add_quiet };
            // Should this fail, the session hears nothing and its watchdog ends it.
            let _ = add(&mut self.sockets, &link.socket, token.0.into());
            self.socket_flows += usize::from(link.active);
        }
        self.count += 1;
        self.flows[token.slot()] = Some(flow);
        self.wheel.make_ready(token.slot());
    }

    /// The flow, which is adopted now if it was not.
    pub fn adopted(&mut self, token: Token) -> Option<&mut Flow> {
        self.adopt(token);
        self.flow(token)
    }

    pub fn retire(&mut self, slot: usize) {
        let Some(flow) = self.flows[slot].take() else { return };
        if let Some(link) = &flow.socket {
            self.sockets.remove(&link.socket);
            self.socket_flows -= usize::from(link.active);
        }
        self.count -= 1;
        self.exchange.finish(flow);
    }

    /// Gives the packet to its flow, wherever that is. A flow that has ended has no owner, and its stragglers no use.
    pub fn dispatch(&mut self, arrival: Arrival, payload: Option<&[u8]>, counters: &WorkerCounters) {
        if self.flow(arrival.token).is_none() {
            self.find_owner(arrival, payload.unwrap_or_default());
        }
        self.deliver(arrival, payload, counters);
    }

    /// Gives the packet to its flow if that is here, and says whether it is.
    #[inline(always)]
    pub fn deliver(&mut self, arrival: Arrival, payload: Option<&[u8]>, counters: &WorkerCounters) -> bool {
        let Some(flow) = self.flow(arrival.token) else { return false };
        let dropped_before = flow.inlet.steered.gap_to(arrival.number, 1);
        if dropped_before > 0 {
            counters.receive_drops.add(dropped_before.into());
        }
        let Some(payload) = payload else { return true };
        let datagram = Datagram { dropped_before, ..arrival.datagram(payload, &flow.inlet) };
        if flow.inlet.deliver(&datagram, arrival.source, counters) {
            self.wheel.make_ready(arrival.token.slot());
        }
        true
    }

    /// Gives a flow that is here the rest of a burst, whose first packet it has just been given.
    pub fn deliver_followers(
        &mut self,
        first: Arrival,
        payload: &[u8],
        arrivals: &[Moment],
        counters: &WorkerCounters,
    ) {
        let Some(flow) = self.flow(first.token) else { return };
        flow.inlet.steered.gap_to(first.number.wrapping_add(arrivals.len() as u32), 1);
        let datagram = first.datagram(payload, &flow.inlet);
        if flow.inlet.deliver_followers(&datagram, arrivals, first.source, counters) {
            self.wheel.make_ready(first.token.slot());
        }
    }

    /// Adopts the flow, or forwards the packet.
    fn find_owner(&mut self, arrival: Arrival, payload: &[u8]) {
        let Some(owner) = self.exchange.owner(arrival.token, Some((self.worker, self.egress))) else {
            return;
        };
        if owner == self.worker {
            return self.adopt(arrival.token);
        }
        let mut head = [0; MAX_PDU_LEN];
        let len = payload.len().min(MAX_PDU_LEN);
        head[..len].copy_from_slice(&payload[..len]);
        // If there is no room, the owner sees a gap in the numbers and counts a drop of our host's.
        let _ = self.exchange.mailboxes[usize::from(owner)].forwarded.push(Forwarded { arrival, head });
        if !self.to_wake.contains(&owner) {
            self.to_wake.push(owner);
        }
    }

    /// Has every flow choose its queue again before it next sends.
    pub fn review_all(&mut self) {
        self.flows.iter_mut().flatten().for_each(|flow| flow.next_review = Moment(0));
    }

    pub fn wake_owners(&mut self) {
        self.to_wake.drain(..).for_each(|owner| self.exchange.mailboxes[usize::from(owner)].bell.ring());
    }
}
