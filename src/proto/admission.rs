//! The ledger of what connections hold: a place, their address's turn, and bandwidth.

use std::collections::HashMap;
use std::net::IpAddr;

use super::params::Direction;
use super::policy::{Limits, Refusal};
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
    /// A connection takes its address's turn only once it is activated, so that a lost Setup Response
    /// does not shut out the client's next try.
    pub active: bool,
}

#[derive(Debug, Default)]
pub struct Ledger {
    holdings: HashMap<ConnectionId, Holding>,
    active: HashMap<IpAddr, Vec<(ConnectionId, Option<Membership>)>>,
    reserved: [u64; 2],
}

impl Ledger {
    /// Takes `holding` in place of what `id` held before. After a refusal `id` holds nothing.
    pub fn admit(&mut self, id: ConnectionId, holding: Holding, limits: &Limits) -> Result<(), Refusal> {
        self.release(id);
        if self.holdings.len() >= limits.max_connections {
            return Err(Refusal::Connections);
        }
        self.check_address(&holding, limits)?;
        if let Some((direction, rate)) = holding.reserved {
            let reserved = &mut self.reserved[direction as usize];
            if limits.budget(direction).is_some_and(|budget| *reserved + rate.0 > budget.0) {
                return Err(Refusal::Bandwidth);
            }
            *reserved += rate.0;
        }
        if holding.active {
            self.active.entry(holding.address).or_default().push((id, holding.membership));
        }
        self.holdings.insert(id, holding);
        Ok(())
    }

    fn check_address(&self, holding: &Holding, limits: &Limits) -> Result<(), Refusal> {
        let running = self.active.get(&holding.address).map_or(&[][..], Vec::as_slice);
        if let Some(ours) = holding.membership {
            let mut siblings = running
                .iter()
                .filter_map(|(_, theirs)| theirs.filter(|theirs| theirs.ident == ours.ident))
                .peekable();
            // A second claim to the same place in a test is another test that drew the same identifier.
            if siblings.peek().is_some()
                && siblings.all(|theirs| theirs.index != ours.index && theirs.count == ours.count)
            {
                return Ok(());
            }
        }
        let mut tests: Vec<_> =
            running.iter().map(|(id, member)| member.map(|member| member.ident).ok_or(*id)).collect();
        tests.sort_unstable();
        tests.dedup();
        if tests.len() < limits.tests_per_address { Ok(()) } else { Err(Refusal::TestsPerAddress) }
    }

    pub fn release(&mut self, id: ConnectionId) {
        let Some(holding) = self.holdings.remove(&id) else { return };
        if let Some((direction, rate)) = holding.reserved {
            self.reserved[direction as usize] -= rate.0;
        }
        if let Some(running) = self.active.get_mut(&holding.address) {
            running.retain(|(other, _)| *other != id);
            if running.is_empty() {
                self.active.remove(&holding.address);
            }
        }
    }

    pub fn connections(&self) -> usize {
        self.holdings.len()
    }

    pub fn addresses(&self) -> usize {
        self.active.len()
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
