//! The server's control phase: from a Setup Request to a running session (draft -07 sections 5 and 6).

use std::net::{IpAddr, SocketAddr};

use super::admission::{ConnectionId, Holding};
use super::connections::{Connection, Connections};
use super::expiring::Expiring;
use super::grant::{self, Grant};
use super::occupancy::{Occupancy, Pending};
use super::policy::{Policy, Refusal};
use super::quota::{Accounts, Payer, Spending};
use super::replay::ReplayCache;
use super::requester::{Requester, troubleshooting_reply};
use super::throttle::Throttle;
use crate::session::lifecycle::QUIET_AFTER;
use crate::session::params::{Direction, TestParams};
use crate::units::{MILLI, Moment, Nanos, Rate, SECOND, WallClock};
use crate::wire::Reject;
use crate::wire::activation::Activation;
use crate::wire::dialect::Dialect;
use crate::wire::envelope::Claim;
use crate::wire::fields::PduBytes;
use crate::wire::frame::Route;

/// A request waits at most this long to see whether the test in its way has gone silent.
const LONGEST_WAIT: Nanos = QUIET_AFTER + 250 * MILLI;
/// How often `should_wait` is asked again.
pub const WAITING_PERIOD: Nanos = 20 * MILLI;
/// A source counts as one without a key for this long after such a test, unless it then brings one.
const KEYLESS_MEMORY: Nanos = 7 * 86_400 * SECOND;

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

/// Whether a request comes from where a flood comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Ordinary,
    Suspect,
}

/// A Setup Request that is authentic, fresh and within the rate, and has no answer yet.
#[derive(Debug)]
pub struct Vetted(Pending);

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
    pub quota_sources: usize,
    pub keyless_sources: usize,
}

#[derive(Debug, Default)]
pub struct Gate {
    pub policy: Policy,
    /// Refuses every new connection.
    pub draining: bool,
    /// Tests without a key on a server that has keys.
    pub keyless_tests: u64,
    occupancy: Occupancy,
    accounts: Accounts,
    keyless_sources: Expiring<IpAddr, ()>,
    replays: ReplayCache,
    signed_setups: Throttle,
    /// Each has its own, so that neither forgeries nor requests that are going nowhere use up the room for others.
    unsigned_setups: Throttle,
    complaints: Throttle,
    next_tending: Moment,
    next_id: u64,
}

impl Gate {
    pub fn new(policy: Policy) -> Self {
        Self { policy, ..Self::default() }
    }

    /// `vet` and `answer` in one step.
    #[cfg(feature = "internals")]
    pub fn on_setup(
        &mut self,
        request: Request<'_>,
        open_port: impl FnOnce(ConnectionId) -> Option<u16>,
    ) -> Outcome<Admitted> {
        match self.vet(request, Standing::Ordinary) {
            Outcome::Accepted(vetted) => self.answer(vetted, request.now, request.clock, open_port),
            Outcome::Refused { refusal, dialect, reply } => Outcome::Refused { refusal, dialect, reply },
            Outcome::Dropped { reject, reply } => Outcome::Dropped { reject, reply },
        }
    }

    /// Takes a datagram on a control port.
    pub fn vet(&mut self, request: Request<'_>, standing: Standing) -> Outcome<Vetted> {
        let Request { datagram, from, now, clock } = request;
        let per_second = self.policy.limits.setups_per_second;
        let allows = |throttle: &mut Throttle| match standing {
            Standing::Ordinary => throttle.allows(now, per_second),
            Standing::Suspect => throttle.spares(now, per_second),
        };
        if !self.policy.limits.serves(from.ip()) {
            return Reject::Denied.into();
        }
        let claim = match Claim::of_setup(datagram) {
            Ok(claim) => claim,
            Err(reject) => return reject.into(),
        };
        let requester = match Requester::authenticate(datagram, &claim, &self.policy, clock.at(now)) {
            Ok(requester) => requester,
            Err(reject) => {
                let answer = self.policy.troubleshooting && allows(&mut self.complaints);
                let reply =
                    answer.then(|| troubleshooting_reply(datagram, &claim, reject, &self.policy)).flatten();
                return Outcome::Dropped { reject, reply };
            }
        };
        if requester.is_signed() && self.replays.contains(&claim, from) {
            return Reject::Replay.into();
        }
        let throttle = match (requester.fault, requester.is_signed()) {
            (Some(_), _) => &mut self.complaints,
            (None, true) => &mut self.signed_setups,
            (None, false) => &mut self.unsigned_setups,
        };
        if !allows(throttle) {
            return Reject::Throttled.into();
        }
        if requester.is_signed() && requester.fault.is_none() {
            self.replays.insert(now, &claim, from);
        }
        Outcome::Accepted(Vetted(Pending { address: from.ip(), requester, since: now }))
    }

    /// Whether an answer now would be a refusal on account of a test whose client may be gone.
    pub fn should_wait(&mut self, Vetted(setup): &Vetted, now: Moment) -> bool {
        let holding = self.holding(setup, setup.requester.stated_bandwidth(), false);
        setup.requester.fault.is_none()
            && !self.draining
            && now.since(setup.since) < LONGEST_WAIT
            && self.occupancy.has_unheard(holding.address, setup.since)
            && self
                .occupancy
                .make_room(now, &holding, setup.requester.is_signed(), &self.policy.limits)
                .is_err()
    }

    /// `open_port` gives the connection a test port, once it has been admitted.
    pub fn answer(
        &mut self,
        Vetted(setup): Vetted,
        now: Moment,
        clock: WallClock,
        open_port: impl FnOnce(ConnectionId) -> Option<u16>,
    ) -> Outcome<Admitted> {
        let wall = clock.at(now);
        self.next_id += 1;
        let id = ConnectionId(self.next_id);
        match self.admit_setup(now, id, &setup).and_then(|()| open_port(id).ok_or(Refusal::NoPort)) {
            Ok(port) => {
                let response = setup.requester.acceptance(port, wall);
                let null = setup.requester.null_request(&self.policy, wall);
                self.occupancy.add_pending(id, Pending { since: now, ..setup });
                Outcome::Accepted(Admitted { id, response, null })
            }
            Err(refusal) => {
                self.occupancy.vacate(id);
                let reply = setup.requester.refusal(refusal, &self.policy, wall);
                Outcome::Refused { refusal, dialect: setup.requester.envelope.dialect, reply }
            }
        }
    }

    fn admit_setup(&mut self, now: Moment, id: ConnectionId, setup: &Pending) -> Result<(), Refusal> {
        setup.requester.fault.or(self.draining.then_some(Refusal::Draining)).map_or(Ok(()), Err)?;
        let limits = &self.policy.limits;
        let stated = setup.requester.stated_bandwidth();
        // Without a stated bandwidth the direction is not known yet, unless both need one.
        if stated.is_none()
            && limits.unstated.is_none()
            && limits.downstream.is_some()
            && limits.upstream.is_some()
        {
            return Err(Refusal::BandwidthUnstated);
        }
        self.admit(now, id, setup, self.holding(setup, stated, false)).map(drop)
    }

    fn payer(&self, setup: &Pending) -> Payer {
        Payer { source: self.policy.limits.source.cut(setup.address), key_id: setup.requester.key_id }
    }

    fn holding(&self, setup: &Pending, reserved: Option<(Direction, Rate)>, active: bool) -> Holding {
        let Requester { envelope, request, .. } = &setup.requester;
        let membership = envelope.dialect.has_multi_connection().then_some(request.membership);
        Holding { address: self.payer(setup).source, membership, reserved, active, asked: setup.since }
    }

    /// Gives the connection's test.
    fn admit(
        &mut self,
        now: Moment,
        id: ConnectionId,
        setup: &Pending,
        holding: Holding,
    ) -> Result<ConnectionId, Refusal> {
        self.occupancy.make_room(now, &holding, setup.requester.is_signed(), &self.policy.limits)?;
        let joined = self.occupancy.ledger.test_joined_by(&holding);
        if joined.is_none() {
            self.accounts.check(self.payer(setup), &self.policy)?;
        }
        self.occupancy.ledger.admit(id, holding, &self.policy.limits)?;
        Ok(joined.unwrap_or(id))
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
        let Some(setup) = self.occupancy.pending(id).filter(|setup| setup.address == from.ip()).cloned()
        else {
            return if self.running().get(id).is_some() { Reject::Replay } else { Reject::Foreign }.into();
        };
        let requester = &setup.requester;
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
        self.occupancy.vacate(id);
        let granted = TestParams::from_activation(&pdu, requester.has_extensions())
            .ok_or(Refusal::Parameters)
            .and_then(|mut asked| {
                asked.duration_s = asked.duration_s.min(requester.max_duration_s.unwrap_or(u16::MAX));
                asked.tos = asked.tos.min(self.policy.max_marking.unwrap_or(u8::MAX));
                let (test, reserved) = self.reserve(now, id, &setup, asked.direction)?;
                let route = connect().ok_or(Refusal::NoPort)?;
                Ok((test, grant::decide(now, clock, &self.policy, requester, asked, route, reserved)?))
            });
        match granted {
            Ok((test, grant)) => {
                let payer = self.payer(&setup);
                if test == id {
                    self.count_test(now, payer);
                }
                let connection = Connection::new(now, test, payer, &grant.terms, grant.journal.clone());
                self.occupancy.running.insert(id, connection);
                Outcome::Accepted(grant)
            }
            Err(refusal) => {
                self.occupancy.vacate(id);
                let response = Activation { response: Activation::BAD_PARAMETERS, ..pdu };
                let reply =
                    requester.may_be_told(&self.policy).then(|| requester.envelope.seal(response, unix_time));
                Outcome::Refused { refusal, dialect, reply }
            }
        }
    }

    /// Gives the connection's test, and the bandwidth that it must keep to if its direction has a budget.
    fn reserve(
        &mut self,
        now: Moment,
        id: ConnectionId,
        setup: &Pending,
        direction: Direction,
    ) -> Result<(ConnectionId, Option<Rate>), Refusal> {
        let limits = &self.policy.limits;
        let rate = setup.requester.stated_bandwidth().map(|(_, rate)| rate).or(limits.unstated);
        let binding = limits.budget(direction).map(|_| rate.ok_or(Refusal::BandwidthUnstated)).transpose()?;
        let holding = self.holding(setup, rate.map(|rate| (direction, rate)), true);
        Ok((self.admit(now, id, setup, holding)?, binding))
    }

    /// Only an activated connection counts, because only its address is proven.
    fn count_test(&mut self, now: Moment, payer: Payer) {
        self.accounts.charge(now, payer, Spending { tests: 1, bytes: 0 }, &self.policy);
        self.keyless_sources.remove(payer.source);
        if payer.key_id.is_none() && !self.policy.keys.0.is_empty() {
            self.keyless_tests += 1;
            self.keyless_sources.entry(payer.source, now + KEYLESS_MEMORY);
        }
    }

    /// Gives back all that a connection held, whatever state it was in.
    pub fn release(&mut self, id: ConnectionId) {
        self.occupancy.vacate(id);
        self.occupancy.running.remove(id, |ended, payer, bytes| {
            self.accounts.charge(ended, payer, Spending { tests: 0, bytes }, &self.policy);
        });
    }

    /// Does the chores that are due, and names the connections that were released without an activation.
    pub fn expire(&mut self, now: Moment) -> Vec<ConnectionId> {
        self.replays.expire(now);
        self.accounts.expire(now);
        self.keyless_sources.expire(now);
        if now >= self.next_tending {
            self.next_tending = now + SECOND;
            self.occupancy.running.tend(now, self.policy.limits.max_journal_bytes, |payer, bytes| {
                self.accounts.charge(now, payer, Spending { tests: 0, bytes }, &self.policy);
            });
        }
        self.occupancy.expire(now)
    }

    pub fn running(&self) -> &Connections {
        &self.occupancy.running
    }

    pub fn census(&self) -> Census {
        let ledger = &self.occupancy.ledger;
        Census {
            pending: self.occupancy.pending_count(),
            running: self.running().count(),
            admitted: ledger.connections(),
            addresses: ledger.addresses(),
            reserved_downstream: ledger.reserved(Direction::Downstream),
            reserved_upstream: ledger.reserved(Direction::Upstream),
            remembered_setups: self.replays.len(),
            quota_sources: self.accounts.sources(),
            keyless_sources: self.keyless_sources.len(),
        }
    }
}
