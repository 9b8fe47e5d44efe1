//! The control loop: it feeds the gate from the sockets, and hands granted tests to the data path.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use log::{info, warn};

use super::record::Running;
use super::result_log::ResultLog;
use super::snapshot::{Snapshot, Totals};
use super::test_ports;
use crate::config::ServerConfig;
use crate::control::admission::ConnectionId;
use crate::control::gate::{Gate, Outcome, Request};
use crate::control::grant::Grant;
use crate::control::policy::Refusal;
use crate::datapath::worker::flow::Token;
use crate::datapath::{Datapath, FlowSpec};
use crate::sys::control_socket::{Arrival, ControlSocket};
use crate::sys::process::trim_heap;
use crate::sys::wait::Watchlist;
use crate::sys::{clock, udp};
use crate::units::{Moment, Nanos};
use crate::wire::Reject;
use crate::wire::fields::MAX_PDU_LEN;

/// Keys in the watchlist: this and up for listeners, below it for connections, and zero for bells.
const LISTENER: u64 = 1 << 63;
/// Datagrams from one socket in a turn, so that a flood on one starves no other.
const BATCH: usize = 64;

/// A connection that waits for its Activation Request.
struct Pending {
    socket: Arc<UdpSocket>,
    ingress: u32,
}

pub struct Control {
    pub gate: Gate,
    pub datapath: Datapath,
    pub totals: Totals,
    pub test_ports: Option<RangeInclusive<u16>>,
    hop_limit: u8,
    listeners: Vec<ControlSocket>,
    watchlist: Watchlist,
    pending: HashMap<ConnectionId, Pending>,
    running: HashMap<Token, Running>,
    results: Option<ResultLog>,
    started: Moment,
    /// Nothing was held or remembered after the last turn.
    at_rest: bool,
}

fn request(datagram: &[u8], from: SocketAddr) -> Request<'_> {
    Request { datagram, from, now: clock::now(), clock: clock::wall_clock() }
}

impl Control {
    pub fn new(
        config: &ServerConfig,
        listeners: Vec<ControlSocket>,
        datapath: Datapath,
        results: Option<ResultLog>,
        observer_bell: BorrowedFd<'_>,
    ) -> io::Result<Self> {
        let watchlist = Watchlist::new()?;
        watchlist.add(datapath.bell(), 0)?;
        watchlist.add(observer_bell, 0)?;
        listeners.iter().zip(LISTENER..).try_for_each(|(listener, key)| watchlist.add(listener, key))?;
        Ok(Self {
            gate: Gate::new(config.policy.clone()),
            datapath,
            totals: Totals::default(),
            test_ports: config.test_ports.clone(),
            hop_limit: config.datapath.hop_limit,
            listeners,
            watchlist,
            pending: HashMap::new(),
            running: HashMap::new(),
            results,
            started: clock::now(),
            at_rest: true,
        })
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().filter_map(|listener| listener.local_addr().ok()).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.running.is_empty() && self.pending.is_empty()
    }

    pub fn has_finished_a_test(&self) -> bool {
        !self.totals.tests.is_empty()
    }

    pub fn stop_all(&self) {
        self.running.values().for_each(Running::request_stop);
    }

    pub fn snapshot(&self) -> Snapshot {
        let now = clock::now();
        let lost_results = self.results.as_ref().map_or(0, ResultLog::lost);
        let tests = self.running.values().map(|test| test.view(now)).collect();
        Snapshot::take(&self.gate, &self.datapath, &self.totals, tests, now.since(self.started), lost_results)
    }

    pub fn turn(&mut self, longest: Nanos) {
        let readable: Vec<u64> =
            self.watchlist.wait(self.datapath.deadline().since(clock::now()).min(longest)).collect();
        // First, so that a client's next request finds its last test gone.
        self.reap(clock::now());
        for key in readable {
            match key.checked_sub(LISTENER) {
                Some(listener) => self.read_setups(listener as usize),
                None => self.read_activations(ConnectionId(key)),
            }
        }
        let at_rest = self.is_idle() && self.gate.census().remembered_setups == 0;
        if at_rest && !self.at_rest {
            trim_heap();
        }
        self.at_rest = at_rest;
    }

    fn reap(&mut self, now: Moment) {
        for id in self.gate.expire(now) {
            self.pending.remove(&id);
            self.totals.abandoned_setups += 1;
        }
        for finished in self.datapath.service(now) {
            let Some(test) = self.running.remove(&finished.token) else { continue };
            self.gate.release(test.id);
            let record = test.finish(finished.stamps, &mut self.totals);
            if let Some(results) = &self.results {
                results.append(record.to_string());
            }
        }
    }

    /// Counts and logs what was not accepted, and gives the reply to it, if any.
    fn sort<T>(&mut self, outcome: Outcome<T>, client: SocketAddr) -> Result<T, Option<Vec<u8>>> {
        match outcome {
            Outcome::Accepted(accepted) => Ok(accepted),
            Outcome::Refused { refusal, dialect, reply } => {
                *self.totals.refusals.entry(refusal.into()).or_default() += 1;
                let cure = if refusal == Refusal::Version {
                    format!("; add \"{dialect}\" to admit it")
                } else {
                    String::new()
                };
                let why = format!("{}{cure}", refusal.explanation());
                warn!(client:%, protocol:% = dialect, reason = <&str>::from(refusal), why = why.as_str(); "refused a test");
                Err(reply.map(|reply| reply.to_vec()))
            }
            Outcome::Dropped { reject, reply } => {
                self.totals.control_drops[reject as usize] += 1;
                match reject {
                    Reject::Malformed | Reject::Foreign | Reject::Denied => {
                        log::debug!(client:%, reason = <&str>::from(reject); "dropped a stray datagram");
                    }
                    _ => info!(client:%, reason = <&str>::from(reject); "dropped a request"),
                }
                Err(reply.map(|reply| reply.to_vec()))
            }
        }
    }

    fn read_setups(&mut self, listener: usize) {
        let mut buffer = [0; MAX_PDU_LEN];
        for _ in 0..BATCH {
            let Ok(arrival) = self.listeners[listener].receive(&mut buffer) else { break };
            if arrival.unicast {
                self.on_setup(listener, &arrival, &buffer[..arrival.len]);
            } else {
                self.totals.control_drops[Reject::Foreign as usize] += 1;
            }
        }
    }

    fn on_setup(&mut self, listener: usize, arrival: &Arrival, datagram: &[u8]) {
        let mut opened = None;
        let outcome = self.gate.on_setup(request(datagram, arrival.from), |id| {
            let open = || test_ports::open(arrival.to, self.test_ports.as_ref(), self.hop_limit);
            let socket = open().ok().or_else(|| {
                self.datapath.free_ports(Moment::NEVER);
                open().ok()
            })?;
            self.watchlist.add(&socket, id.0).ok()?;
            Some(opened.insert(socket).local_addr().ok()?.port())
        });
        match (self.sort(outcome, arrival.from), opened) {
            (Ok(admitted), Some(socket)) => {
                let _ = self.listeners[listener].reply(arrival, &admitted.response);
                if let Some(null) = admitted.null {
                    let _ = socket.send_to(&null, arrival.from);
                }
                self.pending
                    .insert(admitted.id, Pending { socket: Arc::new(socket), ingress: arrival.interface });
            }
            (Err(Some(reply)), _) => _ = self.listeners[listener].reply(arrival, &reply),
            _ => {}
        }
    }

    fn read_activations(&mut self, id: ConnectionId) {
        let Some((socket, ingress)) =
            self.pending.get(&id).map(|pending| (pending.socket.clone(), pending.ingress))
        else {
            return;
        };
        let mut buffer = [0; MAX_PDU_LEN];
        for _ in 0..BATCH {
            let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
            let outcome = self
                .gate
                .on_activation(id, request(&buffer[..len], from), || udp::connect(&socket, from).ok());
            let settled = !matches!(outcome, Outcome::Dropped { .. });
            if settled {
                self.watchlist.remove(&socket);
                self.pending.remove(&id);
            }
            match self.sort(outcome, from) {
                Ok(grant) => self.launch(id, grant, &socket, ingress),
                Err(Some(reply)) => _ = socket.send_to(&reply, from),
                Err(None) => {}
            }
            if settled {
                break;
            }
        }
    }

    fn launch(&mut self, id: ConnectionId, grant: Grant, socket: &Arc<UdpSocket>, ingress: u32) {
        let Grant { response, terms, membership, key_id, journal, session } = grant;
        let spec = FlowSpec::new(&terms, Some(ingress));
        let added = self.datapath.add(socket.clone(), session, spec);
        let carriage = match added {
            Ok(carriage) => carriage,
            Err(error) => {
                warn!(error:% = format!("{error:#}"); "cannot start a test");
                return self.gate.release(id);
            }
        };
        // An ICMP error for the Null Request may be waiting, and would fail this send.
        let _ = socket.take_error();
        let _ = socket.send(&response);
        self.datapath.launch(carriage.token);
        if let Some(reason) = &carriage.fallback {
            self.totals.socket_fallbacks += 1;
            info!(client:% = carriage.remote, reason = reason.as_str(); "a test runs on a socket, not XDP");
        }
        let key = key_id.map(|id| (id, self.gate.policy.keys.get(id).and_then(|key| key.name.clone())));
        self.running.insert(carriage.token, Running::new(id, &terms, membership, key, &carriage, journal));
    }
}
