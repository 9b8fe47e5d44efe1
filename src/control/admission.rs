//! The ledger of what connections hold: a place, their address's turn, and bandwidth.

use std::collections::HashMap;
use std::net::IpAddr;

use super::policy::{Limits, Refusal};
use crate::session::params::Direction;
use crate::units::{Moment, Rate, SECOND};
use crate::wire::setup::Membership;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ConnectionId(pub u64);

/// What one connection asks for.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    pub address: IpAddr,
    /// `None` in dialects without multi-connection tests.
    pub membership: Option<Membership>,
    pub reserved: Option<(Direction, Rate)>,
    /// A connection takes its address's turn and its bandwidth only once it is activated, so that neither a
    /// lost Setup Response nor a forged request shuts anyone out.
    pub active: bool,
}

/// Connections that wait for their Activation Request, for each test that an address may run. Each holds a
/// port for an address that is not yet proven.
const PENDING_PER_TEST: usize = 64;

#[derive(Clone, Copy, Debug)]
struct Member {
    id: ConnectionId,
    membership: Option<Membership>,
    /// Its test, named by the first connection of that.
    test: ConnectionId,
}

#[derive(Debug, Default)]
struct AddressUse {
    pending: usize,
    running: Vec<Member>,
}

impl AddressUse {
    /// The test that `holding` would be a flow of: a running one, or a new one if there is room.
    fn test_for(
        &self,
        id: ConnectionId,
        holding: &Holding,
        limits: &Limits,
    ) -> Result<ConnectionId, Refusal> {
        let mut tests: Vec<ConnectionId> = self.running.iter().map(|member| member.test).collect();
        tests.sort_unstable();
        tests.dedup();
        // A second claim to the same place in a test is another test that drew the same identifier.
        let is_sibling = |member: &Member| {
            let both = member.membership.zip(holding.membership);
            both.is_some_and(|(theirs, ours)| {
                (theirs.ident, theirs.count) == (ours.ident, ours.count) && theirs.index != ours.index
            })
        };
        let joined = tests
            .iter()
            .find(|&&test| self.running.iter().filter(|member| member.test == test).all(is_sibling));
        joined
            .copied()
            .or((tests.len() < limits.tests_per_address).then_some(id))
            .ok_or(Refusal::TestsPerAddress)
    }
}

#[derive(Debug, Default)]
pub struct Ledger {
    holdings: HashMap<ConnectionId, Holding>,
    addresses: HashMap<IpAddr, AddressUse>,
    reserved: [u64; 2],
}

impl Ledger {
    /// Takes `holding` in place of what `id` held before. After a refusal `id` holds nothing.
    pub fn admit(&mut self, id: ConnectionId, holding: Holding, limits: &Limits) -> Result<(), Refusal> {
        self.release(id);
        if self.holdings.len() >= limits.max_connections {
            return Err(Refusal::Connections);
        }
        let unused = AddressUse::default();
        let current = self.addresses.get(&holding.address).unwrap_or(&unused);
        if !holding.active && current.pending >= PENDING_PER_TEST * limits.tests_per_address {
            return Err(Refusal::TestsPerAddress);
        }
        let test = current.test_for(id, &holding, limits)?;
        if let Some((direction, rate)) = holding.reserved {
            let reserved = &mut self.reserved[direction as usize];
            if limits.budget(direction).is_some_and(|budget| *reserved + rate.0 > budget.0) {
                return Err(Refusal::Bandwidth);
            }
            *reserved += if holding.active { rate.0 } else { 0 };
        }
        let address = self.addresses.entry(holding.address).or_default();
        if holding.active {
            address.running.push(Member { id, membership: holding.membership, test });
        } else {
            address.pending += 1;
        }
        self.holdings.insert(id, holding);
        Ok(())
    }

    pub fn release(&mut self, id: ConnectionId) {
        let Some(holding) = self.holdings.remove(&id) else { return };
        if let Some((direction, rate)) = holding.reserved.filter(|_| holding.active) {
            self.reserved[direction as usize] -= rate.0;
        }
        if let Some(address) = self.addresses.get_mut(&holding.address) {
            address.pending -= usize::from(!holding.active);
            address.running.retain(|member| member.id != id);
            if address.pending == 0 && address.running.is_empty() {
                self.addresses.remove(&holding.address);
            }
        }
    }

    pub fn connections(&self) -> usize {
        self.holdings.len()
    }

    pub fn addresses(&self) -> usize {
        self.addresses.len()
    }

    pub fn reserved(&self, direction: Direction) -> Rate {
        Rate(self.reserved[direction as usize])
    }
}

/// Allows a number of events a second, and a second's worth at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Throttle {
    paid_until: Moment,
}

impl Throttle {
    pub fn allows(&mut self, now: Moment, per_second: u32) -> bool {
        let paid_until = self.paid_until.max(now) + SECOND / u64::from(per_second.max(1));
        let allowed = paid_until <= now + SECOND;
        if allowed {
            self.paid_until = paid_until;
        }
        allowed
    }
}
