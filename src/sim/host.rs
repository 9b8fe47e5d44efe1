//! A host that may be too slow for its load, or keep a clock of its own.

use crate::units::{MILLI, Moment, Nanos, Rate, SECOND};

#[derive(Clone, Copy, Debug, Default)]
pub struct HostModel {
    /// Load PDUs a second that it can send, and receive. `None` is any number.
    pub send_limit: Option<u64>,
    pub receive_limit: Option<u64>,
    /// Its NIC drops what is beyond `receive_limit`, and counts that only for the whole port.
    pub drops_unassigned: bool,
    pub port: Option<OwnPort>,
    /// Added to its wall clock.
    pub clock_offset: i64,
    pub stalls: Option<Stalls>,
}

/// A port that may be slower than the path, and that stamps what it sends.
#[derive(Clone, Copy, Debug)]
pub struct OwnPort {
    pub rate: Rate,
    /// How long a packet may have to wait.
    pub queue: Nanos,
    /// Beyond that it takes packets and drops them, as a qdisc does. A ring refuses them.
    pub drops: bool,
}

/// The host does not run for the first `length` of every `period`. Arrivals are still stamped on time.
#[derive(Clone, Copy, Debug)]
pub struct Stalls {
    pub length: Nanos,
    pub period: Nanos,
}

/// What a ring lets a host fall behind before it loses anything.
const RING: Nanos = MILLI;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Workload {
    busy_until: Moment,
}

impl Workload {
    /// Whether the host has time for one more packet.
    fn takes(&mut self, now: Moment, limit: Option<u64>) -> bool {
        let Some(limit) = limit else { return true };
        let takes = self.busy_until <= now + RING;
        if takes {
            self.busy_until = self.busy_until.max(now) + SECOND / limit;
        }
        takes
    }
}

pub(super) enum Sending {
    Refused,
    Dropped,
    Leaves(Moment),
}

#[derive(Default)]
pub(super) struct Host {
    pub model: HostModel,
    sending: Workload,
    receiving: Workload,
    port_busy_until: Moment,
}

impl Host {
    /// When a timer that is set for `at` fires.
    pub fn wakes(&self, at: Moment) -> Moment {
        at + self.model.stalls.map_or(0, |stalls| stalls.length.saturating_sub(at.0 % stalls.period))
    }

    pub fn receives_load(&mut self, now: Moment) -> bool {
        self.receiving.takes(now, self.model.receive_limit)
    }

    pub fn send_load(&mut self, now: Moment, ip_len: u32) -> Sending {
        if !self.sending.takes(now, self.model.send_limit) {
            return Sending::Refused;
        }
        let Some(port) = self.model.port else { return Sending::Leaves(now) };
        if self.port_busy_until.since(now) > port.queue {
            return if port.drops { Sending::Dropped } else { Sending::Refused };
        }
        let leaves = self.port_busy_until.max(now);
        self.port_busy_until = leaves + u64::from(ip_len) * 8 * SECOND / port.rate.0;
        Sending::Leaves(leaves)
    }
}
