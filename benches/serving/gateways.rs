//! Thousands of clients in one process, on the real handshake and sessions. No request is sent twice.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;

use udpstx::internals::control::handshake::{Agreement, Handshake, Progress, Proposal};
use udpstx::internals::control::keys::Key;
use udpstx::internals::datapath::worker::Token;
use udpstx::internals::datapath::{Capabilities, Datapath, FlowSpec, Settings};
use udpstx::internals::session::ending::Ending;
use udpstx::internals::session::journal::Journal;
use udpstx::internals::session::lifecycle::GIVE_UP_AFTER;
use udpstx::internals::session::params::{Direction, TestParams, Workload};
use udpstx::internals::session::timeline::Timeline;
use udpstx::internals::session::{Datagram, Now, Outlet, Session, Wake};
use udpstx::internals::sys::wait::Watchlist;
use udpstx::internals::sys::{clock, udp};
use udpstx::internals::units::{MILLI, Moment, Nanos, Rate};
use udpstx::internals::wire::Reject;
use udpstx::internals::wire::fields::MAX_PDU_LEN;
use udpstx::internals::wire::frame::{Route, ip_overhead};
use udpstx::internals::wire::key::Secret;
use udpstx::internals::wire::setup::Membership;

use crate::support::SECRET;
use crate::support::lab::SERVER;

#[derive(Clone)]
pub struct Plan {
    pub proposal: Proposal,
    pub membership: Membership,
    pub server: IpAddr,
    /// `None` lets the kernel choose.
    pub source: Option<IpAddr>,
    /// The client dies without a word this long after its activation.
    pub lifetime: Option<Nanos>,
}

impl Plan {
    /// The least rate that there is, with as few Status PDUs as there can be.
    pub fn slow(number: u64, direction: Direction, duration_s: u16) -> Self {
        let workload = Workload::Exact(Rate(100_000));
        let params = TestParams { direction, workload, duration_s, trial_ms: 250, ..TestParams::default() };
        let key = Key::new(0, Secret::new(SECRET.as_bytes()).unwrap());
        Self {
            proposal: Proposal { key: Some(key), params, ..Proposal::default() },
            membership: Membership { index: 0, count: 1, ident: number as u16 },
            server: SERVER.parse().unwrap(),
            source: None,
            lifetime: None,
        }
    }
}

struct Mortal {
    session: Box<dyn Session>,
    dies: Moment,
}

impl Session for Mortal {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        self.session.receive(datagram)
    }

    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment> {
        (now.time < self.dies).then(|| self.session.poll(now, outlet)).flatten()
    }
}

struct Attempt {
    socket: UdpSocket,
    handshake: Handshake,
    plan: Plan,
    began: Moment,
}

/// Of connections.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub begun: u64,
    pub started: u64,
    pub completed: u64,
    pub killed: u64,
    /// How long each handshake took.
    pub handshakes: Vec<Nanos>,
}

pub struct Gateways {
    datapath: Datapath,
    watchlist: Watchlist,
    /// The oldest first.
    attempts: BTreeMap<u64, Attempt>,
    running: HashMap<Token, Arc<Journal>>,
    pub tally: Tally,
}

impl Gateways {
    /// They live in the calling thread's namespace, and use XDP on the `interfaces`.
    pub fn new(interfaces: &[&str]) -> Self {
        let interfaces = interfaces.iter().map(|&name| name.to_owned()).collect();
        let settings = Settings { interfaces, workers: Some(1), ring_size: 16_384, ..Settings::default() };
        Self {
            // On a thread of its own, since starting lowers the caller's priority.
            datapath: std::thread::scope(|scope| {
                scope.spawn(|| Datapath::start(&settings, || Ok(Capabilities::Keep)).unwrap()).join().unwrap()
            }),
            watchlist: Watchlist::new().unwrap(),
            attempts: BTreeMap::new(),
            running: HashMap::new(),
            tally: Tally::default(),
        }
    }

    pub fn begin(&mut self, plan: Plan) {
        self.tally.begun += 1;
        let any: IpAddr = if plan.server.is_ipv4() { [0u8; 4].into() } else { [0u8; 16].into() };
        let socket = udp::bind((plan.source.unwrap_or(any), 0).into(), 64).unwrap();
        let route = Route { mtu: 1500, ip_overhead: ip_overhead(plan.server) };
        let began = clock::now();
        let (handshake, setup) =
            Handshake::begin(began, clock::wall_clock(), plan.proposal.clone(), plan.membership, route);
        if socket.send_to(&setup, (plan.server, 24601)).is_ok() {
            self.watchlist.add(&socket, self.tally.begun).unwrap();
            self.attempts.insert(self.tally.begun, Attempt { socket, handshake, plan, began });
        }
    }

    /// Begins `count` plans evenly over `span`.
    pub fn begin_evenly(&mut self, count: u64, span: Nanos, mut plans: impl FnMut(u64) -> Vec<Plan>) {
        let began = clock::now();
        for number in 0..count {
            while clock::now() < began + span * number / count {
                self.turn();
            }
            plans(number).into_iter().for_each(|plan| self.begin(plan));
        }
    }

    pub fn run_for(&mut self, span: Nanos) {
        let end = clock::now() + span;
        while clock::now() < end {
            self.turn();
        }
    }

    pub fn finish_handshakes(&mut self) {
        while !self.attempts.is_empty() {
            self.turn();
        }
    }

    pub fn finish(&mut self) {
        while !self.attempts.is_empty() || !self.running.is_empty() {
            self.turn();
        }
    }

    fn turn(&mut self) {
        let readable: Vec<u64> = self.watchlist.wait(MILLI).collect();
        readable.into_iter().for_each(|key| self.read(key));
        let now = clock::now();
        while self.attempts.first_key_value().is_some_and(|(_, attempt)| attempt.began + GIVE_UP_AFTER <= now)
        {
            self.attempts.pop_first();
        }
        for finished in self.datapath.service(now) {
            let journal = self.running.remove(&finished.token).unwrap();
            let ending = journal.conclusion().map(|conclusion| conclusion.ending);
            self.tally.completed += u64::from(ending == Some(Ending::Completed));
            self.tally.killed += u64::from(ending.is_none());
        }
    }

    fn read(&mut self, key: u64) {
        let mut buffer = [0; MAX_PDU_LEN];
        while let Some(attempt) = self.attempts.get_mut(&key)
            && let Ok(len) = attempt.socket.recv(&mut buffer)
        {
            match attempt.handshake.receive(clock::now(), &buffer[..len]) {
                Ok(Progress::Waiting) => {}
                Ok(Progress::Activate { port, request }) => {
                    let test_port = SocketAddr::new(attempt.plan.server, port);
                    let _ = attempt.socket.connect(test_port).and_then(|()| attempt.socket.send(&request));
                }
                Ok(Progress::Ready(agreement)) => {
                    let attempt = self.attempts.remove(&key).unwrap();
                    self.launch(attempt, &agreement);
                }
                Err(_) => _ = self.attempts.remove(&key),
            }
        }
    }

    fn launch(&mut self, attempt: Attempt, agreement: &Agreement) {
        let now = clock::now();
        self.watchlist.remove(&attempt.socket);
        self.tally.started += 1;
        self.tally.handshakes.push(now.since(attempt.began));
        let (session, journal) = agreement.start(now, &Timeline::new(1), None);
        let dies = attempt.plan.lifetime.map_or(Moment::NEVER, |lifetime| now + lifetime);
        let spec = FlowSpec::new(&agreement.terms, None);
        let carriage =
            self.datapath.add(Arc::new(attempt.socket), Box::new(Mortal { session, dies }), spec).unwrap();
        self.datapath.launch(carriage.token);
        self.running.insert(carriage.token, journal);
    }
}
