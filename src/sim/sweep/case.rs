//! One path with its hosts and its test, drawn from a seed.

use super::draw::Draw;
use crate::control::handshake::Proposal;
use crate::control::keys::{Key, KeyTable};
use crate::control::policy::Policy;
use crate::result::Order;
use crate::session::ECT_0;
use crate::session::params::{Algorithm, Direction, TestParams};
use crate::session::rate_table::MtuOptions;
use crate::sim::host::OwnPort;
use crate::sim::path::{Aqm, Bursts, CrossTraffic, Jitter, Narrow, PathModel, Policer};
use crate::sim::world::{Server, World};
use crate::units::{MILLI, Rate};
use crate::wire::envelope::Side;
use crate::wire::key::Secret;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Udpstx,
    WithoutExtensions,
    StockServer,
    /// The verdict is then our server's.
    StockClient,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Work {
    Search(Algorithm),
    Verify(Algorithm),
    Fixed(Rate),
}

/// What may hold a test below the line's capacity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    None,
    Cap,
    Sender,
    SenderPort,
    Receiver,
    RandomLoss,
    BusyReturn,
    Marker,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub seed: u64,
    pub direction: Direction,
    pub capacity: Rate,
    pub path: PathModel,
    pub peer: Peer,
    pub work: Work,
    pub obstacle: Obstacle,
    /// Where the obstacle has a rate.
    pub obstacle_rate: Rate,
    pub servers: Vec<Server>,
    pub flows: usize,
    pub duration_s: u16,
    pub traditional_mtu: bool,
}

pub(super) fn key() -> Option<Key> {
    Secret::new(b"the sweep's key").map(|secret| Key { operator: true, ..Key::new(0, secret) })
}

fn line(draw: &mut Draw, capacity: Rate) -> PathModel {
    let delay = if draw.chance(3) { 300 * MILLI } else { draw.millis(1.0..60.0) };
    let plain = PathModel { delay, queue: draw.millis(8.0..300.0), ..PathModel::new(capacity) };
    if draw.chance(25) {
        let bucket = if draw.chance(20) { draw.millis(300.0..1000.0) } else { draw.millis(5.0..100.0) };
        let policer = Policer { rate: capacity, burst_bytes: capacity.bytes_in(bucket).max(6000) };
        PathModel { rate: Rate::mbps(10_000), policer: Some(policer), ..plain }
    } else if draw.chance(20) {
        PathModel { aqm: Some(Aqm::default()), queue: 200 * MILLI, ..plain }
    } else {
        plain
    }
}

/// What ordinary lines do without being any slower for it.
pub(super) fn untidy(draw: &mut Draw, mut path: PathModel) -> PathModel {
    if draw.chance(30) {
        path.jitter = Some(Jitter { spread: draw.millis(1.0..8.0), keeps_order: draw.chance(60) });
    } else if draw.chance(30) {
        path.batching = draw.millis(1.0..6.0);
    }
    if draw.chance(40) {
        path.drift = draw.within(1e-5..1e-4) * if draw.chance(50) { 1.0 } else { -1.0 };
    }
    if draw.chance(8) {
        path.duplication = draw.within(0.005..0.1);
    }
    path
}

fn lossy(draw: &mut Draw, mut path: PathModel) -> PathModel {
    if draw.chance(12) {
        path.bursts = Some(Bursts { mean_gap: draw.millis(1500.0..5000.0), longest: draw.millis(3.0..30.0) });
    }
    if draw.chance(8) {
        let from = draw.millis(100.0..800.0);
        path.bad_spell = (from..from + draw.millis(50.0..300.0), draw.within(0.05..0.5));
    }
    if draw.chance(15) {
        path.loss = draw.within(1e-4..2e-3);
    }
    if draw.chance(5) {
        path.damage = draw.within(5e-4..3e-3);
    }
    path
}

impl Case {
    pub fn draw(seed: u64) -> Self {
        let draw = &mut Draw::new(seed);
        let mbps = if draw.chance(2) { draw.within(150.0..900.0) } else { draw.within(4.0..150.0) };
        let capacity = Rate::from_mbps(mbps);
        let path = line(draw, capacity);
        let path = untidy(draw, path);
        let mut path = lossy(draw, path);
        let direction = draw.pick([(Direction::Downstream, 1), (Direction::Upstream, 1)]);
        let obstacle = draw.pick([
            (Obstacle::None, 56),
            (Obstacle::Cap, 12),
            (Obstacle::Sender, 4),
            (Obstacle::SenderPort, 4),
            (Obstacle::Receiver, 4),
            (Obstacle::RandomLoss, 9),
            (Obstacle::BusyReturn, 7),
            (Obstacle::Marker, 4),
        ]);
        // Other programs keep their hosts' failings to themselves, and nothing then tells those from the path's.
        let needs_udpstx = matches!(
            obstacle,
            Obstacle::Sender | Obstacle::SenderPort | Obstacle::Receiver | Obstacle::Marker
        );
        let peer = draw.pick([
            (Peer::Udpstx, 55),
            (Peer::WithoutExtensions, 10),
            (Peer::StockServer, 22),
            (Peer::StockClient, 13),
        ]);
        let peer = if needs_udpstx { Peer::Udpstx } else { peer };
        let algorithm = draw.pick([(Algorithm::B, 60), (Algorithm::C, 12), (Algorithm::Fast, 28)]);
        let algorithm =
            if peer == Peer::StockServer && algorithm == Algorithm::Fast { Algorithm::B } else { algorithm };
        let share = if draw.chance(50) { draw.within(0.3..0.98) } else { draw.within(1.005..1.8) };
        let fixed = Work::Fixed(if peer == Peer::Udpstx {
            capacity.scaled(share)
        } else {
            Rate::mbps((mbps * share).ceil() as u64)
        });
        let work = draw.pick([(Work::Search(algorithm), 76), (Work::Verify(algorithm), 6), (fixed, 18)]);
        let work = if peer == Peer::StockClient && work == Work::Verify(algorithm) {
            Work::Search(algorithm)
        } else {
            work
        };
        let obstacle_rate = Rate::mbps((mbps * draw.within(0.3..0.8)).ceil() as u64);
        match obstacle {
            Obstacle::RandomLoss => path.loss = draw.within(0.005..0.06),
            Obstacle::Marker => path.marker = Some(Policer { rate: obstacle_rate, burst_bytes: 15_000 }),
            _ => {}
        }
        let is_narrow = draw.chance(8);
        let mtu = draw.pick([(1492, 3), (1400, 1), (1200, 2)]);
        // A stock sender that hears ICMP sends fragments, which the simulator lacks.
        let sends_icmp = draw.chance(50) && matches!(peer, Peer::Udpstx | Peer::WithoutExtensions);
        path.narrow = is_narrow.then_some(Narrow { mtu, sends_icmp });
        let mut servers = vec![Server::default()];
        let mut flows = 1;
        if peer != Peer::StockClient && obstacle != Obstacle::Cap && draw.chance(18) {
            for _ in 0..draw.pick([(0, 1), (1, 3), (2, 1)]) {
                servers.push(Server { distance: draw.millis(2.0..300.0), is_down: draw.chance(10) });
            }
            flows = (servers.len() * draw.pick([(1, 2), (2, 1)])).max(2);
        }
        let duration_s = draw.pick([(10, 70), (6, 15), (4, 12), (2, 3)]);
        let traditional_mtu = if is_narrow { mtu > 1250 } else { draw.chance(15) };
        Self {
            seed,
            direction,
            capacity,
            path,
            peer,
            work,
            obstacle,
            obstacle_rate,
            servers,
            flows,
            duration_s,
            traditional_mtu,
        }
    }

    /// With three times the jitter and the batches, as on a busy radio link.
    pub(super) fn roughened(mut self) -> Self {
        self.path.batching *= 3;
        self.path.jitter = self.path.jitter.map(|jitter| Jitter { spread: 3 * jitter.spread, ..jitter });
        self
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        match self.work {
            Work::Search(algorithm) | Work::Verify(algorithm) => Some(algorithm),
            Work::Fixed(_) => None,
        }
    }

    pub fn packet_bytes(&self) -> u64 {
        if self.traditional_mtu { 1500 } else { 1250 }
    }

    pub fn world(&self) -> World {
        let draw = &mut Draw::new(!self.seed);
        let fast_search = self.algorithm() == Some(Algorithm::Fast);
        let mut policy = Policy {
            keys: KeyTable(key().into_iter().collect()),
            fast_search,
            ecn: true,
            ..Policy::default()
        };
        if self.obstacle == Obstacle::Cap {
            policy.limits.max_rate = self.obstacle_rate;
        }
        let mut world = World::new(self.seed, policy, self.direction, self.path.clone());
        world.set_servers(&self.servers);
        world.stock = match self.peer {
            Peer::StockServer => Some(Side::Server),
            Peer::StockClient => Some(Side::Client),
            Peer::Udpstx | Peer::WithoutExtensions => None,
        };
        let is_down = self.direction == Direction::Downstream;
        let back = world.path(if is_down { Direction::Upstream } else { Direction::Downstream });
        back.jitter = self.path.jitter.filter(|_| draw.chance(50));
        back.damage = self.path.damage;
        if self.obstacle == Obstacle::BusyReturn {
            back.cross_traffic =
                Some(CrossTraffic { from: draw.millis(100.0..1500.0), buffer: draw.millis(100.0..400.0) });
        }
        // Below one full packet a millisecond, packets shrink instead of thinning out.
        let packets = Some((self.obstacle_rate.0 / 8 / self.packet_bytes()).max(1200));
        let is_servers = is_down == (self.obstacle != Obstacle::Receiver);
        let host = if is_servers { world.server_host() } else { world.client_host() };
        match self.obstacle {
            Obstacle::Sender => host.send_limit = packets,
            Obstacle::SenderPort => {
                host.port = Some(OwnPort {
                    rate: self.obstacle_rate,
                    queue: draw.millis(5.0..100.0),
                    drops: draw.chance(50),
                })
            }
            Obstacle::Receiver => {
                host.receive_limit = packets;
                host.drops_unassigned = draw.chance(40);
            }
            _ => {}
        }
        world
    }

    pub fn order(&self, world: &World) -> Order {
        let marks = self.obstacle == Obstacle::Marker;
        let params = TestParams {
            direction: self.direction,
            algorithm: if self.algorithm() == Some(Algorithm::C) { Algorithm::C } else { Algorithm::B },
            duration_s: self.duration_s,
            tos: u8::from(marks) * ECT_0,
            ce_thresh: marks.into(),
            ..TestParams::default()
        };
        let options = MtuOptions { traditional: self.traditional_mtu, ..MtuOptions::default() };
        let proposal = Proposal {
            key: key(),
            params,
            options,
            offer_extensions: self.peer == Peer::Udpstx,
            ..Proposal::default()
        };
        Order {
            flows: self.flows,
            rate: if let Work::Fixed(rate) = self.work { Some(rate) } else { None },
            verify: matches!(self.work, Work::Verify(_)),
            ..world.order(proposal)
        }
    }
}
