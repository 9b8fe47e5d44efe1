//! The server's control phase: from a Setup Request to a running session (draft -07 sections 5 and 6).

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::admission::{ConnectionId, Holding, Ledger, Throttle};
use super::grant::{self, Grant};
use super::policy::{Policy, Refusal};
use super::replay::ReplayCache;
use super::requester::{Requester, troubleshooting_reply};
use crate::session::journal::Journal;
use crate::session::lifecycle::GIVE_UP_AFTER;
use crate::session::params::{Direction, TestParams};
use crate::units::{Moment, Rate, WallClock};
use crate::wire::Reject;
use crate::wire::activation::Activation;
use crate::wire::dialect::Dialect;
use crate::wire::envelope::{AuthMode, Claim};
use crate::wire::fields::PduBytes;
use crate::wire::frame::Route;

/// A control datagram as it reached the server.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub datagram: &'a [u8],
    pub from: SocketAddr,
    pub now: Moment,
    pub clock: WallClock,
}

#[derive(Debug)]
pub enum Outcome<T> {
    Accepted(T),
    /// The connection, if there was one, is gone.
    Refused {
        refusal: Refusal,
        dialect: Dialect,
        reply: Option<PduBytes>,
    },
    /// The datagram changed nothing.
    Dropped {
        reject: Reject,
        reply: Option<PduBytes>,
    },
}

impl<T> From<Reject> for Outcome<T> {
    fn from(reject: Reject) -> Self {
        Self::Dropped { reject, reply: None }
    }
}

#[derive(Debug)]
pub struct Admitted {
    pub id: ConnectionId,
    pub response: PduBytes,
    /// To be sent from the test port.
    pub null: Option<PduBytes>,
}

/// Everything that a gate holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Census {
    pub pending: usize,
    pub running: usize,
    pub admitted: usize,
    pub addresses: usize,
    pub reserved_downstream: Rate,
    pub reserved_upstream: Rate,
    pub remembered_setups: usize,
}

#[derive(Debug, Default)]
pub struct Gate {
    pub policy: Policy,
    /// Refuses every new connection.
    pub draining: bool,
    pending: HashMap<ConnectionId, (IpAddr, Requester)>,
    pending_expiry: VecDeque<(Moment, ConnectionId)>,
    running: HashMap<ConnectionId, Arc<Journal>>,
    ledger: Ledger,
    replays: ReplayCache,
    setups: Throttle,
    /// Apart from `setups`, so that requests which are going nowhere cannot use up the room for real ones.
    complaints: Throttle,
    next_id: u64,
}

impl Gate {
    pub fn new(policy: Policy) -> Self {
        Self { policy, ..Self::default() }
    }

    /// `open_port` gives the connection a test port, once it has been admitted.
    pub fn on_setup(
        &mut self,
        request: Request<'_>,
        open_port: impl FnOnce(ConnectionId) -> Option<u16>,
    ) -> Outcome<Admitted> {
        let Request { datagram, from, now, clock } = request;
        let wall = clock.at(now);
        let per_second = self.policy.limits.setups_per_second;
        if !self.policy.limits.serves(from.ip()) {
            return Reject::Denied.into();
        }
        let claim = match Claim::of_setup(datagram) {
            Ok(claim) => claim,
            Err(reject) => return reject.into(),
        };
        let requester = match Requester::authenticate(datagram, &claim, &self.policy, wall) {
            Ok(requester) => requester,
            Err(reject) => {
                let answer = self.policy.troubleshooting && self.complaints.allows(now, per_second);
                let reply =
                    answer.then(|| troubleshooting_reply(datagram, &claim, reject, &self.policy)).flatten();
                return Outcome::Dropped { reject, reply };
            }
        };
        let signed = requester.envelope.mode != AuthMode::Open;
        if signed && self.replays.contains(&claim, from) {
            return Reject::Replay.into();
        }
        let throttle = if requester.fault.is_some() { &mut self.complaints } else { &mut self.setups };
        if !throttle.allows(now, per_second) {
            return Reject::Throttled.into();
        }
        if signed && requester.fault.is_none() {
            self.replays.insert(now, &claim, from);
        }

        self.next_id += 1;
        let id = ConnectionId(self.next_id);
        match self.admit_setup(id, from.ip(), &requester).and_then(|()| open_port(id).ok_or(Refusal::NoPort))
        {
            Ok(port) => {
                let response = requester.acceptance(port, wall);
                let null = requester.null_request(&self.policy, wall);
                self.pending.insert(id, (from.ip(), requester));
                self.pending_expiry.push_back((now + GIVE_UP_AFTER, id));
                Outcome::Accepted(Admitted { id, response, null })
            }
            Err(refusal) => {
                self.ledger.release(id);
                Outcome::Refused {
                    refusal,
                    dialect: claim.dialect,
                    reply: requester.refusal(refusal, &self.policy, wall),
                }
            }
        }
    }

    fn admit_setup(
        &mut self,
        id: ConnectionId,
        address: IpAddr,
        requester: &Requester,
    ) -> Result<(), Refusal> {
        requester.fault.or(self.draining.then_some(Refusal::Draining)).map_or(Ok(()), Err)?;
        let limits = &self.policy.limits;
        let stated = requester.stated_bandwidth();
        // Without a stated bandwidth the direction is not known yet, unless both need one.
        if stated.is_none()
            && limits.unstated.is_none()
            && limits.downstream.is_some()
            && limits.upstream.is_some()
        {
            return Err(Refusal::BandwidthUnstated);
        }
        self.admit(id, address, requester, stated, false)
    }

    fn admit(
        &mut self,
        id: ConnectionId,
        address: IpAddr,
        requester: &Requester,
        reserved: Option<(Direction, Rate)>,
        active: bool,
    ) -> Result<(), Refusal> {
        let membership =
            requester.envelope.dialect.has_multi_connection().then_some(requester.request.membership);
        let holding = Holding { address, membership, reserved, active };
        self.ledger.admit(id, holding, &self.policy.limits).or_else(|_| {
            // A test whose load has ended stands in nobody's way, even while its stop is unconfirmed.
            let stopped = self.running.iter().filter(|(_, journal)| journal.is_stopping());
            stopped.for_each(|(id, _)| self.ledger.release(*id));
            self.ledger.admit(id, holding, &self.policy.limits)
        })
    }

    /// Takes a datagram on the test port of `id`. `connect` ties that port to the request's source, whose
    /// port a NAT may have changed since the Setup Request.
    pub fn on_activation(
        &mut self,
        id: ConnectionId,
        request: Request<'_>,
        connect: impl FnOnce() -> Option<Route>,
    ) -> Outcome<Grant> {
        let Request { datagram, from, now, clock } = request;
        let Some((_, requester)) = self.pending.get(&id).filter(|(address, _)| *address == from.ip()) else {
            return if self.running.contains_key(&id) { Reject::Replay } else { Reject::Foreign }.into();
        };
        let requester = requester.clone();
        let unix_time = clock.at(now).unix_seconds();
        let dialect = requester.envelope.dialect;
        let pdu = match requester.envelope.open::<Activation>(datagram, unix_time) {
            Ok(pdu) if pdu.response != 0 || pdu.version != dialect.version() => {
                return Reject::Malformed.into();
            }
            Ok(pdu) if dialect == Dialect::Draft07 && pdu.membership != requester.request.membership => {
                return Reject::Replay.into();
            }
            Ok(pdu) => pdu,
            Err(reject) => return reject.into(),
        };
        self.pending.remove(&id);
        let granted = TestParams::from_activation(&pdu, requester.has_extensions())
            .ok_or(Refusal::Parameters)
            .and_then(|asked| {
                let reserved = self.reserve(id, from.ip(), &requester, asked.direction)?;
                let route = connect().ok_or(Refusal::NoPort)?;
                grant::decide(now, clock, &self.policy, &requester, asked, route, reserved)
            });
        match granted {
            Ok(grant) => {
                self.running.insert(id, grant.journal.clone());
                Outcome::Accepted(grant)
            }
            Err(refusal) => {
                self.ledger.release(id);
                let response = Activation { response: Activation::BAD_PARAMETERS, ..pdu };
                let reply =
                    requester.may_be_told(&self.policy).then(|| requester.envelope.seal(response, unix_time));
                Outcome::Refused { refusal, dialect, reply }
            }
        }
    }

    /// Gives the bandwidth that the connection must keep to, if its direction has a budget.
    fn reserve(
        &mut self,
        id: ConnectionId,
        address: IpAddr,
        requester: &Requester,
        direction: Direction,
    ) -> Result<Option<Rate>, Refusal> {
        let limits = &self.policy.limits;
        let rate = requester.stated_bandwidth().map(|(_, rate)| rate).or(limits.unstated);
        let binding = limits.budget(direction).map(|_| rate.ok_or(Refusal::BandwidthUnstated)).transpose()?;
        self.admit(id, address, requester, rate.map(|rate| (direction, rate)), true)?;
        Ok(binding)
    }

    /// Gives back all that a connection held, whatever state it was in.
    pub fn release(&mut self, id: ConnectionId) {
        self.pending.remove(&id);
        self.running.remove(&id);
        self.ledger.release(id);
    }

    /// Releases and names the connections that were never activated.
    pub fn expire(&mut self, now: Moment) -> Vec<ConnectionId> {
        self.replays.expire(now);
        let mut expired = Vec::new();
        while let Some((_, id)) = self.pending_expiry.pop_front_if(|(expires, _)| *expires <= now) {
            if self.pending.contains_key(&id) {
                self.release(id);
                expired.push(id);
            }
        }
        expired
    }

    pub fn census(&self) -> Census {
        Census {
            pending: self.pending.len(),
            running: self.running.len(),
            admitted: self.ledger.connections(),
            addresses: self.ledger.addresses(),
            reserved_downstream: self.ledger.reserved(Direction::Downstream),
            reserved_upstream: self.ledger.reserved(Direction::Upstream),
            remembered_setups: self.replays.len(),
        }
    }
}
