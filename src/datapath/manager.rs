//! The control thread's side of the data path: it starts workers, gives them flows, and takes them back.

use std::collections::{HashMap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use strum::VariantArray;

use super::ports::trust::Evidence;
use super::ports::{Keeper, KeeperThread, PortsState, Request};
use super::routing::Routing;
use super::summary::{Health, Summary, Usage};
use super::topology::Egress;
use super::worker::counters::{Counter, WorkerCounters};
use super::worker::exchange::{Command, Exchange, Placement, SLOTS};
use super::worker::flow::{Flow, XdpFault};
use super::worker::socket_link::SocketLink;
use super::worker::split::SplitWatch;
use super::worker::{Checksums, Token, Worker};
use super::{Carrier, FlowSpec, Settings, StampSource};
use crate::session::Session;
use crate::sys::netlink::Netlink;
use crate::sys::steering::SharedMaps;
use crate::sys::{clock, cpu, process, udp};
use crate::units::{MILLI, Moment, Nanos};
use crate::wire::frame::IpFlow;

/// An ended flow keeps its port and map entry this long, so that its stragglers draw no ICMP errors.
const LINGER: Nanos = 250 * MILLI;
/// A receiver that no packet has brought to a worker goes to its home after this long.
const CLAIM_WAIT: Nanos = 200 * MILLI;

#[derive(Clone, Debug)]
pub struct Carriage {
    pub token: Token,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub carrier: Carrier,
    /// Why the flow runs on a socket although XDP is in use.
    pub fallback: Option<String>,
    pub sampled_checksums: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Finished {
    pub token: Token,
    /// `None` if nothing arrived.
    pub stamps: Option<StampSource>,
    /// Why a flow that began on XDP went on through its socket.
    pub fallback: Option<&'static str>,
}

/// What becomes of the process's capabilities once the ports are attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capabilities {
    Keep,
    /// But in the thread that keeps the ports, which needs them to follow a change.
    Drop,
}

struct Entry {
    /// Holds the port, also while XDP takes its packets.
    _socket: Arc<UdpSocket>,
    /// Set while XDP steers it.
    steered: Option<IpFlow>,
    home: u16,
    sends_load: bool,
}

impl Entry {
    /// Whether any worker may claim it.
    fn is_floating(&self) -> bool {
        self.steered.is_some() && !self.sends_load
    }
}

pub struct Datapath {
    exchange: Arc<Exchange>,
    threads: Vec<JoinHandle<()>>,
    keeper: KeeperThread,
    maps: Option<Arc<SharedMaps>>,
    /// `None` if XDP is not to be had at all.
    routing: Option<Routing>,
    netlink: Option<Netlink>,
    hop_limit: u8,
    checksums: Checksums,
    last_xdp_stamps: Option<StampSource>,
    xdp_faults: [u64; XdpFault::VARIANTS.len()],
    /// For each worker, the flows that have their home there.
    homes: Vec<usize>,
    /// For each worker, what its mailbox had no room for. The control thread never waits for a worker.
    unsent_commands: Vec<VecDeque<Command>>,
    entries: HashMap<Token, Entry>,
    /// Oldest first, so that a slot rests as long as it can.
    free: VecDeque<Token>,
    unclaimed: VecDeque<(Moment, Token)>,
    lingering: VecDeque<(Moment, Token)>,
}

impl Datapath {
    /// `bound` runs once the ports are attached, and before any thread is started.
    pub fn start(settings: &Settings, bound: impl FnOnce() -> Result<Capabilities>) -> Result<Self> {
        let keeper = Keeper::open(clock::now(), settings)?;
        let maps = keeper.maps.clone();
        let routing = maps.as_deref().map(Routing::open).transpose()?;
        let exchange = keeper.workers.exchange.clone();
        let posts = keeper.workers.posts.clone();
        let confine = bound()? == Capabilities::Drop;
        let mut datapath = Self {
            exchange,
            threads: Vec::new(),
            keeper: KeeperThread::start(keeper, confine)
                .context("cannot start the thread that keeps the ports")?,
            maps,
            routing,
            netlink: Netlink::open().ok(),
            hop_limit: settings.hop_limit,
            checksums: settings.checksums,
            last_xdp_stamps: None,
            xdp_faults: Default::default(),
            homes: vec![0; posts.len()],
            unsent_commands: vec![VecDeque::new(); posts.len()],
            entries: HashMap::new(),
            free: (0..SLOTS).map(|slot| Token::first_of(slot as u16)).collect(),
            unclaimed: VecDeque::new(),
            lingering: VecDeque::new(),
        };
        if confine {
            process::drop_capabilities().context("cannot drop our capabilities")?;
        }
        for (index, post) in (0..).zip(posts) {
            let worker = Worker::new(
                clock::now(),
                datapath.exchange.clone(),
                index,
                post.handover,
                settings.checksums,
            )?;
            let busy_poll = settings.busy_poll;
            let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                if let Some(Err(error)) = post.cpu.map(|cpu| cpu::pin_thread(&[cpu])) {
                    log::warn!(worker = index, error:%; "cannot pin a worker; see datapath.cpus");
                }
                worker.run(busy_poll);
            });
            datapath.threads.push(thread.context("cannot start a worker")?);
        }
        cpu::yield_to_workers();
        Ok(datapath)
    }

    /// The XDP program's maps, unless XDP is not to be had at all.
    pub fn maps(&self) -> Option<&SharedMaps> {
        self.maps.as_deref()
    }

    pub fn summary(&self) -> Summary {
        let ports = self.keeper.state();
        let attached = || ports.attached(u64::MAX);
        let carrier = attached().map(|port| port.carrier).min();
        let offered = attached().map(|port| port.stamps).min();
        Summary {
            carrier: carrier.unwrap_or(Carrier::Socket),
            // A NIC may have a clock and a driver that does not pass its stamps to XDP.
            stamps: offered.and(self.last_xdp_stamps).or(offered).unwrap_or(StampSource::Kernel),
            xdp_mode: attached().map(|port| port.mode).max(),
            fallback: ports.fallback.clone(),
            sampled_checksums: carrier.is_some() && self.checksums == Checksums::Sampled,
        }
    }

    pub fn health(&self) -> Health {
        let ports = self.keeper.state();
        Health {
            failure: ports.failure.clone(),
            degraded: ports.degraded,
            xdp_faults: XdpFault::VARIANTS.iter().copied().zip(self.xdp_faults).collect(),
            nic_drops: self.exchange.port_drops.iter().map(Counter::get).sum(),
        }
    }

    /// Takes XDP off the ports for a while, so that they can be changed. Flows go on through their sockets.
    pub fn release_ports(&self) {
        self.keeper.ask(Request::Release);
    }

    pub fn counters(&self) -> impl Iterator<Item = &WorkerCounters> {
        self.exchange.mailboxes.iter().map(|mailbox| &mailbox.counters)
    }

    pub fn usage(&self) -> Usage {
        Usage {
            flows: self.entries.len(),
            map_entries: self.routing.as_ref().map_or(0, Routing::map_entries),
            frames_in_flight: self.counters().map(|counters| counters.frames_in_flight.get()).sum(),
        }
    }

    /// Readable when `service` has a finished flow to give.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.exchange.finished_bell.as_fd()
    }

    /// Readies a flow on a connected socket. It receives from now on, and sends once it is launched.
    pub fn add(
        &mut self,
        socket: Arc<UdpSocket>,
        session: Box<dyn Session>,
        spec: FlowSpec,
    ) -> Result<Carriage> {
        let ip = IpFlow {
            local: socket.local_addr()?,
            remote: socket.peer_addr()?,
            tos: spec.tos,
            hop_limit: self.hop_limit,
        };
        let token = *self.free.front().context("the data path has no slot left")?;
        udp::prepare_for_load(&socket, spec.tos).context("cannot prepare the test socket")?;
        self.free.pop_front();
        let ports = self.keeper.state();
        let admitted = self.routing.as_mut().map(|routing| routing.admit(token, &socket, ip, &spec, &ports));
        // What came before has no stamp, and may be from anyone.
        udp::discard_queued(&socket);
        let (route, carrier, fallback) = match admitted {
            Some(Ok((route, carrier))) => (Some(route), carrier, None),
            refused => (None, Carrier::Socket, refused.and_then(Result::err)),
        };

        let mut flow = Flow::new(token, session, route);
        flow.socket = Some(SocketLink::new(socket.clone(), route.is_none()));
        flow.ingress = self.ingress_of(&ip, &spec, &ports).unwrap_or(flow.ingress);
        flow.split_watch =
            route.and(self.routing.as_ref()).map(|routing| SplitWatch::new(routing.switch(token)));
        flow.answer_due = spec.answer_due(clock::now());
        let egress = route.map_or(0, |route| route.egress);
        let home = self.least_busy(&ports, egress);
        let entry = Entry { _socket: socket, steered: route.map(|_| ip), home, sends_load: spec.sends_load };
        self.homes[usize::from(home)] += 1;
        self.exchange
            .park(flow, Placement { home, claimable_by: if entry.is_floating() { egress } else { 0 } });
        self.entries.insert(token, entry);
        self.keeper.set_flows_run(true);
        let sampled_checksums = route.is_some() && self.checksums == Checksums::Sampled;
        Ok(Carriage { token, local: ip.local, remote: ip.remote, carrier, fallback, sampled_checksums })
    }

    /// The bits of the ports on which a flow arrives. Unless that is known, they are those on which it leaves.
    fn ingress_of(&self, ip: &IpFlow, spec: &FlowSpec, ports: &PortsState) -> Option<u64> {
        let device = spec.ingress.or_else(|| Some(self.netlink.as_ref()?.next_hop(ip).ok()?.device))?;
        Some(ports.bits_of(Egress::of(&ports.devices, device).ok()?.active_ports().map(|port| port.index)))
    }

    /// Of the ports in `egress` the one with the fewest flows, so that a bond's members share them, and there
    /// the worker with the fewest. Without a port, any worker will do.
    fn least_busy(&self, ports: &PortsState, egress: u64) -> u16 {
        let flows = |worker: &u16| self.homes[usize::from(*worker)];
        let port = ports.attached(egress).min_by_key(|port| port.senders.iter().map(flows).sum::<usize>());
        let on_port = port.and_then(|port| port.senders.iter().copied().min_by_key(flows));
        on_port.or_else(|| (0..self.homes.len() as u16).min_by_key(flows)).unwrap_or_default()
    }

    pub fn launch(&mut self, token: Token) {
        if self.entries.get(&token).is_some_and(Entry::is_floating) {
            self.unclaimed.push_back((clock::now() + CLAIM_WAIT, token));
        } else {
            self.tell_owner(token, Command::Adopt(token));
        }
    }

    fn tell_owner(&mut self, token: Token, command: Command) {
        let Some(owner) = self.exchange.owner(token, None) else { return };
        let unsent = &mut self.unsent_commands[usize::from(owner)];
        if !unsent.is_empty() || !self.exchange.offer(owner, command) {
            unsent.push_back(command);
        }
    }

    /// When `service` must run next.
    pub fn deadline(&self) -> Moment {
        if self.unsent_commands.iter().any(|unsent| !unsent.is_empty()) {
            return clock::now() + MILLI;
        }
        let waits = [&self.unclaimed, &self.lingering]
            .into_iter()
            .filter_map(|queue| queue.front().map(|(at, _)| *at));
        waits.fold(self.routing.as_ref().map_or(Moment::NEVER, Routing::deadline), Moment::min)
    }

    /// Does the chores that are due, and names the flows that have ended.
    pub fn service(&mut self, now: Moment) -> Vec<Finished> {
        for (worker, unsent) in (0..).zip(&mut self.unsent_commands) {
            while unsent.pop_front_if(|command| self.exchange.offer(worker, *command)).is_some() {}
        }
        while let Some((_, token)) = self.unclaimed.pop_front_if(|(at, _)| *at <= now) {
            self.tell_owner(token, Command::Adopt(token));
        }
        self.free_ports(now);
        let changes = self.routing.as_mut().map(|routing| routing.changes(now, &self.keeper.state()));
        for (token, command) in changes.into_iter().flatten() {
            self.tell_owner(token, command);
        }

        self.exchange.finished_bell.silence();
        let mut finished = Vec::new();
        while let Some(flow) = self.exchange.finished.pop() {
            self.lingering.push_back((now + LINGER, flow.token));
            finished.push(self.account_for(&flow));
        }
        finished
    }

    fn account_for(&mut self, flow: &Flow) -> Finished {
        let stamps = flow.inlet.stamp_source();
        let mut finished = Finished { token: flow.token, stamps, fallback: None };
        let Some(entry) = self.entries.get(&flow.token) else { return finished };
        self.homes[usize::from(entry.home)] -= 1;
        if entry.steered.is_some() {
            let fault = flow.xdp_fault();
            self.keeper.ask(Request::Weigh(flow.ingress, Evidence { sends_load: entry.sends_load, fault }));
            match fault {
                Some(fault) => self.xdp_faults[fault as usize] += 1,
                None => self.last_xdp_stamps = stamps,
            }
            finished.fallback = match fault {
                Some(XdpFault::Silent) => None,
                Some(fault) => Some(fault.explanation()),
                None if flow.split_watch.as_ref().is_some_and(SplitWatch::is_split) => {
                    Some("XDP passes some of its packets, such as fragments")
                }
                None => flow.ran_without_queue().then_some("its port or its route changed while it ran"),
            };
        }
        finished
    }

    /// Frees the port, map entry and slot of each ended flow that would linger no later than `until`.
    pub fn free_ports(&mut self, until: Moment) {
        while let Some((_, token)) = self.lingering.pop_front_if(|(at, _)| *at <= until) {
            let steered = self.entries.remove(&token).and_then(|entry| entry.steered);
            if let (Some(ip), Some(routing)) = (steered, &mut self.routing) {
                routing.release(token, &ip);
            }
            self.keeper.set_flows_run(!self.entries.is_empty());
            self.free.push_back(token.successor());
        }
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        self.exchange.shutting_down.store(true, Relaxed);
        self.exchange.mailboxes.iter().for_each(|mailbox| mailbox.bell.ring());
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
