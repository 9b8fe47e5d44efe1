//! Runs the handshakes of all of a test's connections over sockets.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use super::icmp;
use crate::control::handshake::opening::{Due, Opening, TRIES};
use crate::control::handshake::{Agreement, Failure, Handshake, Progress};
use crate::result::Host;
use crate::result::phases::FlowPlan;
use crate::result::problem::{Icmp, Problem};
use crate::sys::process::SignalFlag;
use crate::sys::wait::Watchlist;
use crate::sys::{clock, udp};
use crate::units::{MILLI, Nanos};
use crate::wire::fields::{MAX_PDU_LEN, PduBytes};
use crate::wire::frame::Route;
use crate::wire::setup::Membership;

/// The wire counts a test's connections in one byte. More than this are sent as several tests.
const FLOWS_PER_IDENT: usize = 250;
/// An interrupt is seen this soon.
const LONGEST_WAIT: Nanos = 20 * MILLI;

pub type Outcome = Result<(UdpSocket, Agreement), Problem>;

/// One try at one connection.
struct Attempt {
    flow: usize,
    socket: UdpSocket,
    server: SocketAddr,
    handshake: Handshake,
    /// The test port and the Activation Request, until that is due.
    held: Option<(u16, Box<PduBytes>)>,
}

/// What has been learnt of one host's addresses.
struct Addresses {
    /// Those that may yet answer, or the one that has.
    left: Vec<SocketAddr>,
    /// Why the latest connection to it failed.
    problem: Option<Problem>,
}

pub struct Connector<'a> {
    plans: &'a [FlowPlan],
    ident: u16,
    hop_limit: u8,
    hosts: Vec<Addresses>,
    opening: Opening,
    watchlist: Watchlist,
    attempts: BTreeMap<u64, Attempt>,
    next_key: u64,
    /// For each flow, how many of its tries have met silence.
    unanswered: Vec<usize>,
    outcomes: Vec<(usize, Outcome)>,
}

fn local_problem(server: SocketAddr, error: &io::Error) -> Problem {
    Problem::Local(format!("cannot send to {server}: {error}"))
}

/// The local address and route that the kernel would use for `server`. Nothing is sent.
pub fn probe(server: SocketAddr) -> io::Result<(SocketAddr, Route)> {
    let any: SocketAddr =
        if server.is_ipv4() { (Ipv4Addr::UNSPECIFIED, 0).into() } else { (Ipv6Addr::UNSPECIFIED, 0).into() };
    let probe = udp::bind(any, 1)?;
    let route = udp::connect(&probe, server)?;
    let mut local = probe.local_addr()?;
    local.set_port(0);
    Ok((local, route))
}

impl<'a> Connector<'a> {
    pub fn new(hosts: &[Host], plans: &'a [FlowPlan], ident: u16, hop_limit: u8) -> io::Result<Self> {
        let addresses =
            |host: &Host| Addresses { left: [&[host.address], &host.others[..]].concat(), problem: None };
        Ok(Self {
            plans,
            ident,
            hop_limit,
            hosts: hosts.iter().map(addresses).collect(),
            opening: Opening::new(plans.iter().map(|plan| plan.host), TRIES),
            watchlist: Watchlist::new()?,
            attempts: BTreeMap::new(),
            next_key: 0,
            unanswered: vec![0; plans.len()],
            outcomes: Vec::new(),
        })
    }

    /// Gives each flow's socket and agreement to `settled` as soon as it has them, or else its problem.
    pub fn connect(&mut self, interrupt: &SignalFlag, mut settled: impl FnMut(usize, Outcome)) {
        while !self.opening.is_over() && !interrupt.is_raised() {
            let wait = self.opening.deadline().since(clock::now()).min(LONGEST_WAIT);
            for key in self.watchlist.wait(wait).collect::<Vec<_>>() {
                self.read(key);
                self.outcomes.drain(..).for_each(|(flow, outcome)| settled(flow, outcome));
            }
            for (flow, due) in self.opening.due(clock::now()) {
                match due {
                    Due::Setup => self.begin(flow),
                    Due::Activation => self.activate(flow),
                    Due::GiveUp => self.give_up(flow),
                }
            }
            self.outcomes.drain(..).for_each(|(flow, outcome)| settled(flow, outcome));
        }
    }

    /// Puts first, for each host, the address that answered.
    pub fn reorder(&self, hosts: &mut [Host]) {
        for (host, addresses) in hosts.iter_mut().zip(&self.hosts) {
            if let Some(place) = host.others.iter().position(|other| addresses.left == [*other]) {
                std::mem::swap(&mut host.address, &mut host.others[place]);
            }
        }
    }

    fn begin(&mut self, flow: usize) {
        let left = &self.hosts[self.plans[flow].host].left;
        let server = left[self.unanswered[flow] % left.len()];
        self.unanswered[flow] += 1;
        if let Err(error) = self.send_setup(flow, server) {
            self.unreachable(flow, server, local_problem(server, &error));
        }
    }

    fn send_setup(&mut self, flow: usize, server: SocketAddr) -> io::Result<()> {
        let group = flow / FLOWS_PER_IDENT;
        let (local, route) = probe(server)?;
        let membership = Membership {
            index: (flow % FLOWS_PER_IDENT) as u8,
            count: (self.plans.len() - group * FLOWS_PER_IDENT).min(FLOWS_PER_IDENT) as u8,
            ident: self.ident + group as u16,
        };
        let socket = udp::bind(local, self.hop_limit)?;
        icmp::report_errors(&socket, true)?;
        let proposal = self.plans[flow].proposal.clone();
        let (handshake, setup) =
            Handshake::begin(clock::now(), clock::wall_clock(), proposal, membership, route);
        socket.send_to(&setup, server)?;
        self.next_key += 1;
        self.watchlist.add(&socket, self.next_key)?;
        self.attempts.insert(self.next_key, Attempt { flow, socket, server, handshake, held: None });
        Ok(())
    }

    fn activate(&mut self, flow: usize) {
        let Some(attempt) = self.attempts.values_mut().find(|attempt| attempt.flow == flow) else { return };
        let Some((port, request)) = attempt.held.take() else { return };
        let mut test_port = attempt.server;
        test_port.set_port(port);
        if let Err(error) = attempt.socket.connect(test_port).and_then(|()| attempt.socket.send(&request)) {
            self.settle(flow, Err(local_problem(test_port, &error)));
        }
    }

    fn give_up(&mut self, flow: usize) {
        let host = &self.hosts[self.plans[flow].host];
        let tries = self.attempts.values().filter(|attempt| attempt.flow == flow);
        let most_telling =
            tries.min_by_key(|attempt| attempt.handshake.timed_out() == Failure::NoSetupResponse);
        let problem = most_telling.map(|attempt| attempt.problem(attempt.handshake.timed_out(), None));
        let unasked =
            Problem::Handshake { failure: Failure::NoSetupResponse, server: host.left[0], icmp: None };
        self.settle(flow, Err(problem.or(host.problem.clone()).unwrap_or(unasked)));
    }

    /// Moves on to another of the host's addresses, if it has one left.
    fn unreachable(&mut self, flow: usize, server: SocketAddr, problem: Problem) {
        let left = &mut self.hosts[self.plans[flow].host].left;
        if left == &[server] {
            return self.settle(flow, Err(problem));
        }
        left.retain(|&address| address != server);
        if !self.attempts.values().any(|attempt| attempt.flow == flow) {
            self.unanswered[flow] = 0;
            self.opening.redial(flow, clock::now());
        }
    }

    fn settle(&mut self, flow: usize, outcome: Outcome) {
        self.attempts.retain(|_, attempt| attempt.flow != flow);
        self.opening.settle(flow);
        if let Err(problem) = &outcome {
            self.hosts[self.plans[flow].host].problem = Some(problem.clone());
        }
        self.outcomes.push((flow, outcome));
    }

    fn read(&mut self, key: u64) {
        let Some(mut attempt) = self.attempts.remove(&key) else { return };
        let flow = attempt.flow;
        let was_accepted = |attempt: &Attempt| {
            attempt.flow == flow && attempt.handshake.timed_out() == Failure::NoActivationResponse
        };
        match attempt.read() {
            Ok(Progress::Waiting) => _ = self.attempts.insert(key, attempt),
            Ok(Progress::Activate { port, request }) => {
                self.hosts[self.plans[flow].host].left = vec![attempt.server];
                self.opening.answered(flow, clock::now(), attempt.handshake.round_trip());
                self.attempts.retain(|_, other| other.flow != flow);
                self.attempts.insert(key, Attempt { held: Some((port, request)), ..attempt });
            }
            Ok(Progress::Ready(agreement)) => {
                self.watchlist.remove(&attempt.socket);
                let handed_over = icmp::report_errors(&attempt.socket, false).map_err(Problem::local);
                self.settle(flow, handed_over.map(|()| (attempt.socket, *agreement)));
            }
            Err(problem @ Problem::Handshake { failure: Failure::NoSetupResponse, .. }) => {
                self.unreachable(flow, attempt.server, problem)
            }
            // The server may only be refusing a second place beside our own earlier try.
            Err(_) if self.attempts.values().any(was_accepted) => {}
            Err(problem) => self.settle(flow, Err(problem)),
        }
    }
}

impl Attempt {
    fn problem(&self, failure: Failure, icmp: Option<Icmp>) -> Problem {
        Problem::Handshake { failure, server: self.server, icmp }
    }

    fn read(&mut self) -> Result<Progress, Problem> {
        if let Some(icmp) = icmp::take_error(&self.socket) {
            return Err(self.problem(self.handshake.timed_out(), Some(icmp)));
        }
        let mut buffer = [0; MAX_PDU_LEN];
        match self.socket.recv_from(&mut buffer) {
            Ok((len, from)) if from.ip() == self.server.ip() => self
                .handshake
                .receive(clock::now(), &buffer[..len])
                .map_err(|failure| self.problem(failure, None)),
            _ => Ok(Progress::Waiting),
        }
    }
}
