//! Learns where a flood comes from, by sampling the requests that fail.
//!
//! Only a single address and port is ever dropped. Anything wider may hold honest clients, or be forged,
//! so it is merely given a queue of its own, which is served as often as everyone else's.

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use crate::control::throttle::Throttle;
use crate::sys::control_socket::Rules;
use crate::units::{MILLI, Moment, Nanos, SECOND};
use crate::wire::Reject;

/// Gateways with wrong keys are no flood.
const TOLERATED_PER_SECOND: u32 = 100;
/// Each sample may cost a new socket filter.
const SAMPLE_PERIOD: Nanos = 2 * MILLI;
const SAMPLES: usize = 48;
/// Samples of one address and port that get it dropped.
const STRIKES: usize = 3;
const DROP_FOR: Nanos = SECOND;
const SUSPECT_FOR: Nanos = 10 * SECOND;
/// Together they keep the filter within the 20 KiB that older kernels allow a socket.
const MAX_FLOODING: usize = 16;
const MAX_SUSPECTS: usize = 48;
/// A prefix is suspect as a whole once so many of its parts hold a suspect.
const SIBLINGS: usize = 4;
const IPV4_LENGTHS: [u8; 4] = [32, 24, 16, 8];
const IPV6_LENGTHS: [u8; 4] = [64, 48, 32, 16];

#[derive(Debug, Default)]
pub struct Suspects {
    tolerance: Throttle,
    next_sample: Moment,
    samples: VecDeque<SocketAddr>,
    /// Each with its end, the oldest first.
    flooding: VecDeque<(SocketAddr, Moment)>,
    suspect: VecDeque<(IpNet, Moment)>,
    changed: bool,
}

fn prefix_of(address: IpAddr, length: u8) -> IpNet {
    IpNet::new_assert(address, length).trunc()
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T, most: usize) {
    if queue.len() == most {
        queue.pop_front();
    }
    queue.push_back(item);
}

impl Suspects {
    pub fn note_failure(&mut self, now: Moment, from: SocketAddr, reject: Reject) {
        // Once setups are throttled, honest clients are losing theirs already.
        let tolerated = reject != Reject::Throttled && self.tolerance.allows(now, TOLERATED_PER_SECOND);
        if tolerated || now < self.next_sample {
            return;
        }
        self.next_sample = now + SAMPLE_PERIOD;
        self.strike(now, from);
        match self.suspect.iter_mut().find(|(prefix, _)| prefix.contains(&from.ip())) {
            Some((_, end)) => *end = now + SUSPECT_FOR,
            None => self.add_suspect(now, from),
        }
    }

    fn strike(&mut self, now: Moment, from: SocketAddr) {
        if self.flooding.iter().any(|(sender, _)| *sender == from) {
            return;
        }
        push_bounded(&mut self.samples, from, SAMPLES);
        if self.samples.iter().filter(|&&sample| sample == from).count() >= STRIKES {
            self.samples.retain(|&sample| sample != from);
            push_bounded(&mut self.flooding, (from, now + DROP_FOR), MAX_FLOODING);
            self.changed = true;
        }
    }

    fn add_suspect(&mut self, now: Moment, from: SocketAddr) {
        let lengths = if from.is_ipv4() { IPV4_LENGTHS } else { IPV6_LENGTHS };
        self.suspect_whole(now, prefix_of(from.ip(), lengths[0]));
        for pair in lengths.windows(2) {
            let wider = prefix_of(from.ip(), pair[1]);
            let within = self.suspect.iter().filter(|(suspect, _)| wider.contains(suspect));
            let parts: BTreeSet<IpNet> =
                within.map(|(suspect, _)| prefix_of(suspect.addr(), pair[0])).collect();
            if parts.len() >= SIBLINGS {
                self.suspect_whole(now, wider);
            }
        }
    }

    fn suspect_whole(&mut self, now: Moment, prefix: IpNet) {
        self.suspect.retain(|(suspect, _)| !prefix.contains(suspect));
        push_bounded(&mut self.suspect, (prefix, now + SUSPECT_FOR), MAX_SUSPECTS);
        self.changed = true;
    }

    /// The rules, if they differ from the last that it gave.
    pub fn new_rules(&mut self, now: Moment) -> Option<Rules> {
        let before = self.flooding.len() + self.suspect.len();
        self.flooding.retain(|&(_, end)| now < end);
        self.suspect.retain(|&(_, end)| now < end);
        let lapsed = self.flooding.len() + self.suspect.len() < before;
        (std::mem::take(&mut self.changed) || lapsed).then(|| Rules {
            flooding: self.flooding.iter().map(|&(sender, _)| sender).collect(),
            suspect: self.suspect.iter().map(|&(prefix, _)| prefix).collect(),
        })
    }
}
