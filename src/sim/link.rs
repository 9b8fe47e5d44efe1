//! Carries packets over one direction of the modelled path.

use std::collections::VecDeque;

use super::path::{PathModel, Policer};
use crate::session::ECN_CE;
use crate::units::{MILLI, Moment, Nanos, seconds};
use crate::wire::fields::PduBytes;
use crate::wire::load::HEADER_LEN;

#[derive(Clone, Debug)]
pub(super) enum Content {
    Load([u8; HEADER_LEN]),
    Other(Box<PduBytes>),
}

#[derive(Clone, Debug)]
pub(super) struct Packet {
    pub arrives: Moment,
    pub connection: u32,
    /// The place of that connection's server among the world's.
    pub server: u8,
    pub payload_len: u16,
    pub ip_len: u16,
    pub ecn: u8,
    pub dscp: u8,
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
    /// Packets that the bottleneck dropped, or that waited there for over 2 ms.
    pub met_full_path: u64,
}

#[derive(Clone, Copy, Debug)]
struct Bucket {
    filled: Moment,
    tokens: f64,
}

impl Bucket {
    const FULL: Self = Self { filled: Moment(0), tokens: f64::MAX };

    fn admits(&mut self, policer: Option<Policer>, now: Moment, ip_len: u32) -> bool {
        let Some(policer) = policer else { return true };
        let earned = seconds(now.since(self.filled)) * policer.rate.0 as f64 / 8.0;
        let tokens = (self.tokens + earned).min(policer.burst_bytes as f64);
        let admits = tokens >= ip_len.into();
        *self = Self { filled: now, tokens: if admits { tokens - f64::from(ip_len) } else { tokens } };
        admits
    }
}

pub(super) struct Link {
    pub model: PathModel,
    pub injected: Injected,
    /// In nanoseconds, with fractions: at 400 Gbps a packet takes 25.
    pub busy_until: f64,
    epoch: Moment,
    policer: Bucket,
    marker: Bucket,
    /// The current or next burst of loss.
    burst: std::ops::Range<Moment>,
    last_arrival: Moment,
    /// When CoDel acts next, and how often it has acted in this spell.
    codel: Option<(Moment, u32)>,
    random: fastrand::Rng,
    in_flight: VecDeque<Packet>,
}

impl Link {
    pub fn new(model: PathModel, epoch: Moment, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self {
            model,
            injected: Default::default(),
            busy_until: 0.0,
            epoch,
            policer: Bucket::FULL,
            marker: Bucket::FULL,
            burst: epoch..epoch,
            last_arrival: epoch,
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
    pub fn send(&mut self, mut packet: Packet, other_busy_until: f64) {
        let ip_len = u32::from(packet.ip_len);
        let is_load = matches!(packet.content, Content::Load(_));
        self.injected.offered += u64::from(is_load);
        self.injected.largest_packet = self.injected.largest_packet.max(ip_len);
        let departure = self.bottleneck(&mut packet, ip_len, other_busy_until);
        let departure = departure.map(|departure| Moment(departure as u64));
        let Some(departure) = departure.filter(|&at| !self.loses(at, is_load)) else {
            self.injected.dropped += u64::from(is_load);
            return;
        };
        packet.arrives = self.arrival(departure);
        if self.model.clears_dscp {
            packet.dscp = 0;
        }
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

    fn loses(&mut self, now: Moment, is_load: bool) -> bool {
        while let Some(bursts) = self.model.bursts.filter(|_| now >= self.burst.end) {
            let start = self.burst.end + (-(1.0 - self.random.f64()).ln() * bursts.mean_gap as f64) as Nanos;
            self.burst = start..start + self.random.u64(1..=bursts.longest);
        }
        let (spell, spell_loss) = &self.model.bad_spell;
        let loss = self.model.loss + if spell.contains(&now.since(self.epoch)) { *spell_loss } else { 0.0 };
        self.happens(self.model.damage) || (is_load && (self.burst.contains(&now) || self.happens(loss)))
    }

    fn arrival(&mut self, departure: Moment) -> Moment {
        let model = &self.model;
        let time = departure.since(self.epoch);
        let mut arrives = departure + model.delay.saturating_add_signed((time as f64 * model.drift) as i64);
        arrives += model.cross_traffic.map_or(0, |traffic| traffic.queue_at(time));
        if let Some(jitter) = model.jitter {
            arrives += self.random.u64(..=jitter.spread);
            if jitter.keeps_order {
                arrives = arrives.max(self.last_arrival);
            }
        }
        self.last_arrival = arrives;
        if model.batching > 0 { Moment(arrives.0.next_multiple_of(model.batching)) } else { arrives }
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
            || self.model.narrow.is_some_and(|narrow| ip_len > narrow.mtu)
        {
            return None;
        }
        let queued = self.busy_until.max(now.0 as f64);
        let wait = queued as u64 - now.0;
        let policed = !self.policer.admits(self.model.policer, now, ip_len);
        self.injected.met_full_path += u64::from(policed || wait > self.model.queue.min(2 * MILLI));
        if policed || wait > self.model.queue {
            return None;
        }
        if self.codel_acts(now, wait) {
            packet.ecn = Some(ECN_CE).filter(|_| packet.ecn != 0)?;
        }
        if !self.marker.admits(self.model.marker, now, ip_len) && packet.ecn != 0 {
            packet.ecn = ECN_CE;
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
