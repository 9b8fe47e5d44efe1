//! The loop that moves packets: receive, run the sessions that are due, send, sleep.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::counters::WorkerCounters;
use super::exchange::{Command, Exchange, Mailbox};
use super::flow_table::FlowTable;
use super::frame_reader::{Checksums, FrameReader};
use super::frame_writer::{FrameWriter, Output, RandomPayload};
use super::nic_time::NicTime;
use super::queue::{Handover, PORTS, QUEUES, Queue, Senders};
use super::review::review;
use super::socket_reader::{SocketReader, StampWindow};
use super::socket_writer::{SendBuffer, SocketWriter};
use super::token::Token;
use crate::session::{HostNews, Now};
use crate::sys::udp_batch::ReceiveBuffers;
use crate::sys::wait::{self, Sleeper, Watchlist, Woken};
use crate::sys::xsk::{Kernel, RECEIVE_BATCH, Rings};
use crate::sys::{clock, cpu};
use crate::units::{MILLI, Moment, Nanos, TICK};

/// What one turn may do before the other half of the work gets its chance.
const RECEIVE_BUDGET: usize = 8 * RECEIVE_BATCH;
const SEND_BUDGET: u64 = 128;
const POLL_BUDGET: usize = 512;
/// From this many packets in a turn, a stream is arriving or leaving.
const STREAM: usize = 4;
/// A receiver naps until its smallest ring is about this much full, but for no longer than this.
const RING_SHARE: u64 = 8;
const LONGEST_NAP: Nanos = 3 * TICK;
/// Beyond this many flows, their state no longer fits a processor's nearer caches.
const CROWD: usize = 256;
/// How soon a worker with nothing due looks again at frames in flight, and at a link that is down.
const IDLE_RETRY: Nanos = 10 * MILLI;
/// A sender that has not slept for this long lets others run. The scheduler's own tick is too slow for whoever
/// shares its processor and has a ring to empty, such as the kernel's thread that polls the NIC.
const LONGEST_RUN: Nanos = MILLI / 2;
/// How often the sockets of flows on XDP are looked at by a worker that never sleeps on them.
const QUIET_SOCKETS: Nanos = 5 * MILLI;
/// A send stamp costs a socket three system calls, so a worker asks for no more than one in this time.
const SOCKET_STAMP_SPACING: Nanos = 2 * MILLI;
/// How long a stamped datagram may wait for its flow to be adopted, and how long a turn may take.
const STAMP_SLACK: Nanos = 400 * MILLI;

/// What to do after a turn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    None,
    /// Until this time or a packet.
    Sleep(Option<Moment>),
    /// Until this time, whatever arrives. Packets carry their own stamps, so letting them gather costs no
    /// accuracy, and saves whoever delivers them a wake-up each.
    Nap(Moment),
}

pub struct Worker<K> {
    index: usize,
    exchange: Arc<Exchange>,
    handover: Arc<Handover<K>>,
    queues: Vec<Box<Queue<K>>>,
    table: FlowTable,
    checksums: Checksums,
    /// By port.
    nic_times: [Option<NicTime>; PORTS],
    settled: Moment,
    last_turn: Moment,
    napping: bool,
    next_quiet_sockets: Moment,
    next_socket_stamp: Moment,
    random_payload: RandomPayload,
    send_buffer: SendBuffer,
    buffers: ReceiveBuffers,
}

/// What a turn received.
#[derive(Clone, Copy, Default)]
struct Intake {
    packets: usize,
    /// If more is waiting, the time up to which all has been taken.
    backlog_from: Option<Moment>,
}

impl Intake {
    fn add(&mut self, packets: usize, backlog_from: Option<Moment>) {
        self.packets += packets;
        self.backlog_from = self.backlog_from.into_iter().chain(backlog_from).min();
    }
}

impl<K: Kernel> Worker<K> {
    pub fn new(
        now: Moment,
        exchange: Arc<Exchange>,
        index: u16,
        handover: Arc<Handover<K>>,
        checksums: Checksums,
    ) -> std::io::Result<Self> {
        Ok(Self {
            index: index.into(),
            table: FlowTable::new(now, exchange.clone(), index)?,
            exchange,
            handover,
            queues: Vec::with_capacity(QUEUES),
            checksums,
            nic_times: [None; PORTS],
            settled: now,
            last_turn: now,
            napping: false,
            next_quiet_sockets: now,
            next_socket_stamp: now,
            random_payload: RandomPayload::default(),
            send_buffer: SendBuffer::default(),
            buffers: ReceiveBuffers::default(),
        })
    }

    pub fn install(&mut self, queue: Box<Queue<K>>) {
        self.queues.push(queue);
        self.queues_changed();
    }

    fn queues_changed(&mut self) {
        self.table.egress = self.queues.iter().fold(0, |ports, queue| ports | queue.egress());
        self.table.review_all();
    }

    pub fn rings(&mut self, queue: usize) -> &mut Rings<K> {
        &mut self.queues[queue].rings
    }

    pub fn run(mut self, busy_poll: bool) {
        cpu::sharpen_timers();
        let exchange = self.exchange.clone();
        let mailbox = &exchange.mailboxes[self.index];
        let mut sleeper = Sleeper::new(&mailbox.bell, QUEUES);
        let mut next_report = Moment(0);
        let mut next_yield = Moment(0);
        while !exchange.shutting_down.load(Relaxed) {
            let now = clock::now();
            let pause = self.turn(now, mailbox);
            if now >= next_report || self.table.count == 0 {
                mailbox.counters.cpu_nanos.set(clock::thread_time());
                let in_flight = self.queues.iter().map(|queue| queue.rings.in_flight() as u64).sum();
                mailbox.counters.frames_in_flight.set(in_flight);
                next_report = now + 100 * MILLI;
            }
            if pause != Pause::None || self.settled < now {
                next_yield = now + LONGEST_RUN;
            } else if now >= next_yield {
                std::thread::yield_now();
                next_yield = clock::now() + LONGEST_RUN;
            }
            // Even a busy-polling worker sleeps when it has no flow.
            let woken =
                self.rest(if busy_poll && self.table.count > 0 { Pause::None } else { pause }, &mut sleeper);
            if woken.bell {
                mailbox.bell.silence();
            }
            if woken.sockets {
                self.next_quiet_sockets = Moment(0);
            }
        }
    }

    fn rest(&self, pause: Pause, sleeper: &mut Sleeper) -> Woken {
        let left = |until: Moment| Some(until.since(clock::now())).filter(|&left| left > 0);
        let mut sleep = |timeout| {
            let rings = self.queues.iter().filter_map(|queue| queue.rings.kernel.descriptor());
            sleeper.sleep(&self.table.sockets, rings, timeout)
        };
        match pause {
            Pause::None => Woken::default(),
            Pause::Sleep(None) => sleep(None),
            Pause::Sleep(Some(until)) => left(until).map(|left| sleep(Some(left))).unwrap_or_default(),
            Pause::Nap(until) => {
                left(until).into_iter().for_each(wait::nap);
                Woken::default()
            }
        }
    }

    /// `mailbox` is this worker's.
    pub fn turn(&mut self, now: Moment, mailbox: &Mailbox) -> Pause {
        self.obey(now, mailbox);
        let since_last_turn = now.since(std::mem::replace(&mut self.last_turn, now));
        let mut intake = self.read_frames(now, mailbox);
        if self.table.socket_flows > 0 || now >= self.next_quiet_sockets {
            self.next_quiet_sockets = now + QUIET_SOCKETS;
            self.read_sockets(now, &mailbox.counters, &mut intake);
        }
        self.settled = self.settled.max(intake.backlog_from.unwrap_or(now).min(now));
        let answers_at_once = self.table.wheel.ready().next().is_some();

        // A flow that meets a full ring loses its turn, so the ring must not only seem full.
        let short =
            self.queues.iter_mut().filter(|queue| queue.rings.room_for_load() <= SEND_BUDGET as usize);
        short.for_each(|queue| queue.rings.reclaim());
        self.table.wheel.advance(now);
        let crowded = self.table.count > CROWD;
        let sent = self.run_sessions(Now { time: now, settled: self.settled, crowded }, &mailbox.counters);
        let retry = self.flush(now, sent.blocked, &mailbox.counters);

        let streaming = intake.packets >= if self.napping { 1 } else { STREAM };
        self.napping = streaming && !answers_at_once;
        let deadline = self.table.wheel.next_deadline().into_iter().chain(retry).min();
        let next_tick = now + TICK;
        if intake.backlog_from.is_some()
            || (self.table.wheel.ready().next().is_some() && !(sent.blocked && retry.is_some()))
        {
            Pause::None
        } else if self.napping {
            Pause::Nap(deadline.unwrap_or(Moment::NEVER).min(now + self.nap(intake.packets, since_last_turn)))
        } else if (sent.blocked || sent.packets >= STREAM as u64)
            && deadline.is_some_and(|at| at <= next_tick)
        {
            Pause::Nap(deadline.unwrap_or(Moment::NEVER).min(next_tick))
        } else {
            Pause::Sleep(deadline)
        }
    }

    /// How long packets may gather, if they keep coming at this pace. A socket's buffer may be small.
    fn nap(&self, packets: usize, span: Nanos) -> Nanos {
        let smallest = self.queues.iter().map(|queue| queue.rings.backlog()).min();
        let room = smallest.filter(|_| self.table.socket_flows == 0).map_or(0, u64::from) / RING_SHARE;
        (span.min(LONGEST_NAP) * room / packets as u64).clamp(TICK, LONGEST_NAP)
    }

    fn obey(&mut self, now: Moment, mailbox: &Mailbox) {
        while let Some(command) = mailbox.commands.pop() {
            match command {
                Command::Adopt(token) => self.table.adopt(token),
                Command::Reroute(token, route) => {
                    if let Some(flow) = self.table.adopted(token) {
                        flow.route = route;
                        flow.next_review = Moment(0);
                    }
                }
                Command::Mtu(token, mtu) => {
                    if let Some(flow) = self.table.adopted(token) {
                        flow.inlet.session.hear(HostNews::PathMtu(mtu));
                    }
                }
                Command::NicClock(port, newer) => match (&mut self.nic_times[usize::from(port)], newer) {
                    (Some(time), Some(newer)) => time.update(newer, now),
                    (time, newer) => *time = newer,
                },
                Command::Install => {
                    while let Some(queue) = self.handover.arriving.pop() {
                        self.install(queue);
                    }
                }
                Command::Withdraw(port) => {
                    for queue in self.queues.extract_if(.., |queue| queue.port == port) {
                        let _ = self.handover.leaving.push(queue);
                    }
                    self.queues_changed();
                }
            }
        }
    }

    fn read_frames(&mut self, now: Moment, mailbox: &Mailbox) -> Intake {
        let mut intake = Intake::default();
        let table = &mut self.table;
        let counters = &mailbox.counters;
        for _ in 0..mailbox.forwarded.len() {
            let Some(forwarded) = mailbox.forwarded.pop() else { break };
            let head = forwarded.head.get(..forwarded.arrival.len as usize).unwrap_or(&forwarded.head);
            table.dispatch(forwarded.arrival, Some(head).filter(|head| !head.is_empty()), counters);
        }
        for queue in &mut self.queues {
            let nic_time = self.nic_times[usize::from(queue.port)].as_mut();
            let mut reader = FrameReader { now, nic_time, table, counters, last_arrival: now };
            let mut frames = queue.read(&mut reader, self.checksums);
            while frames < RECEIVE_BUDGET && queue.rings.waiting() > 0 {
                frames += queue.read(&mut reader, self.checksums);
            }
            intake.add(frames, (frames >= RECEIVE_BUDGET).then_some(reader.last_arrival));
        }
        table.wake_owners();
        intake
    }

    fn read_sockets(&mut self, now: Moment, counters: &WorkerCounters, intake: &mut Intake) {
        let FlowTable { flows, wheel, sockets, socket_flows, .. } = &mut self.table;
        let readable = sockets.readable();
        if readable.is_empty() {
            return;
        }
        intake.add(0, (readable.len() >= Watchlist::BATCH).then_some(self.settled));
        let window = StampWindow {
            earliest: self.settled.before(STAMP_SLACK),
            latest: now + STAMP_SLACK,
            clock: clock::wall_clock(),
        };
        for slot in readable.iter().map(|&key| Token(key as u32).slot()) {
            let Some(flow) = flows[slot].as_deref_mut() else { continue };
            let Some(link) = &mut flow.socket else { continue };
            let port = Some(flow.ingress).filter(|ports| ports.is_power_of_two()).map(u64::trailing_zeros);
            let nic_time = port.and_then(|port| self.nic_times[port as usize].as_mut());
            let drained = SocketReader { now, window, nic_time, counters }.read(
                &mut self.buffers,
                link,
                &mut flow.inlet,
            );
            intake.add(drained.datagrams, drained.backlog_from);
            if drained.datagrams >= STREAM && !link.active {
                link.active = true;
                *socket_flows += 1;
            }
            if link.too_big {
                flow.next_review = Moment(0);
            }
            if drained.wake {
                wheel.make_ready(slot);
            }
        }
    }

    /// Runs the flows that are due, in turn, until a ring is full.
    fn run_sessions(&mut self, now: Now, counters: &WorkerCounters) -> Output {
        let mut total = Output::default();
        for _ in 0..POLL_BUDGET {
            let Some(slot) = self.table.wheel.pop() else { break };
            self.table.prefetch_next();
            let Some(flow) = self.table.flows[slot].as_deref_mut() else { continue };
            if now.time >= flow.next_review {
                review(flow, now.time, &self.queues, &self.exchange.port_drops);
            }
            let random_payload = &mut self.random_payload;
            let output = Output::default();
            let queue = flow.queue.and_then(|index| self.queues.get_mut(usize::from(index)));
            let (deadline, output) = if let (Some(queue), Some(route)) = (queue, &flow.route) {
                let mut writer = FrameWriter {
                    rings: &mut queue.rings,
                    template: &route.template,
                    random_payload,
                    output,
                };
                let deadline = flow.inlet.session.poll(now, &mut writer);
                let output = writer.output;
                if output.packets > 0 {
                    queue.note_sender(slot);
                }
                total.blocked = output.blocked && queue.rings.room_for_load() == 0;
                (deadline, output)
            } else if let Some(link) = &mut flow.socket {
                let stamp = now.time >= self.next_socket_stamp && link.wants_stamp(now.time);
                let mut writer =
                    SocketWriter { link, send_buffer: &mut self.send_buffer, random_payload, stamp, output };
                let deadline = flow.inlet.session.poll(now, &mut writer);
                if stamp && !writer.stamp {
                    self.next_socket_stamp = now.time + SOCKET_STAMP_SPACING;
                }
                (deadline, writer.output)
            } else {
                (None, output)
            };
            match deadline {
                None => self.table.retire(slot),
                // At a full ring it waits its turn. Whatever else refused it, it tries again at the next tick.
                Some(at) if at <= now.time && (total.blocked || !output.blocked) => {
                    self.table.wheel.make_ready(slot)
                }
                Some(at) => self.table.wheel.schedule(slot, at),
            }
            total.packets += output.packets;
            total.bytes += output.bytes;
            if total.blocked || total.packets >= SEND_BUDGET {
                break;
            }
        }
        counters.sent_packets.add(total.packets);
        counters.sent_bytes.add(total.bytes);
        total
    }

    /// Hands each queue's frames to its driver. Gives when that must be done again.
    fn flush(&mut self, now: Moment, ring_full: bool, counters: &WorkerCounters) -> Option<Moment> {
        let mut retry = None;
        for queue in &mut self.queues {
            let flushed = queue.rings.flush(now);
            if flushed.dropped > 0 {
                counters.send_drops.add(flushed.dropped.into());
                if let Senders::Slot(slot) = queue.senders
                    && let Some(flow) = &mut self.table.flows[slot]
                {
                    flow.inlet.session.hear(HostNews::SendDrops(flushed.dropped.into()));
                }
            }
            if !flushed.pending {
                queue.senders = Senders::None;
            }
            if let Some(stamp) = flushed.stamp {
                queue.note_stamp(stamp, now, self.nic_times[usize::from(queue.port)].as_mut());
            }
            let pause = if flushed.link_down {
                IDLE_RETRY
            } else if flushed.pending || (ring_full && queue.rings.room_for_load() == 0) {
                if queue.rings.is_slow() { TICK } else { TICK / 4 }
            } else if queue.rings.in_flight() > 0 && self.table.count == 0 {
                IDLE_RETRY
            } else {
                continue;
            };
            retry = retry.into_iter().chain([now + pause]).min();
        }
        retry
    }
}
