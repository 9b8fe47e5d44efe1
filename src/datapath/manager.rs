//! The control thread's side of the data path: it starts workers, gives them flows, and takes them back.

use std::collections::{HashMap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use anyhow::{Context, Result};

use super::ports::{Ports, Summary};
use super::worker::Worker;
use super::worker::counters::WorkerCounters;
use super::worker::exchange::{Command, Exchange, Placement, SLOTS};
use super::worker::flow::{Flow, Link, SocketLink, Token};
use super::{Carrier, FlowSpec, Settings, StampSource};
use crate::session::Session;
use crate::sys::{clock, cpu, udp};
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
}

#[derive(Clone, Copy, Debug)]
pub struct Finished {
    pub token: Token,
    /// `None` if nothing arrived.
    pub stamps: Option<StampSource>,
}

/// What the data path holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub flows: usize,
    pub map_entries: usize,
    pub frames_in_flight: u64,
}

struct Entry {
    /// Holds the port, also while XDP takes its packets.
    _socket: Arc<UdpSocket>,
    /// Set while XDP steers it.
    steered: Option<IpFlow>,
    home: u16,
    /// Whether any worker may claim it.
    floating: bool,
}

pub struct Datapath {
    exchange: Arc<Exchange>,
    threads: Vec<JoinHandle<()>>,
    ports: Ports,
    hop_limit: u8,
    last_xdp_stamps: Option<StampSource>,
    /// For each worker: its interface's bit, and the flows that have their home there.
    homes: Vec<(u64, usize)>,
    entries: HashMap<Token, Entry>,
    /// Oldest first, so that a slot rests as long as it can.
    free: VecDeque<Token>,
    unclaimed: VecDeque<(Moment, Token)>,
    lingering: VecDeque<(Moment, Token)>,
}

impl Datapath {
    /// `bound` runs once nothing needs privileges any more, and before any thread is started.
    pub fn start(settings: &Settings, bound: impl FnOnce() -> Result<()>) -> Result<Self> {
        let (ports, plans) = Ports::open(settings)?;
        bound()?;
        let mut datapath = Self {
            exchange: Arc::new(Exchange::new(plans.len())?),
            threads: Vec::new(),
            ports,
            hop_limit: settings.hop_limit,
            last_xdp_stamps: None,
            homes: plans.iter().map(|(bit, _)| (*bit, 0)).collect(),
            entries: HashMap::new(),
            free: (0..SLOTS).map(|slot| Token::first_of(slot as u16)).collect(),
            unclaimed: VecDeque::new(),
            lingering: VecDeque::new(),
        };
        for (index, (bit, plan)) in plans.into_iter().enumerate() {
            let worker =
                Worker::new(clock::now(), datapath.exchange.clone(), index as u16, bit, plan.sockets)?;
            let busy_poll = settings.busy_poll;
            let thread = std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
                if let Some(Err(error)) = plan.cpu.map(|cpu| cpu::pin_thread(&[cpu])) {
                    log::warn!(worker = index, error:%; "cannot pin a worker; see datapath.cpus");
                }
                worker.run(busy_poll);
            });
            datapath.threads.push(thread.context("cannot start a worker")?);
        }
        cpu::yield_to_workers();
        Ok(datapath)
    }

    pub fn summary(&self) -> Summary {
        let offered = self.ports.summary();
        // A NIC may have a clock and a driver that does not pass its stamps to XDP.
        Summary { stamps: self.last_xdp_stamps.unwrap_or(offered.stamps), ..offered }
    }

    pub fn counters(&self) -> impl Iterator<Item = &WorkerCounters> {
        self.exchange.mailboxes.iter().map(|mailbox| &mailbox.counters)
    }

    pub fn usage(&self) -> Usage {
        let frames_in_flight = self.counters().map(|counters| counters.frames_in_flight.get()).sum();
        Usage { flows: self.entries.len(), map_entries: self.ports.map_entries(), frames_in_flight }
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
        let (link, egress, carrier, fallback) = match self.ports.route(token, ip, &spec) {
            Ok(route) => (Link::Frames(route.template), route.egress, route.carrier, None),
            Err(fallback) => {
                udp::prepare_for_load(&socket, spec.tos).context("cannot prepare the test socket")?;
                // What came before has no stamp, and may be from anyone.
                udp::discard_queued(&socket);
                (Link::Socket(SocketLink::new(socket.clone())), u64::MAX, Carrier::Socket, fallback)
            }
        };
        let on_xdp = carrier != Carrier::Socket;
        let home =
            self.least_busy(|bit| !on_xdp || bit & egress != 0).context("no worker can carry the flow")?;
        self.homes[home].1 += 1;
        self.free.pop_front();
        let home = home as u16;
        let floating = on_xdp && !spec.sends_load;
        self.exchange.park(
            Flow::new(token, session, link),
            Placement { home, claimable_by: if floating { egress } else { 0 } },
        );
        self.entries.insert(token, Entry { _socket: socket, steered: on_xdp.then_some(ip), home, floating });
        Ok(Carriage { token, local: ip.local, remote: ip.remote, carrier, fallback })
    }

    /// Of the ports that are `eligible` the one with the fewest flows, so that a bond's members share them,
    /// and there the worker with the fewest.
    fn least_busy(&self, eligible: impl Fn(u64) -> bool) -> Option<usize> {
        let on_port =
            |port| self.homes.iter().filter(|(bit, _)| *bit == port).map(|(_, flows)| flows).sum::<usize>();
        let workers = self.homes.iter().enumerate().filter(|(_, (bit, _))| eligible(*bit));
        workers.min_by_key(|(_, (bit, flows))| (on_port(*bit), *flows)).map(|(worker, _)| worker)
    }

    pub fn launch(&mut self, token: Token) {
        if self.entries.get(&token).is_some_and(|entry| entry.floating) {
            self.unclaimed.push_back((clock::now() + CLAIM_WAIT, token));
        } else {
            self.tell_owner(token, Command::Adopt(token));
        }
    }

    fn tell_owner(&self, token: Token, command: Command) {
        if let Some(owner) = self.exchange.owner(token, None) {
            self.exchange.command(owner, command);
        }
    }

    /// When `service` must run next.
    pub fn deadline(&self) -> Moment {
        let waits = [&self.unclaimed, &self.lingering]
            .into_iter()
            .filter_map(|queue| queue.front().map(|(at, _)| *at));
        waits.fold(self.ports.deadline(), Moment::min)
    }

    /// Does the chores that are due, and names the flows that have ended.
    pub fn service(&mut self, now: Moment) -> Vec<Finished> {
        while let Some((_, token)) = self.unclaimed.pop_front_if(|(at, _)| *at <= now) {
            self.tell_owner(token, Command::Adopt(token));
        }
        self.free_ports(now);
        for (token, template) in self.ports.changed_headers(now) {
            self.tell_owner(token, Command::Reroute(token, template));
        }
        for (bit, map) in self.ports.refit_clocks(now) {
            let workers = self.homes.iter().enumerate().filter(|(_, (theirs, _))| *theirs == bit);
            workers.for_each(|(worker, _)| self.exchange.command(worker as u16, Command::NicClock(map)));
        }

        self.exchange.finished_bell.silence();
        let mut finished = Vec::new();
        while let Some(flow) = self.exchange.finished.pop() {
            if let Some(entry) = self.entries.get(&flow.token) {
                self.homes[usize::from(entry.home)].1 -= 1;
                self.last_xdp_stamps = entry.steered.and(flow.inlet.stamp_source()).or(self.last_xdp_stamps);
            }
            self.lingering.push_back((now + LINGER, flow.token));
            finished.push(Finished { token: flow.token, stamps: flow.inlet.stamp_source() });
        }
        finished
    }

    /// Frees the port, map entry and slot of each ended flow that would linger no later than `until`.
    pub fn free_ports(&mut self, until: Moment) {
        while let Some((_, token)) = self.lingering.pop_front_if(|(at, _)| *at <= until) {
            if let Some(ip) = self.entries.remove(&token).and_then(|entry| entry.steered) {
                self.ports.release(token, &ip);
            }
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
