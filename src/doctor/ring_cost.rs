//! What a packet costs the real worker loop, on rings in memory with a frame pool of the usual size.
//! The flows share 100 Gbps on a virtual clock, so each sends and receives as it would at that rate.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use crate::capacity::receiver::LoadReceiver;
use crate::capacity::search::{RateControl, Steering};
use crate::capacity::sender::LoadSender;
use crate::datapath::Settings;
use crate::datapath::ports::driver::{Habits, PoolNeeds};
use crate::datapath::worker::counters::WorkerCounters;
use crate::datapath::worker::exchange::{Command, Exchange, Placement};
use crate::datapath::worker::flow::{Flow, FrameRoute};
use crate::datapath::worker::queue::Queue;
use crate::datapath::worker::{Checksums, Pause, Token, Worker};
use crate::session::Session;
use crate::session::journal::Journal;
use crate::session::params::{Terms, TestParams, Workload};
use crate::session::rate_table::MtuOptions;
use crate::session::shaper::ASSUMED_OVERHEAD;
use crate::sys::clock;
use crate::sys::steering::Prefix;
use crate::sys::xsk::memory::{self, Device};
use crate::sys::xsk::{Abilities, Rings};
use crate::units::{MILLI, Moment, Nanos, Rate, SECOND, TICK, WallClock, ratio};
use crate::wire::checksum;
use crate::wire::frame::{HEAD_LEN, IpFlow, LinkHeader, Template};
use crate::wire::load::{HEADER_LEN, Load, LoadBurst, LoadStyle, Stamp};

pub const PACKET: u32 = 1250;
const LINE_RATE: Rate = Rate::mbps(100_000);
const PACKET_TIME: Nanos = 100;
const START: Moment = Moment(SECOND);
/// Of virtual time. The first part touches every page and is not counted.
const WARM_UP: Nanos = 20 * MILLI;
const LENGTH: Nanos = 300 * MILLI;

struct Rig {
    exchange: Arc<Exchange>,
    worker: Worker<Device>,
    template: Template,
}

fn terms(flows: usize) -> Terms {
    let workload = Workload::Exact(Rate(LINE_RATE.0 / flows as u64));
    Terms::unsigned(TestParams { workload, ..TestParams::default() }, MtuOptions::default())
}

/// With the frame pool of a 100GbE NIC in zero-copy.
pub fn usual_rings() -> Result<Rings<Device>> {
    let needs =
        PoolNeeds { habits: Habits::of("mlx5_core"), ..PoolNeeds::new(Settings::default().ring_size, 1500) };
    let abilities = Abilities { zero_copy: true, ..Abilities::default() };
    Ok(memory::rings(needs.layout(true), abilities, |device| device)?)
}

impl Rig {
    fn new(flows: usize, checksums: Checksums, session: impl Fn(Terms) -> Box<dyn Session>) -> Result<Self> {
        let exchange = Arc::new(Exchange::new(1)?);
        let mut worker = Worker::new(START, exchange.clone(), 0, Arc::default(), checksums)?;
        worker.install(Queue::new(usual_rings()?, 0, true));
        let address = |host| SocketAddr::from((Ipv4Addr::new(192, 0, 2, host), 40_000));
        let flow = IpFlow { local: address(1), remote: address(2), tos: 0, hop_limit: 64 };
        let template = Template::new(&LinkHeader::default(), &flow).context("the template is invalid")?;
        let mut rig = Self { worker, exchange, template };
        for token in (0..flows).map(|slot| Token::first_of(slot as u16)) {
            rig.exchange.park(
                Flow::new(token, session(terms(flows)), Some(FrameRoute { template, egress: 1 })),
                Placement { home: 0, claimable_by: 0 },
            );
            rig.exchange
                .command(rig.exchange.owner(token, None).context("the flow is gone")?, Command::Adopt(token));
            rig.work(START);
        }
        Ok(rig)
    }

    fn counters(&self) -> &WorkerCounters {
        &self.exchange.mailboxes[0].counters
    }

    /// Turns until the worker would sleep. The device lags by half of the send ring, as a busy one does.
    fn work(&mut self, now: Moment) {
        let lag = Settings::default().ring_size as usize / 4;
        loop {
            // The running worker reads the clock once a turn.
            std::hint::black_box(clock::now());
            let pause = self.worker.turn(now, &self.exchange.mailboxes[0]);
            self.worker.rings(0).kernel.transmit(lag, |_, _| {});
            if pause != Pause::None {
                break;
            }
        }
    }
}

/// Nanoseconds for each packet that is paced, built, checksummed and queued.
pub fn send(flows: usize) -> Result<f64> {
    let mut rig = Rig::new(flows, Checksums::All, |terms| {
        let steering = Steering::Server(RateControl::new(START, &terms));
        let journal = Journal::new(&terms.params, true);
        Box::new(LoadSender::new(START, terms, steering, journal))
    })?;
    let mut run = |from: Nanos, to: Nanos| {
        let began = clock::now();
        let before = rig.counters().sent_packets.get();
        (from / TICK..to / TICK).for_each(|tick| rig.work(START + (tick + 1) * TICK));
        (clock::now().since(began), rig.counters().sent_packets.get() - before)
    };
    run(0, WARM_UP);
    let (elapsed, packets) = run(WARM_UP, LENGTH);
    ensure!(
        packets.abs_diff((LENGTH - WARM_UP) / PACKET_TIME) < packets / 100,
        "the worker sent {packets} packets, not its rate"
    );
    Ok(ratio(elapsed, packets))
}

#[derive(Clone, Copy, Debug)]
pub struct Arrivals {
    pub flows: usize,
    /// Every byte after a Load header: zero, as senders have it by default, or else as costly as a random payload.
    pub filler: u8,
    /// So many packets in a row have one send time, as from a udpstx on XDP.
    pub burst: u64,
    pub checksums: Checksums,
}

impl Default for Arrivals {
    fn default() -> Self {
        Self { flows: 1, filler: 0, burst: 1, checksums: Checksums::All }
    }
}

/// Nanoseconds for each packet that is parsed, has its checksums verified, and is measured.
pub fn receive(Arrivals { flows, filler, burst, checksums }: Arrivals) -> Result<f64> {
    let mut rig = Rig::new(flows, checksums, |terms| {
        let control = RateControl::new(START, &terms);
        let journal = Journal::new(&terms.params, false);
        Box::new(LoadReceiver::new(START, terms, Some(control), journal))
    })?;
    let payload_len = (PACKET - ASSUMED_OVERHEAD) as u16;
    let frame_len = Prefix::LEN + rig.template.headers_len() + usize::from(payload_len);
    let filler_at = Prefix::LEN + rig.template.headers_len() + HEADER_LEN;
    let filler_sum = checksum::sum(&vec![filler; frame_len - filler_at]);
    let mut offered = 0;
    let mut elapsed = 0;
    let mut counted = 0;
    while offered * PACKET_TIME < LENGTH {
        let before = offered;
        // The whole pool is filled, so that each frame has left the nearer caches before it is read.
        while let Some(frame) = rig.worker.rings(0).kernel.arrive(frame_len, false) {
            let token = Token::first_of((offered % flows as u64) as u16).0;
            let number = (offered / flows as u64) as u32;
            let arrived = START + offered * PACKET_TIME;
            let load = Load {
                sequence: number + 1,
                payload_len,
                sent: Stamp::new(WallClock::default().at(arrived.before(offered % burst * PACKET_TIME))),
                ..Load::default()
            };
            if before == 0 {
                // An untouched page would be the kernel's one page of zeroes, always in the cache.
                frame.fill(filler);
            }
            Prefix { stamp: arrived.0, hardware: false, token, number }.write(frame);
            let head = frame[Prefix::LEN..].first_chunk_mut().context("the frame is too short")?;
            rig.template.write_load(head, &LoadBurst::new(&load, 1, LoadStyle::default()), 0, filler_sum);
            frame[filler_at..Prefix::LEN + HEAD_LEN].fill(filler);
            offered += 1;
        }
        let began = clock::now();
        rig.work(START + offered * PACKET_TIME);
        if before * PACKET_TIME >= WARM_UP {
            elapsed += clock::now().since(began);
            counted = counted + offered - before;
        }
    }
    let refused: u64 = rig.counters().rejects.iter().map(|counter| counter.get()).sum();
    ensure!(
        rig.counters().received_packets.get() == offered && refused == 0,
        "the worker did not take every packet"
    );
    Ok(ratio(elapsed, counted))
}
