//! Who holds the server's places, and who must give one up when a request finds none.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::admission::{ConnectionId, Holding, Ledger};
use super::connections::Connections;
use super::policy::{Limits, Refusal};
use super::requester::Requester;
use super::throttle::Throttle;
use crate::session::lifecycle::GIVE_UP_AFTER;
use crate::units::{MICRO, MILLI, Moment, Nanos};

/// Booked for each connection that a search for room looks at. It is far more than the look takes, so a
/// full server spends little of its time searching, however many requests it refuses.
const LOOK: Nanos = 2 * MICRO;
const SEARCH_HORIZON: Nanos = 200 * MILLI;
/// Most honest clients have activated by then.
const USUAL_ROUND_TRIP: Nanos = 250 * MILLI;

/// A connection that waits for its Activation Request.
#[derive(Clone, Debug)]
pub struct Pending {
    pub address: IpAddr,
    pub requester: Requester,
    pub since: Moment,
}

#[derive(Debug, Default)]
pub struct Occupancy {
    pub ledger: Ledger,
    pub running: Connections,
    /// The oldest first.
    pending: BTreeMap<ConnectionId, Pending>,
    /// The pending connections whose request anyone could have forged.
    unsigned: BTreeSet<ConnectionId>,
    /// Those that gave way since the last `expire`.
    evicted: Vec<ConnectionId>,
    searches: Throttle,
}

impl Occupancy {
    pub fn add_pending(&mut self, id: ConnectionId, pending: Pending) {
        if !pending.requester.is_signed() {
            self.unsigned.insert(id);
        }
        self.pending.insert(id, pending);
    }

    pub fn pending(&self, id: ConnectionId) -> Option<&Pending> {
        self.pending.get(&id)
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    /// Gives back its place, in whatever state it was.
    pub fn vacate(&mut self, id: ConnectionId) {
        self.pending.remove(&id);
        self.unsigned.remove(&id);
        self.ledger.release(id);
    }

    /// Names the connections that were never activated.
    pub fn expire(&mut self, now: Moment) -> Vec<ConnectionId> {
        let is_overdue = |(_, pending): &(&ConnectionId, &Pending)| pending.since + GIVE_UP_AFTER <= now;
        while let Some((&id, _)) = self.pending.first_key_value().filter(is_overdue) {
            self.evict(id);
        }
        std::mem::take(&mut self.evicted)
    }

    fn evict(&mut self, id: ConnectionId) {
        self.vacate(id);
        self.evicted.push(id);
    }

    /// Takes back places that serve nobody, until `holding` fits.
    pub fn make_room(
        &mut self,
        now: Moment,
        holding: &Holding,
        signed: bool,
        limits: &Limits,
    ) -> Result<(), Refusal> {
        let Err(refusal) = self.ledger.check(holding, limits) else { return Ok(()) };
        self.release_finished(now, holding.address, refusal);
        if let Some(id) = self.likeliest_forgery(now, holding, signed, limits) {
            self.evict(id);
        }
        self.ledger.check(holding, limits)
    }

    fn release_finished(&mut self, now: Moment, source: IpAddr, refusal: Refusal) {
        if !self.searches.books(now, LOOK, SEARCH_HORIZON) {
            return;
        }
        let mut leaving: Vec<ConnectionId> = self.ledger.of_source(source, true).collect();
        let mut looks = leaving.len();
        leaving.retain(|&id| {
            let Some(connection) = self.running.get(id) else { return false };
            // Most likely this very client was killed, and has started again.
            if connection.is_silent(now) {
                connection.journal.give_up();
            }
            // A test whose load has ended stands in nobody's way, even while its stop is unconfirmed.
            connection.journal.is_given_up() || connection.journal.is_stopping()
        });
        if refusal != Refusal::TestsPerAddress {
            looks += self.running.count();
            leaving.extend(self.running.stopping());
        }
        leaving.into_iter().for_each(|id| self.ledger.release(id));
        self.searches.books(now, looks as u64 * LOOK, Nanos::MAX);
    }

    /// The pending connection that stands in the way, if its request may have been forged.
    fn likeliest_forgery(
        &self,
        now: Moment,
        holding: &Holding,
        signed: bool,
        limits: &Limits,
    ) -> Option<ConnectionId> {
        if !holding.active && self.ledger.is_crowded_by_pending(holding.address, limits) {
            return self
                .ledger
                .of_source(holding.address, false)
                .next()
                .filter(|id| self.unsigned.contains(id));
        }
        let oldest =
            *self.unsigned.first().filter(|_| self.ledger.connections() >= limits.max_connections)?;
        (signed || now.since(self.pending(oldest)?.since) >= USUAL_ROUND_TRIP).then_some(oldest)
    }

    /// Whether `source` runs a connection whose peer has not been heard since `moment`.
    pub fn has_unheard(&self, source: IpAddr, moment: Moment) -> bool {
        // A source with more is no single client that has started again.
        let connections = self.ledger.of_source(source, true).take(256).filter_map(|id| self.running.get(id));
        connections.filter_map(|connection| connection.journal.last_heard()).any(|heard| heard < moment)
    }
}
