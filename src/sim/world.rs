//! The event loop: the servers, their clients, and the network between them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use super::connection::{Connection, End};
use super::host::HostModel;
use super::link::{Content, Injected, Link, Packet};
use super::network::{CLIENT, Leg, NEWS_INTERVAL, Network, Port, SERVER};
use super::path::PathModel;
use crate::control::gate::{Gate, Vetted, WAITING_PERIOD};
use crate::control::handshake::opening::{Opening, TRIES};
use crate::control::handshake::{Failure, Proposal};
use crate::control::policy::{Policy, Refusal};
use crate::result::measurement::{FlowRecord, Measurement};
use crate::result::phases::{self, FlowPlan, Ran};
use crate::result::problem::Problem;
use crate::result::{Host, Order, Report};
use crate::session::journal::Journal;
use crate::session::params::Direction;
use crate::session::timeline::Timeline;
use crate::session::{Datagram, Now, Outlet, Session, Wake};
use crate::units::{Moment, Nanos, Rate, SECOND, TICK, WallClock, WallTime};
use crate::wire::envelope::Side;
use crate::wire::frame::{Route, ip_overhead};
use crate::wire::load::LoadBurst;

pub const CLIENT_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2));
const EPOCH: Moment = Moment(SECOND);
const WALL_AT_EPOCH: u64 = 1_800_000_000 * SECOND;

/// All servers share one host model and one gate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Server {
    /// One way, beyond the client's line.
    pub distance: Nanos,
    pub is_down: bool,
}

pub(super) fn server_address(server: usize) -> SocketAddr {
    (Ipv4Addr::new(198, 51, 100, 1 + server as u8), 24601).into()
}

#[derive(Clone, Debug)]
pub struct TestId(usize);

pub(super) struct Test {
    pub address: IpAddr,
    pub plans: Vec<FlowPlan>,
    pub timeline: Timeline,
    /// `None` once every handshake has ended.
    pub opening: Option<Opening>,
    /// For each flow, its connections so far, and what the last one's handshake gave.
    pub tries: Vec<Vec<usize>>,
    pub flows: Vec<Option<Result<FlowRecord, Failure>>>,
}

pub struct World {
    pub gate: Gate,
    pub refusals: Vec<Refusal>,
    /// This end behaves as OB-UDPST does, and knows no extension.
    pub stock: Option<Side>,
    pub(super) now: Moment,
    network: Network,
    pub(super) servers: Vec<Server>,
    pub(super) tests: Vec<Test>,
    pub(super) connections: Vec<Connection>,
    /// The tests and the connections at which anything may still happen by the clock.
    opening: Vec<usize>,
    live: Vec<usize>,
    /// Setup Requests that wait for a silent test to give way, by their connection.
    pub(super) waiting: Vec<(usize, Vetted)>,
}

impl World {
    /// `loaded` carries `direction`. The other way has the same delay and is never the bottleneck.
    pub fn new(seed: u64, policy: Policy, direction: Direction, loaded: PathModel) -> Self {
        let back = PathModel {
            delay: loaded.delay,
            mtu: loaded.mtu,
            drift: -loaded.drift,
            ..PathModel::new(Rate::MAX)
        };
        let (down, up) = if direction == Direction::Downstream { (loaded, back) } else { (back, loaded) };
        let links = [Link::new(down, EPOCH, seed), Link::new(up, EPOCH, !seed)];
        Self {
            gate: Gate::new(policy),
            refusals: Vec::new(),
            stock: None,
            now: EPOCH,
            network: Network { links, hosts: Default::default(), legs: Vec::new() },
            servers: vec![Server::default()],
            tests: Vec::new(),
            connections: Vec::new(),
            opening: Vec::new(),
            live: Vec::new(),
            waiting: Vec::new(),
        }
    }

    pub fn path(&mut self, direction: Direction) -> &mut PathModel {
        &mut self.network.links[direction as usize].model
    }

    pub fn set_servers(&mut self, servers: &[Server]) {
        self.servers = servers.to_vec();
        self.network.legs = servers.iter().map(|server| Leg::new(server.distance)).collect();
    }

    /// Makes the two directions share one medium: each holds it until its queue is empty.
    pub fn share_the_medium(&mut self) {
        let links = &mut self.network.links;
        let rate = links[SERVER].model.rate.min(links[CLIENT].model.rate);
        links.iter_mut().for_each(|link| (link.model.rate, link.model.half_duplex) = (rate, true));
    }

    pub fn injected(&self, direction: Direction) -> Injected {
        self.network.links[direction as usize].injected
    }

    pub fn server_host(&mut self) -> &mut HostModel {
        &mut self.network.hosts[SERVER].model
    }

    pub fn client_host(&mut self) -> &mut HostModel {
        &mut self.network.hosts[CLIENT].model
    }

    pub fn elapsed(&self) -> Nanos {
        self.now.since(EPOCH)
    }

    pub(super) fn clock(&self, end: usize) -> WallClock {
        WallClock::new(
            EPOCH,
            WallTime(WALL_AT_EPOCH.wrapping_add_signed(self.network.hosts[end].model.clock_offset)),
        )
    }

    pub(super) fn route(&self, address: IpAddr) -> Route {
        Route { mtu: self.network.links[SERVER].model.mtu, ip_overhead: ip_overhead(address) }
    }

    pub(super) fn port(&mut self, index: usize, end: usize) -> Port<'_> {
        let connection = &mut self.connections[index];
        let state = &mut connection.ends[end];
        Port {
            network: &mut self.network,
            untold: &mut state.untold,
            end,
            now: self.now,
            connection: index,
            server: connection.server,
            overhead: ip_overhead(connection.address.ip()),
            tos: state.tos,
            blocked: false,
        }
    }

    /// Begins a test with one connection for each proposal. They take turns among the servers, and try once.
    pub fn start(&mut self, address: IpAddr, proposals: &[Proposal]) -> TestId {
        let plan = |(flow, proposal): (usize, &Proposal)| FlowPlan {
            host: flow % self.servers.len(),
            proposal: proposal.clone(),
        };
        self.open(address, proposals.iter().enumerate().map(plan).collect(), 1)
    }

    fn open(&mut self, address: IpAddr, plans: Vec<FlowPlan>, tries: u8) -> TestId {
        let test = self.tests.len();
        self.tests.push(Test {
            address,
            timeline: Timeline::new(plans.len()),
            opening: Some(Opening::new(plans.iter().map(|plan| plan.host), tries)),
            tries: vec![Vec::new(); plans.len()],
            flows: vec![None; plans.len()],
            plans,
        });
        self.opening.push(test);
        self.advance_opening(test);
        TestId(test)
    }

    fn connection_of(&self, test: &TestId, flow: usize) -> usize {
        self.tests[test.0].tries[flow].last().copied().unwrap_or_default()
    }

    /// The client vanishes without a word.
    pub fn kill_client(&mut self, test: &TestId) {
        let test = &mut self.tests[test.0];
        test.opening = None;
        for &index in test.tries.iter().flatten() {
            self.connections[index].handshake = None;
            self.connections[index].ends[CLIENT] = End::default();
        }
    }

    /// The server's end of one of the test's connections vanishes without a word.
    pub fn kill_server_flow(&mut self, test: &TestId, flow: usize) {
        let index = self.connection_of(test, flow);
        self.connections[index].ends[SERVER] = End::default();
    }

    /// Sends `datagram` to the server as if from the test's first connection.
    pub fn inject_upstream(&mut self, test: &TestId, datagram: &[u8]) {
        self.port(self.connection_of(test, 0), CLIENT).send(datagram);
    }

    /// Sends `burst` to the server as if from the test's first connection.
    pub fn inject_load(&mut self, test: &TestId, burst: &LoadBurst) {
        self.port(self.connection_of(test, 0), CLIENT).send_loads(burst);
    }

    /// The client's view of a test, or why its first connection failed.
    pub fn measurement(&self, test: &TestId) -> Result<Measurement, Failure> {
        let flows = self.tests[test.0].flows.iter().flatten().cloned();
        Measurement::new(flows.collect::<Result<_, _>>()?).ok_or(Failure::NoSetupResponse)
    }

    pub fn server_journal(&self, test: &TestId) -> Option<Arc<Journal>> {
        self.connections[self.connection_of(test, 0)].server_journal()
    }

    /// The server's view of the first flow of the latest test.
    pub fn server_measurement(&self) -> Option<Measurement> {
        let index = self.connection_of(&TestId(self.tests.len().checked_sub(1)?), 0);
        self.connections[index].at_server.clone().map(Measurement::of_flow)
    }

    /// Runs one test from the usual address until both ends are done.
    pub fn run(&mut self, proposals: &[Proposal]) -> Result<Measurement, Failure> {
        let test = self.start(CLIENT_ADDRESS, proposals);
        self.finish();
        self.measurement(&test)
    }

    /// One flow to each server, with the defaults for all else.
    pub fn order(&self, proposal: Proposal) -> Order {
        let hosts = (0..self.servers.len()).map(|server| Host::at("server", server_address(server)));
        Order { min_flows: 1, ..Order::new(hosts.collect(), proposal) }
    }

    /// Runs every phase of `order`, as a client does.
    pub fn measure(&mut self, order: &Order) -> Report {
        let mut report = Report::without_datapath(order.clone(), order.proposal.params.direction);
        phases::conduct(&mut report, |_, plans, _| self.run_phase(plans));
        report
    }

    fn run_phase(&mut self, plans: &[FlowPlan]) -> Ran {
        let test = self.open(CLIENT_ADDRESS, plans.to_vec(), TRIES);
        self.finish();
        let outcomes = || self.tests[test.0].flows.iter().flatten().cloned();
        let failure = outcomes().find_map(Result::err).unwrap_or(Failure::NoSetupResponse);
        let problem = Problem::Handshake { failure, server: server_address(0), icmp: None };
        let measurement = Measurement::new(outcomes().flatten().collect()).ok_or(problem)?;
        let problem = Problem::breaking_off(&measurement, 1);
        Ok((measurement, problem))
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
        self.live.retain(|&index| self.connections[index].deadline().is_some());
        self.opening.retain(|&test| self.tests[test].opening.is_some());
        let sessions = self.live.iter().filter_map(|&index| self.connections[index].deadline());
        let openings =
            self.opening.iter().filter_map(|&test| Some(self.tests[test].opening.as_ref()?.deadline()));
        let waiting =
            self.waiting.first().map(|_| Moment(self.now.0 - self.now.0 % WAITING_PERIOD + WAITING_PERIOD));
        let timer = sessions.chain(openings).chain(waiting).min().unwrap_or(Moment::NEVER);
        loop {
            let (arrives, stretch) = self.network.next_arrival();
            if arrives > timer.min(end) || arrives == Moment::NEVER {
                break;
            }
            self.now = self.now.max(arrives);
            if self
                .network
                .pass_on(stretch)
                .is_some_and(|(end, packet)| self.deliver(end, &packet) == Wake::Now)
            {
                return true;
            }
        }
        if timer > end || timer == Moment::NEVER {
            return false;
        }
        self.now = self.now.max(timer);
        self.gate.expire(self.now);
        for (index, setup) in std::mem::take(&mut self.waiting) {
            self.answer_or_wait(index, setup);
        }
        for at in 0..self.opening.len() {
            self.advance_opening(self.opening[at]);
        }
        for at in 0..self.live.len() {
            self.run_timers(self.live[at]);
        }
        true
    }

    fn run_timers(&mut self, index: usize) {
        let now = self.now;
        for end in [SERVER, CLIENT] {
            let state = &mut self.connections[index].ends[end];
            let due = state.deadline.is_some_and(|deadline| deadline <= now);
            let Some(mut session) = state.session.take_if(|_| due) else { continue };
            if now >= state.news_due {
                state.news_due = now + NEWS_INTERVAL;
                state.untold.take().for_each(|news| session.hear(news));
            }
            let mut port = self.port(index, end);
            let deadline = session.poll(Now::at(now), &mut port);
            // Like a worker: timers fire on ticks, and a full ring is tried again at the next.
            let deadline = deadline.map(|at| if port.blocked { now + TICK } else { at });
            let deadline = deadline
                .map(|at| self.network.hosts[end].wakes(if at <= now { now } else { at.up_to_tick() }));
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
        let host = &mut self.network.hosts[end];
        let state = &mut self.connections[index].ends[end];
        let Some(session) = &mut state.session else {
            match end {
                SERVER => self.server_control(index, packet.payload()),
                _ => self.client_control(index, packet.payload()),
            }
            return Wake::Now;
        };
        if matches!(packet.content, Content::Load(_)) && !host.receives_load(now) {
            if host.model.drops_unassigned {
                state.untold.port_drops += 1;
            } else {
                state.dropped += 1;
            }
            return Wake::AsPlanned;
        }
        let datagram = Datagram {
            payload: packet.payload(),
            len: packet.payload_len.into(),
            arrived: now,
            coarse: false,
            ecn: packet.ecn,
            dscp: Some(packet.dscp),
            dropped_before: std::mem::take(&mut state.dropped),
        };
        let wake = session.receive(&datagram).unwrap_or(Wake::AsPlanned);
        if wake == Wake::Now {
            state.deadline = Some(host.wakes(now));
        }
        wake
    }

    pub(super) fn launch(&mut self, index: usize, end: usize, session: Box<dyn Session>, tos: u8) {
        self.connections[index].ends[end] =
            End { session: Some(session), deadline: Some(self.now), tos, ..End::default() };
        if !self.live.contains(&index) {
            self.live.push(index);
        }
    }
}
