//! The connections that run: the memory of their journals, and the load that they have carried.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use super::admission::ConnectionId;
use super::quota::Payer;
use crate::session::journal::{Journal, Volume};
use crate::session::lifecycle::QUIET_AFTER;
use crate::session::params::{Direction, Terms};
use crate::units::{Moment, Nanos, ratio};

/// The load of one direction since the server started.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    /// At the IP layer, as are `delivered_bytes`.
    pub sent_bytes: u64,
    pub delivered_bytes: u64,
    pub delivered: u64,
    pub lost: u64,
    pub disordered: u64,
    /// One for each trial interval in which the peer was there.
    pub status_due: f64,
    /// These three count once a connection has ended.
    pub status_lost: u64,
    pub went_quiet: u64,
    pub peer_went_quiet: u64,
}

#[derive(Debug)]
pub struct Connection {
    pub journal: Arc<Journal>,
    /// Named by its first connection.
    pub test: ConnectionId,
    payer: Payer,
    direction: Direction,
    ip_overhead: u64,
    trial: Nanos,
    began: Moment,
    counted: Volume,
    counted_at: Moment,
}

impl Connection {
    pub fn new(now: Moment, test: ConnectionId, payer: Payer, terms: &Terms, journal: Arc<Journal>) -> Self {
        Self {
            journal,
            test,
            payer,
            direction: terms.params.direction,
            ip_overhead: terms.ip_overhead.into(),
            trial: terms.params.trial(),
            began: now,
            counted: Volume::default(),
            counted_at: now,
        }
    }

    pub fn is_silent(&self, now: Moment) -> bool {
        self.journal.last_heard().is_some_and(|heard| now.since(heard) >= QUIET_AFTER)
    }

    /// Adds what is new to its direction's traffic, and gives the bytes that crossed the server's port.
    fn count(&mut self, now: Moment, traffic: &mut [Traffic; 2]) -> u64 {
        let traffic = &mut traffic[self.direction as usize];
        let volume = self.journal.volume();
        let counted = std::mem::replace(&mut self.counted, volume);
        // A peer's reports may hold any number.
        let datagrams = volume.datagrams.wrapping_sub(counted.datagrams);
        let payload = volume.payload_bytes.wrapping_sub(counted.payload_bytes);
        let delivered_bytes = payload.wrapping_add(datagrams.wrapping_mul(self.ip_overhead));
        let sent_bytes = volume.sent_bytes - counted.sent_bytes;
        traffic.sent_bytes += sent_bytes;
        traffic.delivered_bytes = traffic.delivered_bytes.wrapping_add(delivered_bytes);
        traffic.delivered += datagrams;
        traffic.lost += volume.lost - counted.lost;
        traffic.disordered += volume.disordered - counted.disordered;
        if !self.is_silent(now) {
            traffic.status_due += ratio(now.since(self.counted_at), self.trial);
        }
        self.counted_at = now;
        if self.direction == Direction::Downstream { sent_bytes } else { delivered_bytes }
    }
}

#[derive(Debug, Default)]
pub struct Connections {
    running: HashMap<ConnectionId, Connection>,
    /// By direction.
    pub traffic: [Traffic; 2],
    /// As of the last `tend`.
    pub journal_bytes: usize,
    pub stopped_for_memory: u64,
}

impl Connections {
    pub fn insert(&mut self, id: ConnectionId, connection: Connection) {
        self.running.insert(id, connection);
    }

    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.running.get(&id)
    }

    pub fn count(&self) -> usize {
        self.running.len()
    }

    pub fn stopping(&self) -> impl Iterator<Item = ConnectionId> {
        self.running.iter().filter(|(_, connection)| connection.journal.is_stopping()).map(|(&id, _)| id)
    }

    /// `charge` gets the time, the payer, and the bytes that it has not been charged yet.
    pub fn remove(&mut self, id: ConnectionId, charge: impl FnOnce(Moment, Payer, u64)) {
        let Some(mut connection) = self.running.remove(&id) else { return };
        let conclusion = connection.journal.conclusion();
        let ended = conclusion.map_or(connection.counted_at, |conclusion| conclusion.ended);
        let incidents = conclusion.map(|conclusion| conclusion.incidents).unwrap_or_default();
        charge(ended, connection.payer, connection.count(ended, &mut self.traffic));
        let traffic = &mut self.traffic[connection.direction as usize];
        traffic.status_lost += incidents.status_lost;
        traffic.went_quiet += u64::from(incidents.went_quiet);
        traffic.peer_went_quiet += u64::from(incidents.peer_went_quiet);
        if self.running.is_empty() {
            self.running.shrink_to_fit();
            self.journal_bytes = 0;
        }
    }

    /// Gives each journal room for what comes next, and charges for what has been.
    pub fn tend(&mut self, now: Moment, max_bytes: usize, mut charge: impl FnMut(Payer, u64)) {
        self.journal_bytes = 0;
        for connection in self.running.values_mut() {
            connection.journal.make_room(now.since(connection.began));
            self.journal_bytes += connection.journal.bytes();
            charge(connection.payer, connection.count(now, &mut self.traffic));
        }
        if self.journal_bytes > max_bytes {
            self.stop_largest(max_bytes);
        }
    }

    /// So the tests that took the memory lose their ends, and no ordinary test is refused for it.
    fn stop_largest(&mut self, max_bytes: usize) {
        let mut staying: Vec<_> =
            self.running.iter().filter(|(_, each)| !each.journal.is_stopping()).collect();
        staying.sort_by_cached_key(|&(&id, each)| (Reverse(each.journal.bytes()), id));
        let mut held: usize = staying.iter().map(|(_, each)| each.journal.bytes()).sum();
        for (_, connection) in staying {
            if held <= max_bytes {
                break;
            }
            held -= connection.journal.bytes();
            connection.journal.request_stop();
            self.stopped_for_memory += 1;
        }
    }
}
