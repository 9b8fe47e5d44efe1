//! What workers and the control thread share. All of it is lock-free and allocated at start.
//!
//! A flow is parked in its slot until a worker adopts it. A receiver of load is adopted by the worker
//! that gets its first packet, because only the NIC knows which queue its hash picks. A packet that
//! reaches any other worker is forwarded to the owner.

use std::io;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicU64};

use crossbeam_queue::ArrayQueue;
use crossbeam_utils::atomic::AtomicCell;

use super::StampSource;
use super::counters::{Counter, WorkerCounters};
use super::flow::{Flow, FrameRoute};
use super::nic_time::NicTime;
use super::queue::PORTS;
use super::token::Token;
use crate::sys::wait::Bell;
use crate::units::Moment;
use crate::wire::fields::MAX_PDU_LEN;

pub const SLOTS: usize = 1 << 16;
const UNCLAIMED: u16 = u16::MAX;
const COMMANDS: usize = 256;
const FORWARDED: usize = 2048;

#[derive(Clone, Copy, Debug)]
pub enum Command {
    Adopt(Token),
    /// Without a route, the flow is sent through its socket.
    Reroute(Token, Option<FrameRoute>),
    /// The flow's route now takes packets of this size at most.
    Mtu(Token, u32),
    NicClock(u8, Option<NicTime>),
    /// Take the queues that are arriving.
    Install,
    /// Give back this port's queues.
    Withdraw(u8),
}

/// What a worker knows of a frame that XDP steered, apart from its payload.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub token: Token,
    pub number: u32,
    pub len: u32,
    pub arrived: Moment,
    pub source: StampSource,
    pub tos: u8,
}

pub struct Forwarded {
    pub arrival: Arrival,
    /// The start of the payload, which holds every header.
    pub head: [u8; MAX_PDU_LEN],
}

pub struct Mailbox {
    pub commands: ArrayQueue<Command>,
    pub forwarded: ArrayQueue<Forwarded>,
    pub bell: Bell,
    pub counters: WorkerCounters,
}

#[derive(Default)]
struct Slot {
    /// The token's generation, then the owner's index.
    owner: AtomicU32,
    home: AtomicU16,
    /// A bit for each port that can send the flow.
    egress: AtomicU64,
    parked: AtomicCell<Option<Box<Flow>>>,
}

/// Where a new flow is to run.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    /// The worker that takes it unless another claims it.
    pub home: u16,
    /// Workers of these ports may claim it.
    pub claimable_by: u64,
}

pub struct Exchange {
    slots: Box<[Slot]>,
    pub mailboxes: Box<[Mailbox]>,
    /// Flows go back to be freed, as workers do not touch the allocator. There is room for all.
    pub finished: ArrayQueue<Box<Flow>>,
    pub finished_bell: Bell,
    /// What each port's NIC has dropped while flows ran, of whichever flow.
    pub port_drops: [Counter; PORTS],
    pub shutting_down: AtomicBool,
}

fn pack(token: Token, owner: u16) -> u32 {
    u32::from(token.generation()) << 16 | u32::from(owner)
}

impl Exchange {
    pub fn new(workers: usize) -> io::Result<Self> {
        let mailbox = |_| {
            let commands = ArrayQueue::new(COMMANDS);
            let forwarded = ArrayQueue::new(FORWARDED);
            Ok(Mailbox { commands, forwarded, bell: Bell::new()?, counters: WorkerCounters::default() })
        };
        Ok(Self {
            slots: (0..SLOTS).map(|_| Slot::default()).collect(),
            mailboxes: (0..workers).map(mailbox).collect::<io::Result<_>>()?,
            finished: ArrayQueue::new(SLOTS),
            finished_bell: Bell::new()?,
            port_drops: std::array::from_fn(|_| Counter::default()),
            shutting_down: AtomicBool::new(false),
        })
    }

    pub fn park(&self, flow: Box<Flow>, placement: Placement) {
        let slot = &self.slots[flow.token.slot()];
        let unclaimed = pack(flow.token, UNCLAIMED);
        slot.home.store(placement.home, Relaxed);
        slot.egress.store(placement.claimable_by, Relaxed);
        slot.parked.store(Some(flow));
        slot.owner.store(unclaimed, Release);
    }

    /// The flow's owner, which is settled now if it was not. `None` for a flow that has ended.
    /// `claimant` is a worker that has a packet of the flow, and the bits of the ports that it can send on.
    pub fn owner(&self, token: Token, claimant: Option<(u16, u64)>) -> Option<u16> {
        let slot = &self.slots[token.slot()];
        let unclaimed = pack(token, UNCLAIMED);
        let mut packed = slot.owner.load(Acquire);
        if packed == unclaimed {
            let claimant = claimant.filter(|(_, ports)| slot.egress.load(Relaxed) & ports != 0);
            let claim = pack(token, claimant.map_or_else(|| slot.home.load(Relaxed), |(worker, _)| worker));
            packed = slot
                .owner
                .compare_exchange(unclaimed, claim, AcqRel, Acquire)
                .map_or_else(|theirs| theirs, |_| claim);
        }
        (packed != 0 && packed >> 16 == u32::from(token.generation())).then_some(packed as u16)
    }

    pub fn unpark(&self, token: Token) -> Option<Box<Flow>> {
        self.slots[token.slot()].parked.take()
    }

    pub fn finish(&self, flow: Box<Flow>) {
        self.slots[flow.token.slot()].owner.store(0, Release);
        let _ = self.finished.push(flow);
        self.finished_bell.ring();
    }

    /// Says whether the worker's mailbox had room.
    pub fn offer(&self, worker: u16, command: Command) -> bool {
        let mailbox = &self.mailboxes[usize::from(worker)];
        let taken = mailbox.commands.push(command).is_ok();
        mailbox.bell.ring();
        taken
    }

    /// For a thread that may wait.
    pub fn command(&self, worker: u16, command: Command) {
        while !self.offer(worker, command) && !self.shutting_down.load(Relaxed) {
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}
