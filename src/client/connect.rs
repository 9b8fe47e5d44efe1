//! Runs the handshakes of all of a test's flows at once.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use crate::control::handshake::{Agreement, Failure, Handshake, Progress, Proposal};
use crate::result::Host;
use crate::result::problem::Problem;
use crate::sys::process::SignalFlag;
use crate::sys::wait::Watchlist;
use crate::sys::{clock, udp};
use crate::units::MILLI;
use crate::wire::fields::MAX_PDU_LEN;
use crate::wire::frame::Route;
use crate::wire::setup::Membership;

/// The wire counts a test's flows in one byte. More than this are sent as several tests.
const FLOWS_PER_IDENT: usize = 250;
/// Handshakes under way at once. More would overflow a server's socket, and nothing is sent twice.
const WINDOW: usize = 64;

struct Attempt {
    socket: UdpSocket,
    server: SocketAddr,
    handshake: Handshake,
}

pub struct Connector<'a> {
    pub hosts: &'a [Host],
    pub proposals: &'a [Proposal],
    pub ident: u16,
    pub hop_limit: u8,
    pub interrupt: &'a SignalFlag,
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

impl Connector<'_> {
    fn begin(&self, flow: usize, server: SocketAddr, watchlist: &Watchlist) -> io::Result<Attempt> {
        let group = flow / FLOWS_PER_IDENT;
        let (local, route) = probe(server)?;
        let membership = Membership {
            index: (flow % FLOWS_PER_IDENT) as u8,
            count: (self.proposals.len() - group * FLOWS_PER_IDENT).min(FLOWS_PER_IDENT) as u8,
            ident: self.ident + group as u16,
        };
        let socket = udp::bind(local, self.hop_limit)?;
        watchlist.add(&socket, flow as u64)?;
        let (handshake, setup) = Handshake::begin(
            clock::now(),
            clock::wall_clock(),
            self.proposals[flow].clone(),
            membership,
            route,
        );
        socket.send_to(&setup, server)?;
        Ok(Attempt { socket, server, handshake })
    }

    /// Gives each flow's socket and agreement to `settled` as soon as it has them, or else its problem.
    pub fn connect(
        &self,
        mut settled: impl FnMut(usize, Result<(UdpSocket, Agreement), Problem>),
    ) -> io::Result<()> {
        let mut watchlist = Watchlist::new()?;
        let mut attempts = BTreeMap::new();
        let mut waiting = 0..self.proposals.len();
        // A server that does not answer would cost each of its flows a whole time-out.
        let mut silent: BTreeMap<SocketAddr, Problem> = BTreeMap::new();
        while waiting.len() + attempts.len() > 0 && !self.interrupt.is_raised() {
            for flow in waiting.by_ref().take(WINDOW - attempts.len()) {
                let server = self.hosts[flow % self.hosts.len()].address;
                let begin =
                    || self.begin(flow, server, &watchlist).map_err(|error| local_problem(server, &error));
                match silent.get(&server).cloned().map_or_else(begin, Err) {
                    Ok(attempt) => _ = attempts.insert(flow, attempt),
                    Err(problem) => settled(flow, Err(problem)),
                }
            }
            let readable: Vec<u64> =
                watchlist.wait(if attempts.is_empty() { 0 } else { 20 * MILLI }).collect();
            for flow in readable.into_iter().map(|key| key as usize) {
                let Some(outcome) = attempts.get_mut(&flow).and_then(|attempt| attempt.read().transpose())
                else {
                    continue;
                };
                if let Some(attempt) = attempts.remove(&flow) {
                    watchlist.remove(&attempt.socket);
                    settled(flow, outcome.map(|agreement| (attempt.socket, agreement)));
                }
            }
            let now = clock::now();
            for (flow, attempt) in attempts.extract_if(.., |_, attempt| attempt.handshake.deadline() <= now) {
                let problem = attempt.problem(attempt.handshake.timed_out());
                silent.insert(attempt.server, problem.clone());
                settled(flow, Err(problem));
            }
        }
        Ok(())
    }
}

impl Attempt {
    fn problem(&self, failure: Failure) -> Problem {
        Problem::Handshake { failure, server: self.server }
    }

    fn read(&mut self) -> Result<Option<Agreement>, Problem> {
        let mut buffer = [0; MAX_PDU_LEN];
        let Ok((len, from)) = self.socket.recv_from(&mut buffer) else { return Ok(None) };
        if from.ip() != self.server.ip() {
            return Ok(None);
        }
        match self.handshake.receive(clock::now(), &buffer[..len]).map_err(|failure| self.problem(failure))? {
            Progress::Waiting => Ok(None),
            Progress::Ready(agreement) => Ok(Some(*agreement)),
            Progress::Activate { port, request } => {
                let mut test_port = self.server;
                test_port.set_port(port);
                let sent = self.socket.connect(test_port).and_then(|()| self.socket.send(&request));
                sent.map(|_| None).map_err(|error| local_problem(test_port, &error))
            }
        }
    }
}
