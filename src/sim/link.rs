//! One direction of the modelled path.

use std::collections::VecDeque;
use std::ops::Range;

use crate::session::ECN_CE;
use crate::units::{MILLI, Moment, Nanos, Rate, seconds};
use crate::wire::fields::PduBytes;
use crate::wire::load::HEADER_LEN;

#[derive(Clone, Copy, Debug)]
pub struct Policer {
    pub rate: Rate,
    pub burst_bytes: u64,
}

/// CoDel (RFC 8289). It marks packets that are ECN-capable, and drops the others.
#[derive(Clone, Copy, Debug)]
pub struct Aqm {
    pub target: Nanos,
    pub interval: Nanos,
}

impl Default for Aqm {
    fn default() -> Self {
        Self { target: 5 * MILLI, interval: 100 * MILLI }
    }
}

/// Times count from the start of the simulation. Random impairments touch only Load PDUs.
#[derive(Clone, Debug)]
pub struct PathModel {
    pub rate: Rate,
    /// The rate from some time on.
    pub change: Option<(Nanos, Rate)>,
    /// A packet that would wait longer is dropped.
    pub queue: Nanos,
    /// One way. The bottleneck lies before it.
    pub delay: Nanos,
    pub mtu: u32,
    pub loss: f64,
    pub reordering: f64,
    pub reorder_delay: Nanos,
    pub duplication: f64,
    pub policer: Option<Policer>,
    pub aqm: Option<Aqm>,
    pub bleaches_ecn: bool,
    /// Nothing at all gets through.
    pub outage: Range<Nanos>,
    /// Packets wait until all that the other direction has queued has arrived.
    pub half_duplex: bool,
}

impl PathModel {
    pub fn new(rate: Rate) -> Self {
        Self {
            rate,
            change: None,
            queue: 40 * MILLI,
            delay: 5 * MILLI,
            mtu: 1500,
            loss: 0.0,
            reordering: 0.0,
            reorder_delay: 3 * MILLI,
            duplication: 0.0,
            policer: None,
            aqm: None,
            bleaches_ecn: false,
            outage: 0..0,
            half_duplex: false,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Content {
    Load([u8; HEADER_LEN]),
    Other(Box<PduBytes>),
}

#[derive(Clone, Debug)]
pub(super) struct Packet {
    pub arrives: Moment,
    pub connection: u32,
    pub payload_len: u16,
    pub ecn: u8,
    pub content: Content,
}

impl Packet {
    pub fn payload(&self) -> &[u8] {
        match &self.content {
            Content::Load(header) => header,
            Content::Other(bytes) => bytes,
        }
    }
}

/// What the path did to Load PDUs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Injected {
    pub offered: u64,
    pub dropped: u64,
    pub reordered: u64,
    pub duplicated: u64,
    pub largest_packet: u32,
}

pub(super) struct Link {
    pub model: PathModel,
    pub injected: Injected,
    /// In nanoseconds, with fractions: at 400 Gbps a packet takes 25.
    pub busy_until: f64,
    epoch: Moment,
    tokens: (Moment, f64),
    /// When CoDel acts next, and how often it has acted in this spell.
    codel: Option<(Moment, u32)>,
    random: fastrand::Rng,
    in_flight: VecDeque<Packet>,
}

impl Link {
    pub fn new(model: PathModel, epoch: Moment, seed: u64) -> Self {
        let tokens = (epoch, f64::MAX);
        let random = fastrand::Rng::with_seed(seed);
        Self {
            model,
            injected: Default::default(),
            busy_until: 0.0,
            epoch,
            tokens,
            codel: None,
            random,
            in_flight: Default::default(),
        }
    }

    pub fn next_arrival(&self) -> Moment {
        self.in_flight.front().map_or(Moment::NEVER, |packet| packet.arrives)
    }

    pub fn pop(&mut self) -> Option<Packet> {
        self.in_flight.pop_front()
    }

    fn happens(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.random.f64() < probability
    }

    /// `packet.arrives` is the time at which it is sent.
    pub fn send(&mut self, mut packet: Packet, ip_len: u32, other_busy_until: f64) {
        let is_load = matches!(packet.content, Content::Load(_));
        self.injected.offered += u64::from(is_load);
        self.injected.largest_packet = self.injected.largest_packet.max(ip_len);
        let departure = self.bottleneck(&mut packet, ip_len, other_busy_until);
        let Some(departure) = departure.filter(|_| !(is_load && self.happens(self.model.loss))) else {
            self.injected.dropped += u64::from(is_load);
            return;
        };
        packet.arrives = Moment(departure as u64) + self.model.delay;
        if self.model.bleaches_ecn {
            packet.ecn = 0;
        }
        if is_load && self.happens(self.model.reordering) {
            self.injected.reordered += 1;
            packet.arrives += self.model.reorder_delay;
        }
        if is_load && self.happens(self.model.duplication) {
            self.injected.duplicated += 1;
            self.enqueue(packet.clone());
        }
        self.enqueue(packet);
    }

    fn enqueue(&mut self, packet: Packet) {
        let overtaken =
            self.in_flight.iter().rev().take_while(|ahead| ahead.arrives > packet.arrives).count();
        self.in_flight.insert(self.in_flight.len() - overtaken, packet);
    }

    /// When the packet leaves the bottleneck, unless it is dropped there.
    fn bottleneck(&mut self, packet: &mut Packet, ip_len: u32, other_busy_until: f64) -> Option<f64> {
        let now = packet.arrives;
        if self.model.outage.contains(&now.since(self.epoch))
            || ip_len > self.model.mtu
            || !self.conforms(now, ip_len)
        {
            return None;
        }
        let queued = self.busy_until.max(now.0 as f64);
        let wait = queued as u64 - now.0;
        if wait > self.model.queue {
            return None;
        }
        if self.codel_acts(now, wait) {
            packet.ecn = Some(ECN_CE).filter(|_| packet.ecn != 0)?;
        }
        let start = if self.model.half_duplex {
            queued.max(other_busy_until + self.model.delay as f64)
        } else {
            queued
        };
        let changed = self.model.change.filter(|&(at, _)| start >= (self.epoch + at).0 as f64);
        let rate = changed.map_or(self.model.rate, |(_, rate)| rate);
        self.busy_until = start + f64::from(ip_len) * 8e9 / rate.0 as f64;
        Some(self.busy_until)
    }

    fn conforms(&mut self, now: Moment, ip_len: u32) -> bool {
        let Some(policer) = self.model.policer else { return true };
        let (since, tokens) = self.tokens;
        let tokens = (tokens + seconds(now.since(since)) * policer.rate.0 as f64 / 8.0)
            .min(policer.burst_bytes as f64);
        let conforms = tokens >= ip_len.into();
        self.tokens = (now, if conforms { tokens - f64::from(ip_len) } else { tokens });
        conforms
    }

    fn codel_acts(&mut self, now: Moment, wait: Nanos) -> bool {
        let Some(aqm) = self.model.aqm.filter(|aqm| wait >= aqm.target) else {
            self.codel = None;
            return false;
        };
        let (due, count) = self.codel.get_or_insert((now + aqm.interval, 0));
        let acts = now >= *due;
        if acts {
            *count += 1;
            *due = now + (aqm.interval as f64 / f64::from(*count).sqrt()) as Nanos;
        }
        acts
    }
}
