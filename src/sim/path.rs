//! What one direction of a path is like.

use std::ops::Range;

use crate::units::{MILLI, Nanos, Rate};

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

/// Each packet is late by an even draw from zero to `spread`.
#[derive(Clone, Copy, Debug)]
pub struct Jitter {
    pub spread: Nanos,
    /// A packet waits for those before it, as on a line that sends again what it lost.
    pub keeps_order: bool,
}

/// Spells without any delivery, of up to `longest`, at random times.
#[derive(Clone, Copy, Debug)]
pub struct Bursts {
    pub mean_gap: Nanos,
    pub longest: Nanos,
}

/// A hop whose MTU neither host's route knows.
#[derive(Clone, Copy, Debug)]
pub struct Narrow {
    pub mtu: u32,
    pub sends_icmp: bool,
}

/// A TCP transfer, whose queue swings between half of a buffer and all of it.
#[derive(Clone, Copy, Debug)]
pub struct CrossTraffic {
    pub from: Nanos,
    pub buffer: Nanos,
}

impl CrossTraffic {
    pub(super) fn queue_at(&self, time: Nanos) -> Nanos {
        const CYCLE: Nanos = 3000 * MILLI;
        let running = time.saturating_sub(self.from);
        running.min(self.buffer / 2 + self.buffer / 2 * (running % CYCLE / MILLI) / (CYCLE / MILLI))
    }
}

/// Times count from the start of the simulation. Loss, reordering and duplication touch only Load PDUs.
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
    pub jitter: Option<Jitter>,
    /// Packets are handed on together once in this time, as DOCSIS grants and Wi-Fi aggregates are.
    pub batching: Nanos,
    /// What clocks that run apart add to the delay, as a share of the time.
    pub drift: f64,
    pub bursts: Option<Bursts>,
    /// A further loss ratio for a while.
    pub bad_spell: (Range<Nanos>, f64),
    /// The share of all PDUs that arrive with a wrong checksum.
    pub damage: f64,
    pub narrow: Option<Narrow>,
    /// Marks what this policer would drop, if it is ECN-capable.
    pub marker: Option<Policer>,
    pub clears_dscp: bool,
    pub cross_traffic: Option<CrossTraffic>,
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
            jitter: None,
            batching: 0,
            drift: 0.0,
            bursts: None,
            bad_spell: (0..0, 0.0),
            damage: 0.0,
            narrow: None,
            marker: None,
            clears_dscp: false,
            cross_traffic: None,
        }
    }
}
