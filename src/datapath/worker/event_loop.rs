//! The loop that moves packets: receive, run the sessions that are due, send, sleep.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::clock_fit::ClockMap;
use super::counters::WorkerCounters;
use super::exchange::{Command, Exchange, Mailbox};
use super::flow::{Link, Token};
use super::flow_table::FlowTable;
use super::frame_reader::{FrameReader, Queue};
use super::frame_writer::{FrameWriter, Output, RESERVED_FRAMES, RandomPayload};
use super::socket_io::{self, SendBuffer, SocketWriter, StampWindow};
use crate::session::Now;
use crate::sys::rings::{RECEIVE_BATCH, Rings};
use crate::sys::udp_batch::ReceiveBuffers;
use crate::sys::wait::{Sleeper, Watchlist};
use crate::sys::{clock, cpu};
use crate::units::{MILLI, Moment, Nanos, TICK};

/// What one turn may do before the other half of the work gets its chance.
const RECEIVE_BATCHES: usize = 8;
const SEND_BUDGET: u64 = 128;
const POLL_BUDGET: usize = 512;
/// From this many packets in a turn, a stream is arriving.
const STREAM: usize = 4;
/// Beyond this many flows, their state no longer fits a processor's nearer caches.
const CROWD: usize = 256;
const LINK_DOWN_RETRY: Nanos = 10 * MILLI;
/// How late the kernel may hand a socket a datagram that it has stamped, and how long a turn may take.
const STAMP_SLACK: Nanos = 200 * MILLI;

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

pub struct Worker<R> {
    index: usize,
    exchange: Arc<Exchange>,
    queues: Vec<Queue<R>>,
    table: FlowTable,
    nic_clock: Option<ClockMap>,
    settled: Moment,
    napping: bool,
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

impl<R: Rings> Worker<R> {
    /// `rings` are queues of the one interface that has `interface_bit`; a worker for sockets alone has none.
    pub fn new(
        now: Moment,
        exchange: Arc<Exchange>,
        index: u16,
        interface_bit: u64,
        rings: Vec<R>,
    ) -> std::io::Result<Self> {
        let table = FlowTable::new(now, exchange.clone(), index, interface_bit)?;
        let queues = rings.into_iter().map(Queue::new).collect();
        Ok(Self {
            index: index.into(),
            exchange,
            queues,
            table,
            nic_clock: None,
            settled: now,
            napping: false,
            random_payload: Default::default(),
            send_buffer: Default::default(),
            buffers: Default::default(),
        })
    }

    pub fn rings(&mut self, queue: usize) -> &mut R {
        &mut self.queues[queue].rings
    }

    pub fn run(mut self, busy_poll: bool) {
        cpu::sharpen_timers();
        let exchange = self.exchange.clone();
        let mailbox = &exchange.mailboxes[self.index];
        let mut sleeper =
            Sleeper::new(&mailbox.bell, self.queues.iter().filter_map(|queue| queue.rings.descriptor()));
        let mut next_report = Moment(0);
        while !exchange.shutting_down.load(Relaxed) {
            let now = clock::now();
            let pause = self.turn(now, mailbox);
            if now >= next_report || pause == Pause::Sleep(None) {
                mailbox.counters.cpu_nanos.set(clock::thread_time());
                mailbox
                    .counters
                    .frames_in_flight
                    .set(self.queues.iter().map(|queue| queue.rings.in_flight() as u64).sum());
                next_report = now + 100 * MILLI;
            }
            let left = |until: Moment| Some(until.since(clock::now())).filter(|&left| left > 0);
            let rang = match pause {
                // Even a busy-polling worker sleeps when it has no flow.
                Pause::Sleep(None) => sleeper.sleep(&self.table.sockets, None),
                _ if busy_poll => false,
                Pause::None => false,
                Pause::Sleep(Some(until)) => {
                    left(until).is_some_and(|left| sleeper.sleep(&self.table.sockets, Some(left)))
                }
                Pause::Nap(until) => left(until).is_some_and(|left| sleeper.nap(left)),
            };
            if rang {
                mailbox.bell.silence();
            }
        }
    }

    /// `mailbox` is this worker's.
    pub fn turn(&mut self, now: Moment, mailbox: &Mailbox) -> Pause {
        self.obey(mailbox);
        let mut intake = self.read_frames(now, mailbox);
        if self.table.socket_flows > 0 {
            self.read_sockets(now, &mailbox.counters, &mut intake);
        }
        self.settled = self.settled.max(intake.backlog_from.unwrap_or(now).min(now));
        let answers_at_once = self.table.wheel.ready().next().is_some();

        self.table.wheel.advance(now);
        let crowded = self.table.count > CROWD;
        let ring_full =
            self.run_sessions(Now { time: now, settled: self.settled, crowded }, &mailbox.counters);
        let mut retry = None;
        for queue in &mut self.queues {
            let flushed = queue.rings.flush();
            mailbox.counters.send_drops.add(flushed.dropped.into());
            if flushed.link_down {
                retry = Some(now + LINK_DOWN_RETRY);
            } else if flushed.pending || (ring_full && queue.rings.room() <= RESERVED_FRAMES) {
                retry = retry.or(Some(now + TICK / 4));
            } else if queue.rings.in_flight() > 0 && self.table.wheel.next_deadline().is_none() {
                retry = retry.or(Some(now + LINK_DOWN_RETRY));
            }
        }

        let streaming = intake.packets >= if self.napping { 1 } else { STREAM };
        self.napping = streaming && !answers_at_once;
        let deadline = self.table.wheel.next_deadline().into_iter().chain(retry).min();
        if intake.backlog_from.is_some()
            || (self.table.wheel.ready().next().is_some() && !(ring_full && retry.is_some()))
        {
            Pause::None
        } else if self.napping {
            Pause::Nap(deadline.unwrap_or(Moment::NEVER).min(now + TICK))
        } else {
            Pause::Sleep(deadline)
        }
    }

    fn obey(&mut self, mailbox: &Mailbox) {
        while let Some(command) = mailbox.commands.pop() {
            match command {
                Command::Adopt(token) => self.table.adopt(token),
                Command::Reroute(token, template) => {
                    self.table.adopt(token);
                    if let Some(flow) = self.table.flow(token) {
                        flow.link = Link::Frames(template);
                    }
                }
                Command::NicClock(map) => self.nic_clock = Some(map),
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
            let mut reader = FrameReader { now, clock: self.nic_clock, table, counters, last_arrival: now };
            let mut frames = 0;
            for batch in 1..=RECEIVE_BATCHES {
                frames += queue.read(&mut reader);
                if frames < batch * RECEIVE_BATCH {
                    break;
                }
            }
            intake.add(frames, (frames == RECEIVE_BATCHES * RECEIVE_BATCH).then_some(reader.last_arrival));
        }
        table.wake_owners();
        intake
    }

    fn read_sockets(&mut self, now: Moment, counters: &WorkerCounters, intake: &mut Intake) {
        let FlowTable { flows, wheel, sockets, .. } = &mut self.table;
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
            let Link::Socket(link) = &mut flow.link else { continue };
            let drained = socket_io::read(&mut self.buffers, link, &mut flow.inlet, now, &window, counters);
            intake.add(drained.datagrams, drained.backlog_from);
            if drained.wake {
                wheel.make_ready(slot);
            }
        }
    }

    /// Runs the flows that are due, in turn. Says whether a full ring cut that short.
    fn run_sessions(&mut self, now: Now, counters: &WorkerCounters) -> bool {
        let mut total = Output::default();
        let mut ring_full = false;
        for _ in 0..POLL_BUDGET {
            let Some(slot) = self.table.wheel.pop() else { break };
            self.table.prefetch_next();
            let Some(flow) = self.table.flows[slot].as_deref_mut() else { continue };
            let random_payload = &mut self.random_payload;
            let output = Output::default();
            let (deadline, output) = match (&mut flow.link, self.queues.len()) {
                (Link::Frames(template), count @ 1..) => {
                    // Always the same queue, or the flow would reorder itself.
                    let rings = &mut self.queues[if count == 1 { 0 } else { slot % count }].rings;
                    let mut writer = FrameWriter { rings, template, random_payload, output };
                    let deadline = flow.inlet.session.poll(now, &mut writer);
                    ring_full = writer.output.blocked;
                    (deadline, writer.output)
                }
                (Link::Frames(_), 0) => (None, output),
                (Link::Socket(link), _) => {
                    let mut writer =
                        SocketWriter { link, send_buffer: &mut self.send_buffer, random_payload, output };
                    let deadline = flow.inlet.session.poll(now, &mut writer);
                    (
                        deadline.map(|at| if writer.output.blocked { at.max(now.time + 1) } else { at }),
                        writer.output,
                    )
                }
            };
            match deadline {
                Some(at) if at <= now.time => self.table.wheel.make_ready(slot),
                Some(at) => self.table.wheel.schedule(slot, at),
                None => self.table.retire(slot),
            }
            total.packets += output.packets;
            total.bytes += output.bytes;
            if ring_full || total.packets >= SEND_BUDGET {
                break;
            }
        }
        counters.sent_packets.add(total.packets);
        counters.sent_bytes.add(total.bytes);
        ring_full
    }
}
