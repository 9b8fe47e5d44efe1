//! The event loop: one server, its clients, and the path between them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::host::{HostModel, Workload};
use super::link::{Content, Injected, Link, Packet, PathModel};
use crate::control::admission::ConnectionId;
use crate::control::gate::{Gate, Outcome, Request};
use crate::control::handshake::{Failure, Handshake, Progress, Proposal};
use crate::control::policy::{Policy, Refusal};
use crate::result::measurement::{FlowRecord, Measurement};
use crate::session::journal::Journal;
use crate::session::params::Direction;
use crate::session::{Datagram, Now, Outlet, Session, Wake};
use crate::units::{Moment, Nanos, Rate, SECOND, TICK, WallClock, WallTime};
use crate::wire::fields::PduBytes;
use crate::wire::frame::{Route, ip_overhead};
use crate::wire::load::LoadBurst;
use crate::wire::setup::Membership;

pub const CLIENT_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
const SERVER_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1)), 24601);
const EPOCH: Moment = Moment(SECOND);
const WALL_AT_EPOCH: u64 = 1_800_000_000 * SECOND;

/// Indexes what each of the two ends has: its host, its sessions, and the link on which it sends.
const SERVER: usize = 0;
const CLIENT: usize = 1;

#[derive(Clone, Debug)]
pub struct TestId(std::ops::Range<usize>);

#[derive(Default)]
struct End {
    session: Option<Box<dyn Session>>,
    deadline: Option<Moment>,
    tos: u8,
    dropped: u32,
}

struct Connection {
    address: SocketAddr,
    ends: [End; 2],
    handshake: Option<Handshake>,
    admitted: Option<ConnectionId>,
    /// What the client's handshake gave, and the same for the server.
    flow: Option<Result<FlowRecord, Failure>>,
    server_journal: Option<Arc<Journal>>,
}

struct Wire {
    links: [Link; 2],
    hosts: [HostModel; 2],
    sending: [Workload; 2],
}

/// The way onto the wire for one end of one connection.
struct Port<'a> {
    wire: &'a mut Wire,
    end: usize,
    now: Moment,
    connection: usize,
    overhead: u32,
    tos: u8,
    blocked: bool,
}

impl Port<'_> {
    fn put(&mut self, content: Content, payload_len: usize) {
        let connection = self.connection as u32;
        let ecn = self.tos & 3;
        let packet = Packet { arrives: self.now, connection, payload_len: payload_len as u16, ecn, content };
        let other_busy_until = self.wire.links[1 - self.end].busy_until;
        self.wire.links[self.end].send(packet, payload_len as u32 + self.overhead, other_busy_until);
    }
}

impl Outlet for Port<'_> {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        for index in 0..burst.count {
            if !self.wire.sending[self.end].takes(self.now, self.wire.hosts[self.end].send_limit) {
                self.blocked = true;
                return index;
            }
            self.put(Content::Load(burst.header(index)), burst.payload_len());
        }
        burst.count
    }

    fn send(&mut self, pdu: &[u8]) -> bool {
        PduBytes::sized(pdu, pdu.len())
            .map(|bytes| self.put(Content::Other(Box::new(bytes)), pdu.len()))
            .is_ok()
    }
}

pub struct World {
    pub gate: Gate,
    pub refusals: Vec<Refusal>,
    now: Moment,
    wire: Wire,
    receiving: [Workload; 2],
    connections: Vec<Connection>,
    /// The connections at which anything may still happen by the clock.
    live: Vec<usize>,
    next_ident: u16,
}

impl World {
    /// `loaded` carries `direction`. The other way has the same delay and is never the bottleneck.
    pub fn new(seed: u64, policy: Policy, direction: Direction, loaded: PathModel) -> Self {
        let back = PathModel { delay: loaded.delay, mtu: loaded.mtu, ..PathModel::new(Rate::MAX) };
        let (down, up) = if direction == Direction::Downstream { (loaded, back) } else { (back, loaded) };
        let links = [Link::new(down, EPOCH, seed), Link::new(up, EPOCH, !seed)];
        let gate = Gate::new(policy);
        let wire = Wire { links, hosts: Default::default(), sending: Default::default() };
        Self {
            gate,
            refusals: Default::default(),
            now: EPOCH,
            wire,
            receiving: Default::default(),
            connections: Default::default(),
            live: Default::default(),
            next_ident: 0,
        }
    }

    pub fn path(&mut self, direction: Direction) -> &mut PathModel {
        &mut self.wire.links[direction as usize].model
    }

    /// Makes the two directions share one medium: each holds it until its queue is empty.
    pub fn share_the_medium(&mut self) {
        let rate = self.wire.links[SERVER].model.rate.min(self.wire.links[CLIENT].model.rate);
        self.wire.links.iter_mut().for_each(|link| (link.model.rate, link.model.half_duplex) = (rate, true));
    }

    pub fn injected(&self, direction: Direction) -> Injected {
        self.wire.links[direction as usize].injected
    }

    pub fn server_host(&mut self) -> &mut HostModel {
        &mut self.wire.hosts[SERVER]
    }

    pub fn client_host(&mut self) -> &mut HostModel {
        &mut self.wire.hosts[CLIENT]
    }

    pub fn elapsed(&self) -> Nanos {
        self.now.since(EPOCH)
    }

    fn clock(&self, end: usize) -> WallClock {
        WallClock::new(EPOCH, WallTime(WALL_AT_EPOCH.wrapping_add_signed(self.wire.hosts[end].clock_offset)))
    }

    fn route(&self, index: usize) -> Route {
        Route {
            mtu: self.wire.links[SERVER].model.mtu,
            ip_overhead: ip_overhead(self.connections[index].address.ip()),
        }
    }

    fn port(&mut self, index: usize, end: usize) -> Port<'_> {
        let overhead = self.route(index).ip_overhead;
        let tos = self.connections[index].ends[end].tos;
        Port { wire: &mut self.wire, end, now: self.now, connection: index, overhead, tos, blocked: false }
    }

    /// Begins a test with one connection for each proposal.
    pub fn start(&mut self, address: IpAddr, proposals: &[Proposal]) -> TestId {
        let first = self.connections.len();
        self.next_ident = self.next_ident.wrapping_add(1);
        for (flow, proposal) in proposals.iter().enumerate() {
            let index = self.connections.len();
            let address = SocketAddr::new(address, 1024 + (index % 60_000) as u16);
            let ends = Default::default();
            self.connections.push(Connection {
                address,
                ends,
                handshake: None,
                admitted: None,
                flow: None,
                server_journal: None,
            });
            let membership =
                Membership { index: flow as u8, count: proposals.len() as u8, ident: self.next_ident };
            let (handshake, setup) = Handshake::begin(
                self.now,
                self.clock(CLIENT),
                proposal.clone(),
                membership,
                self.route(index),
            );
            self.connections[index].handshake = Some(handshake);
            self.port(index, CLIENT).send(&setup);
            self.wake(index);
        }
        TestId(first..self.connections.len())
    }

    fn wake(&mut self, index: usize) {
        if !self.live.contains(&index) {
            self.live.push(index);
        }
    }

    /// The client vanishes without a word.
    pub fn kill_client(&mut self, test: &TestId) {
        for connection in &mut self.connections[test.0.clone()] {
            connection.handshake = None;
            connection.ends[CLIENT] = End::default();
        }
    }

    /// The server's end of one of the test's connections vanishes without a word.
    pub fn kill_server_flow(&mut self, test: &TestId, flow: usize) {
        self.connections[test.0.start + flow].ends[SERVER] = End::default();
    }

    /// Sends `datagram` to the server as if from the test's first connection.
    pub fn inject_upstream(&mut self, test: &TestId, datagram: &[u8]) {
        self.port(test.0.start, CLIENT).send(datagram);
    }

    /// Sends `burst` to the server as if from the test's first connection.
    pub fn inject_load(&mut self, test: &TestId, burst: &LoadBurst) {
        self.port(test.0.start, CLIENT).send_loads(burst);
    }

    /// The client's view of a test, or why its first connection failed.
    pub fn measurement(&self, test: &TestId) -> Result<Measurement, Failure> {
        let flows = self.connections[test.0.clone()].iter().filter_map(|connection| connection.flow.clone());
        Measurement::new(flows.collect::<Result<_, _>>()?).ok_or(Failure::NoSetupResponse)
    }

    pub fn server_journal(&self, test: &TestId) -> Option<Arc<Journal>> {
        self.connections[test.0.start].server_journal.clone()
    }

    /// Runs one test from the usual address until both ends are done.
    pub fn run(&mut self, proposals: &[Proposal]) -> Result<Measurement, Failure> {
        let test = self.start(CLIENT_ADDRESS, proposals);
        self.finish();
        self.measurement(&test)
    }

    /// Runs until nothing more can happen.
    pub fn finish(&mut self) {
        while self.step(Moment::NEVER) {}
    }

    pub fn run_for(&mut self, span: Nanos) {
        let end = self.now + span;
        while self.step(end) {}
        self.now = end;
        self.gate.expire(end);
    }

    fn step(&mut self, end: Moment) -> bool {
        let deadlines = |connection: &Connection| {
            let sessions = connection.ends.iter().filter_map(|end| end.deadline);
            sessions.chain(connection.handshake.as_ref().map(Handshake::deadline)).min()
        };
        self.live.retain(|&index| deadlines(&self.connections[index]).is_some());
        let timer = self
            .live
            .iter()
            .filter_map(|&index| deadlines(&self.connections[index]))
            .min()
            .unwrap_or(Moment::NEVER);
        loop {
            let from =
                usize::from(self.wire.links[CLIENT].next_arrival() < self.wire.links[SERVER].next_arrival());
            if self.wire.links[from].next_arrival() > timer.min(end) {
                break;
            }
            let Some(packet) = self.wire.links[from].pop() else { break };
            self.now = self.now.max(packet.arrives);
            if self.deliver(1 - from, &packet) == Wake::Now {
                return true;
            }
        }
        if timer > end || timer == Moment::NEVER {
            return false;
        }
        self.now = self.now.max(timer);
        self.gate.expire(self.now);
        for at in 0..self.live.len() {
            self.run_timers(self.live[at]);
        }
        true
    }

    fn run_timers(&mut self, index: usize) {
        let now = self.now;
        let connection = &mut self.connections[index];
        if let Some(handshake) = connection.handshake.take_if(|handshake| handshake.deadline() <= now) {
            connection.flow = Some(Err(handshake.timed_out()));
        }
        for end in [SERVER, CLIENT] {
            let state = &mut self.connections[index].ends[end];
            let due = state.deadline.is_some_and(|deadline| deadline <= now);
            let Some(mut session) = state.session.take_if(|_| due) else { continue };
            let mut port = self.port(index, end);
            let deadline = session.poll(Now::at(now), &mut port);
            // Like a worker: timers fire on ticks, and a full ring is tried again at the next.
            let deadline = deadline.map(|at| if port.blocked { now + TICK } else { at });
            let deadline =
                deadline.map(|at| self.wire.hosts[end].wakes(if at <= now { now } else { at.up_to_tick() }));
            let connection = &mut self.connections[index];
            connection.ends[end].deadline = deadline;
            connection.ends[end].session = deadline.map(|_| session);
            if let (SERVER, None, Some(id)) = (end, deadline, connection.admitted) {
                self.gate.release(id);
            }
        }
    }

    fn deliver(&mut self, end: usize, packet: &Packet) -> Wake {
        let index = packet.connection as usize;
        let now = self.now;
        let state = &mut self.connections[index].ends[end];
        let Some(session) = &mut state.session else {
            match end {
                SERVER => self.server_control(index, packet.payload()),
                _ => self.client_control(index, packet.payload()),
            }
            return Wake::Now;
        };
        if matches!(packet.content, Content::Load(_))
            && !self.receiving[end].takes(now, self.wire.hosts[end].receive_limit)
        {
            state.dropped += 1;
            return Wake::AsPlanned;
        }
        let payload = packet.payload();
        let dropped_before = std::mem::take(&mut state.dropped);
        let datagram = Datagram {
            payload,
            len: packet.payload_len.into(),
            arrived: now,
            coarse: false,
            ecn: packet.ecn,
            dscp: None,
            dropped_before,
        };
        let wake = session.receive(&datagram).unwrap_or(Wake::AsPlanned);
        if wake == Wake::Now {
            state.deadline = Some(self.wire.hosts[end].wakes(now));
        }
        wake
    }

    fn launch(&mut self, index: usize, end: usize, session: Box<dyn Session>, tos: u8) {
        self.connections[index].ends[end] =
            End { session: Some(session), deadline: Some(self.now), tos, dropped: 0 };
        self.wake(index);
    }

    fn server_control(&mut self, index: usize, datagram: &[u8]) {
        let request = Request {
            datagram,
            from: self.connections[index].address,
            now: self.now,
            clock: self.clock(SERVER),
        };
        let route = self.route(index);
        let replies = match self.connections[index].admitted {
            None => replies(self.gate.on_setup(request, |_| Some(1)), &mut self.refusals).map(|admitted| {
                self.connections[index].admitted = Some(admitted.id);
                vec![Some(admitted.response), admitted.null]
            }),
            Some(id) => replies(self.gate.on_activation(id, request, || Some(route)), &mut self.refusals)
                .map(|grant| {
                    self.connections[index].server_journal = Some(grant.journal);
                    self.launch(index, SERVER, grant.session, grant.terms.params.tos);
                    vec![Some(grant.response)]
                }),
        };
        for reply in replies.unwrap_or_else(|reply| reply).into_iter().flatten() {
            self.port(index, SERVER).send(&reply);
        }
    }

    fn client_control(&mut self, index: usize, datagram: &[u8]) {
        let now = self.now;
        let connection = &mut self.connections[index];
        let Some(handshake) = &mut connection.handshake else { return };
        match handshake.receive(now, datagram) {
            Ok(Progress::Waiting) => {}
            Ok(Progress::Activate { request, .. }) => _ = self.port(index, CLIENT).send(&request),
            Ok(Progress::Ready(agreement)) => {
                let (session, journal) = agreement.start(now, None);
                let tos = agreement.terms.params.tos;
                let flow =
                    FlowRecord::new(&agreement.terms, connection.address, SERVER_ADDRESS, now, journal);
                connection.handshake = None;
                connection.flow = Some(Ok(flow));
                self.launch(index, CLIENT, session, tos);
            }
            Err(failure) => (connection.handshake, connection.flow) = (None, Some(Err(failure))),
        }
    }
}

/// What was accepted, or else what to answer.
fn replies<T>(outcome: Outcome<T>, refusals: &mut Vec<Refusal>) -> Result<T, Vec<Option<PduBytes>>> {
    match outcome {
        Outcome::Accepted(accepted) => Ok(accepted),
        Outcome::Refused { refusal, reply, .. } => {
            refusals.push(refusal);
            Err(vec![reply])
        }
        Outcome::Dropped { reply, .. } => Err(vec![reply]),
    }
}
