//! Real workers on rings in memory.

use std::sync::{Arc, Mutex};

use udpstx::internals::capacity::search::{RateControl, Steering};
use udpstx::internals::capacity::sender::LoadSender;
use udpstx::internals::datapath::Settings;
use udpstx::internals::datapath::ports::driver::PoolNeeds;
use udpstx::internals::datapath::worker::exchange::{Command, Exchange, Placement};
use udpstx::internals::datapath::worker::flow::{Flow, FrameRoute};
use udpstx::internals::datapath::worker::queue::Queue;
use udpstx::internals::datapath::worker::{Checksums, Pause, Token, Worker};
use udpstx::internals::session::journal::Journal;
use udpstx::internals::session::params::{Terms, TestParams, Workload};
use udpstx::internals::session::rate_table::MtuOptions;
use udpstx::internals::session::{Datagram, Now, Outlet, Session, Wake};
use udpstx::internals::sys::steering::Prefix;
use udpstx::internals::sys::xsk::Abilities;
use udpstx::internals::sys::xsk::memory::{self, Device};
use udpstx::internals::units::{Moment, Rate, SECOND};
use udpstx::internals::wire::frame::{HEAD_LEN, IpFlow, LinkHeader, Template};
use udpstx::internals::wire::{Reject, checksum};

pub const START: Moment = Moment(100 * SECOND);

pub fn template(vlan: Option<u16>) -> Template {
    let flow = IpFlow {
        local: "192.0.2.1:1".parse().unwrap(),
        remote: "192.0.2.2:2".parse().unwrap(),
        tos: 0,
        hop_limit: 9,
    };
    Template::new(&LinkHeader { vlan, ..LinkHeader::default() }, &flow).unwrap()
}

pub fn frame(payload: &[u8]) -> Vec<u8> {
    let mut head = [0; HEAD_LEN];
    template(None).write(&mut head, payload.len(), checksum::sum(payload));
    [&head[..template(None).headers_len()], payload].concat()
}

pub fn terms(mbps: u64) -> Terms {
    Terms::unsigned(
        TestParams { workload: Workload::Exact(Rate::mbps(mbps)), ..TestParams::default() },
        MtuOptions::default(),
    )
}

pub fn sender(terms: Terms) -> Box<dyn Session> {
    let steering = Steering::Server(RateControl::new(START, &terms));
    let journal = Journal::new(&terms.params, true);
    Box::new(LoadSender::new(START, terms, steering, journal))
}

/// Keeps each datagram's length, arrival and count of drops.
#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<Vec<(u32, Moment, u32)>>>);

impl Recorder {
    pub fn take(&self) -> Vec<(u32, Moment, u32)> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl Session for Recorder {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        self.0.lock().unwrap().push((datagram.len, datagram.arrived, datagram.dropped_before));
        Ok(Wake::AsPlanned)
    }

    fn poll(&mut self, now: Now, _outlet: &mut dyn Outlet) -> Option<Moment> {
        (now.time < START + SECOND).then_some(START + SECOND)
    }
}

/// Two workers, each with a queue of its own port.
pub struct Rig {
    pub exchange: Arc<Exchange>,
    pub workers: [Worker<Device>; 2],
}

impl Rig {
    pub fn new(mtu: u32) -> Self {
        Self::with(mtu, Checksums::All, Abilities::default())
    }

    pub fn with(mtu: u32, checksums: Checksums, abilities: Abilities) -> Self {
        let exchange = Arc::new(Exchange::new(2).unwrap());
        let layout = PoolNeeds::new(Settings::default().ring_size, mtu).layout(false);
        let worker = |index: u8| {
            let mut worker =
                Worker::new(START, exchange.clone(), index.into(), Arc::default(), checksums).unwrap();
            worker.install(Queue::new(
                memory::rings(layout, abilities, |device| device).unwrap(),
                index,
                true,
            ));
            worker
        };
        Self { workers: [0, 1].map(worker), exchange }
    }

    /// Leaves the flow to be claimed by the ports in `claimable_by`, or else by worker 0.
    pub fn park(&self, slot: u16, session: Box<dyn Session>, template: Template, claimable_by: u64) -> Token {
        let token = Token::first_of(slot);
        self.exchange.park(
            Flow::new(token, session, Some(FrameRoute { template, egress: claimable_by | 1 })),
            Placement { home: 0, claimable_by },
        );
        token
    }

    pub fn launch(&mut self, slot: u16, session: Box<dyn Session>, template: Template) -> Token {
        let token = self.park(slot, session, template, 0);
        self.exchange.command(self.exchange.owner(token, None).unwrap(), Command::Adopt(token));
        token
    }

    /// A frame as XDP would steer it, in as many pieces as it needs.
    pub fn steer(&mut self, worker: usize, prefix: Prefix, frame: &[u8]) {
        let rings = self.workers[worker].rings(0);
        let mut bytes = [&[0; Prefix::LEN], frame].concat();
        prefix.write(&mut bytes);
        let mut pieces = bytes.chunks(rings.frame_len()).peekable();
        while let Some(piece) = pieces.next() {
            rings.kernel.arrive(piece.len(), pieces.peek().is_some()).unwrap().copy_from_slice(piece);
        }
    }

    pub fn turn(&mut self, worker: usize, now: Moment) -> Pause {
        self.workers[worker].turn(now, &self.exchange.mailboxes[worker])
    }

    /// The packets that worker 0 has queued.
    pub fn sent(&mut self) -> Vec<Vec<u8>> {
        let mut packets = vec![Vec::new()];
        self.workers[0].rings(0).kernel.transmit(0, |piece, continued| {
            packets.last_mut().unwrap().extend(piece);
            packets.extend((!continued).then(Vec::new));
        });
        packets.pop();
        packets
    }
}

pub fn prefix(token: Token, number: u32) -> Prefix {
    Prefix { stamp: START.0 + u64::from(number), hardware: false, token: token.0, number }
}
