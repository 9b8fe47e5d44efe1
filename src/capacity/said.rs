//! For how much of a sub-interval a sender signalled each of its hindrances.

use crate::session::records::SubInterval;
use crate::wire::load::Signals;

#[derive(Clone, Copy, Debug, Default)]
pub struct Said {
    short: u64,
    at_ceiling: u64,
    port_full: u64,
    port_drops: u64,
}

impl Said {
    pub fn add(&mut self, signals: Signals, datagrams: u64) {
        let weight = |signal| u64::from(signals.has(signal)) * datagrams;
        self.short += weight(Signals::SENDER_SHORT);
        self.at_ceiling += weight(Signals::AT_CEILING);
        self.port_full += weight(Signals::PORT_FULL);
        self.port_drops += weight(Signals::PORT_DROPS);
    }

    /// Marks `sub_interval` with what held for over a quarter of its datagrams, and begins anew.
    pub fn close(&mut self, sub_interval: SubInterval) -> SubInterval {
        let said = std::mem::take(self);
        let often = |count: u64| count * 4 > sub_interval.tally.datagrams;
        SubInterval {
            sender_short: often(said.short),
            at_ceiling: often(said.at_ceiling),
            port_full: often(said.port_full),
            port_drops: often(said.port_drops),
            ..sub_interval
        }
    }
}
