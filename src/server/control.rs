//! The control loop: it feeds the gate from the sockets, and hands granted connections to the data path.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use anyhow::Result;
use log::{info, warn};

use super::histograms::label_of;
use super::listener::Listener;
use super::record::Running;
use super::register::{Entry, Register};
use super::result_log::ResultLog;
use super::setup_queues::{SetupQueue, SetupQueues};
use super::snapshot::{Snapshot, Totals};
use super::test_ports;
use crate::config::ServerConfig;
use crate::control::admission::ConnectionId;
use crate::control::gate::{Gate, Outcome, Request, Standing, Vetted, WAITING_PERIOD};
use crate::control::grant::Grant;
use crate::control::policy::Refusal;
use crate::datapath::{Datapath, FlowSpec};
use crate::logging;
use crate::session::Tracer;
use crate::sys::control_socket::{Arrival, BATCH, Buffers, ControlSocket, Queue};
use crate::sys::guard::{EarlyDrops, Guard};
use crate::sys::process::trim_heap;
use crate::sys::wait::Watchlist;
use crate::sys::{clock, udp};
use crate::units::{Moment, Nanos, SECOND};
use crate::wire::Reject;
use crate::wire::fields::MAX_PDU_LEN;

/// Setup Requests that may wait for a silent test to give way.
const MAX_WAITING: usize = 256;
const SPARE_REQUESTS_PER_SECOND: u32 = 250;
/// A second's worth costs the kernel's stack about a sixth of the processor, which test packets share.
const REQUESTS_PER_PROCESSOR: u32 = 100_000;
const TRIM_PERIOD: Nanos = 5 * SECOND;

/// A connection that waits for its Activation Request.
#[derive(Clone)]
struct TestPort {
    socket: Arc<UdpSocket>,
    ingress: u32,
    answered: Moment,
}

/// A Setup Request that has no answer yet.
struct Unanswered {
    vetted: Vetted,
    listener: usize,
    arrival: Arrival,
}

pub struct Control {
    pub gate: Gate,
    pub datapath: Datapath,
    pub totals: Totals,
    pub register: Register,
    /// For connections whose load we receive.
    pub tracer: Option<Tracer>,
    port_range: Option<RangeInclusive<u16>>,
    hop_limit: u8,
    listeners: Vec<Listener>,
    /// `None` without XDP.
    guard: Option<Guard>,
    queues: SetupQueues,
    /// Its keys are those of `queues`, the numbers of connections, and zero for bells.
    watchlist: Watchlist,
    waiting: Vec<Unanswered>,
    next_look_at_waiting: Moment,
    test_ports: BTreeMap<ConnectionId, TestPort>,
    started: Moment,
    next_trim: Moment,
}

impl Control {
    pub fn new(
        config: &ServerConfig,
        sockets: Vec<ControlSocket>,
        datapath: Datapath,
        results: Option<ResultLog>,
        observer_bell: BorrowedFd<'_>,
    ) -> Result<Self> {
        let watchlist = Watchlist::new()?;
        watchlist.add(datapath.bell(), 0)?;
        watchlist.add(observer_bell, 0)?;
        let listeners: Vec<_> = sockets.into_iter().map(Listener::new).collect::<Result<_, _>>()?;
        let queues = SetupQueues::watch(&listeners, &watchlist)?;
        let mut control = Self {
            gate: Gate::new(config.policy.clone()),
            guard: datapath.maps().map(Guard::open).transpose()?,
            datapath,
            totals: Totals::default(),
            register: Register::default(),
            tracer: None,
            port_range: None,
            hop_limit: config.datapath.hop_limit,
            listeners,
            queues,
            watchlist,
            waiting: Vec::new(),
            next_look_at_waiting: Moment(0),
            test_ports: BTreeMap::new(),
            started: clock::now(),
            next_trim: Moment(0),
        };
        control.register.results = results;
        control.apply(config);
        if let Some(guard) = &control.guard {
            control.listeners.iter().for_each(|listener| listener.ask_protection(guard));
        }
        Ok(control)
    }

    /// Takes the settings that may change while it runs.
    pub fn apply(&mut self, config: &ServerConfig) {
        self.gate.policy = config.policy.clone();
        self.port_range.clone_from(&config.test_ports);
        self.register.histograms.follow(&config.policy.keys, config.policy.serve_keyless);
        self.register.privacy = config.privacy.clone();
        logging::set_privacy(config.privacy.clone());
        if let Some(guard) = &self.guard {
            // One carrier NAT may send all the setups that we take, and requests that fail besides.
            let source = config.policy.limits.setups_per_second + SPARE_REQUESTS_PER_SECOND;
            guard.set_rates(source, REQUESTS_PER_PROCESSOR.max(2 * source));
        }
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().map(|listener| listener.address).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.register.is_empty() && self.test_ports.is_empty() && self.waiting.is_empty()
    }

    pub fn has_finished_a_test(&self) -> bool {
        !self.totals.tests.is_empty()
    }

    fn early_drops(&self) -> EarlyDrops {
        let mut drops = self.guard.as_ref().map(Guard::drops).unwrap_or_default();
        self.listeners.iter().for_each(|listener| listener.add_drops(&mut drops));
        drops
    }

    pub fn snapshot(&self) -> Snapshot {
        let now = clock::now();
        Snapshot {
            uptime_seconds: now.since(self.started) / SECOND,
            tests: self.register.views(now),
            distributions: self.register.histograms.all(),
            lost_results: self.register.results.as_ref().map_or(0, ResultLog::lost),
            ..Snapshot::take(&self.gate, &self.datapath, &self.totals, self.early_drops())
        }
    }

    pub fn turn(&mut self, longest: Nanos) {
        let rest_ends = self.queues.end_rests(clock::now(), &self.listeners, &self.watchlist);
        let mut deadline = self.datapath.deadline().min(rest_ends);
        if self.register.has_records_to_make() {
            deadline = Moment(0);
        } else if !self.waiting.is_empty() {
            deadline = deadline.min(self.next_look_at_waiting);
        }
        let readable: Vec<u64> = self.watchlist.wait(deadline.since(clock::now()).min(longest)).collect();
        // First, so that a client's next request finds its last test gone.
        self.reap(clock::now());
        self.answer_waiting(clock::now());
        for key in readable {
            match self.queues.get(key) {
                Some(queue) => self.read_setups(queue),
                None => self.read_activations(ConnectionId(key)),
            }
        }
        let now = clock::now();
        self.listeners.iter_mut().for_each(|listener| listener.tend(now));
        if self.is_idle() && now >= self.next_trim {
            self.next_trim = now + TRIM_PERIOD;
            trim_heap();
        }
    }

    fn reap(&mut self, now: Moment) {
        let stopped_before = self.gate.running().stopped_for_memory;
        for id in self.gate.expire(now) {
            self.test_ports.remove(&id);
            self.totals.abandoned_setups += 1;
        }
        let connections = self.gate.running().stopped_for_memory - stopped_before;
        if connections > 0 {
            warn!(connections; "stopping the longest tests, as limits.max_journal_mib is reached");
        }
        for finished in self.datapath.service(now) {
            self.totals.socket_fallbacks += u64::from(finished.fallback.is_some());
            if let Some(id) = self.register.end(finished) {
                self.gate.release(id);
            }
        }
        self.register.record_ended(&mut self.totals);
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

    /// One batch, so that a flood in one queue starves no other.
    fn read_setups(&mut self, source: SetupQueue) {
        let SetupQueue { listener, queue, .. } = source;
        let mut buffers: Buffers = [[0; MAX_PDU_LEN]; BATCH];
        let arrivals = self.listeners[listener].socket.receive(queue, &mut buffers).unwrap_or_default();
        if queue == Queue::Suspect && arrivals.len() < BATCH {
            self.queues.rest(source, clock::now(), &self.listeners, &self.watchlist);
        }
        let standing = if queue == Queue::Suspect { Standing::Suspect } else { Standing::Ordinary };
        let clock = clock::wall_clock();
        for (arrival, buffer) in arrivals.into_iter().zip(&buffers) {
            let Some(arrival) = arrival.filter(|arrival| arrival.unicast) else {
                self.totals.control_drops[Reject::Foreign as usize] += 1;
                continue;
            };
            if let Some(guard) = &self.guard {
                guard.protect((arrival.to.ip(), self.listeners[listener].address.port()).into());
            }
            let now = clock::now();
            let request = Request { datagram: &buffer[..arrival.len], from: arrival.from, now, clock };
            let outcome = self.gate.vet(request, standing);
            if let Outcome::Dropped { reject, .. } = outcome {
                self.listeners[listener].suspects.note_failure(now, arrival.from, reject);
            }
            match self.sort(outcome, arrival.from) {
                Ok(vetted) => self.answer_or_wait(Unanswered { vetted, listener, arrival }, now),
                Err(Some(reply)) => _ = self.listeners[listener].socket.reply(&arrival, &reply),
                Err(None) => {}
            }
        }
    }

    fn answer_waiting(&mut self, now: Moment) {
        if now >= self.next_look_at_waiting {
            self.next_look_at_waiting = now + WAITING_PERIOD;
            std::mem::take(&mut self.waiting).into_iter().for_each(|setup| self.answer_or_wait(setup, now));
        }
    }

    fn answer_or_wait(&mut self, setup: Unanswered, now: Moment) {
        if self.waiting.len() < MAX_WAITING && self.gate.should_wait(&setup.vetted, now) {
            return self.waiting.push(setup);
        }
        let Unanswered { vetted, listener, arrival } = setup;
        let mut opened = None;
        let outcome = self.gate.answer(vetted, now, clock::wall_clock(), |id| {
            let open = || test_ports::open(arrival.to, self.port_range.as_ref(), self.hop_limit);
            let socket = open().ok().or_else(|| {
                self.datapath.free_ports(Moment::NEVER);
                open().ok()
            })?;
            self.watchlist.add(&socket, id.0).ok()?;
            Some(opened.insert(socket).local_addr().ok()?.port())
        });
        self.totals.setups.count(&outcome);
        match (self.sort(outcome, arrival.from), opened) {
            (Ok(admitted), Some(socket)) => {
                // First, or the client's answer could reach a firewall before this has opened it.
                if let Some(null) = admitted.null {
                    let _ = socket.send_to(&null, arrival.from);
                }
                let _ = self.listeners[listener].socket.reply(&arrival, &admitted.response);
                self.test_ports.insert(
                    admitted.id,
                    TestPort { socket: Arc::new(socket), ingress: arrival.interface, answered: clock::now() },
                );
            }
            (Err(Some(reply)), _) => _ = self.listeners[listener].socket.reply(&arrival, &reply),
            _ => {}
        }
    }

    fn read_activations(&mut self, id: ConnectionId) {
        let Some(port) = self.test_ports.get(&id).cloned() else { return };
        let socket = &port.socket;
        let mut buffer = [0; MAX_PDU_LEN];
        for _ in 0..BATCH {
            let Ok((len, from)) = socket.recv_from(&mut buffer) else { break };
            let request =
                Request { datagram: &buffer[..len], from, now: clock::now(), clock: clock::wall_clock() };
            let outcome = self.gate.on_activation(id, request, || udp::connect(socket, from).ok());
            self.totals.activations.count(&outcome);
            let settled = !matches!(outcome, Outcome::Dropped { .. });
            if settled {
                self.watchlist.remove(socket);
                self.test_ports.remove(&id);
            }
            match self.sort(outcome, from) {
                Ok(grant) => self.launch(id, grant, &port),
                Err(Some(reply)) => _ = socket.send_to(&reply, from),
                Err(None) => {}
            }
            if settled {
                break;
            }
        }
    }

    fn launch(&mut self, id: ConnectionId, mut grant: Grant, port: &TestPort) {
        let socket = &port.socket;
        if let Some(tracer) = self.tracer.as_ref().filter(|_| !grant.terms.sends_load())
            && let (Ok(local), Ok(remote)) = (socket.local_addr(), socket.peer_addr())
            && let Some(trace) = tracer(grant.membership, local, remote)
        {
            grant.trace_to(clock::now(), trace);
        }
        let Grant { response, terms, membership, key_id, journal, session } = grant;
        let mut spec = FlowSpec::new(&terms, Some(port.ingress));
        spec.round_trip = Some(clock::now().since(port.answered));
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
        self.totals.legacy_connections += u64::from(terms.envelope.dialect.is_legacy());
        let key = key_id.and_then(|id| self.gate.policy.keys.get(id));
        let id_and_name = key_id.map(|id| (id, key.and_then(|key| key.name.clone())));
        let entry = Entry {
            connection: Running::new(id, &terms, membership, id_and_name, &carriage, journal),
            test: self.gate.running().get(id).map_or(id, |connection| connection.test),
        };
        self.register.add(carriage.token, entry, label_of(key), membership.count.into());
    }
}
