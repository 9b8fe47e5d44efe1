//! The ledger of what connections hold: a place, their source's turn, and bandwidth.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;

use super::policy::{Limits, Refusal};
use crate::session::params::Direction;
use crate::units::{Moment, Nanos, Rate, SECOND};
use crate::wire::setup::Membership;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ConnectionId(pub u64);

impl ConnectionId {
    const LEAST: Self = Self(0);
    const GREATEST: Self = Self(u64::MAX);
}

/// What one connection asks for.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    /// Cut to the prefix by which sources are counted.
    pub address: IpAddr,
    /// `None` in dialects without multi-connection tests.
    pub membership: Option<Membership>,
    pub reserved: Option<(Direction, Rate)>,
    /// A connection takes its source's turn and its bandwidth only once it is activated, so that neither a
    /// lost Setup Response nor a forged request shuts anyone out.
    pub active: bool,
    /// When its Setup Request came.
    pub asked: Moment,
}

/// A source, the identifier and count that its connections claim, and the first of them.
type TestName = (IpAddr, Option<(u16, u8)>, ConnectionId);

impl Holding {
    fn name_of(&self, test: ConnectionId) -> TestName {
        (self.address, self.membership.map(|membership| (membership.ident, membership.count)), test)
    }
}

/// Connections that wait for their Activation Request, for each test that a source may run. Each holds a
/// port for an address that is not yet proven.
const PENDING_PER_TEST: usize = 64;
/// Long enough for a client's every try. Without it, a test could go on for ever by replacing its connections.
const JOINING_TIME: Nanos = 15 * SECOND;

#[derive(Debug, Default)]
struct Test {
    asked: Moment,
    indices: Vec<u8>,
    connections: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct SourceUse {
    pending: usize,
    tests: usize,
}

/// No step scans a source's connections, as a carrier NAT may have thousands.
#[derive(Debug, Default)]
pub struct Ledger {
    /// Each with its test.
    holdings: BTreeMap<ConnectionId, (Holding, ConnectionId)>,
    /// By source, and then by whether they are active.
    by_source: BTreeSet<(IpAddr, bool, ConnectionId)>,
    tests: BTreeMap<TestName, Test>,
    sources: HashMap<IpAddr, SourceUse>,
    reserved: [u64; 2],
}

impl Ledger {
    /// The running test that `holding` would be a connection of.
    pub fn test_joined_by(&self, holding: &Holding) -> Option<ConnectionId> {
        let index = holding.membership?.index;
        let namesakes = holding.name_of(ConnectionId::LEAST)..=holding.name_of(ConnectionId::GREATEST);
        // A second claim to the same place in a test is another test that drew the same identifier.
        let has_place =
            |test: &Test| !test.indices.contains(&index) && holding.asked <= test.asked + JOINING_TIME;
        self.tests.range(namesakes).find(|(_, test)| has_place(test)).map(|(name, _)| name.2)
    }

    fn use_of(&self, source: IpAddr) -> SourceUse {
        self.sources.get(&source).copied().unwrap_or_default()
    }

    pub fn is_crowded_by_pending(&self, source: IpAddr, limits: &Limits) -> bool {
        self.use_of(source).pending >= PENDING_PER_TEST * limits.tests_per_address
    }

    pub fn check(&self, holding: &Holding, limits: &Limits) -> Result<(), Refusal> {
        let over_budget = |(direction, rate): (Direction, Rate)| {
            limits.budget(direction).is_some_and(|budget| self.reserved(direction).0 + rate.0 > budget.0)
        };
        let is_one_too_many = self.use_of(holding.address).tests >= limits.tests_per_address
            && self.test_joined_by(holding).is_none();
        if self.holdings.len() >= limits.max_connections {
            Err(Refusal::Connections)
        } else if is_one_too_many || (!holding.active && self.is_crowded_by_pending(holding.address, limits))
        {
            Err(Refusal::TestsPerAddress)
        } else if holding.reserved.is_some_and(over_budget) {
            Err(Refusal::Bandwidth)
        } else {
            Ok(())
        }
    }

    /// Takes `holding` in place of what `id` held before. After a refusal `id` holds nothing.
    pub fn admit(&mut self, id: ConnectionId, holding: Holding, limits: &Limits) -> Result<(), Refusal> {
        self.release(id);
        self.check(&holding, limits)?;
        let test = self.test_joined_by(&holding).unwrap_or(id);
        let source = self.sources.entry(holding.address).or_default();
        if holding.active {
            source.tests += usize::from(test == id);
            let test = self
                .tests
                .entry(holding.name_of(test))
                .or_insert(Test { asked: holding.asked, ..Test::default() });
            test.connections += 1;
            test.indices.extend(holding.membership.map(|membership| membership.index));
            if let Some((direction, rate)) = holding.reserved {
                self.reserved[direction as usize] += rate.0;
            }
        } else {
            source.pending += 1;
        }
        self.by_source.insert((holding.address, holding.active, id));
        self.holdings.insert(id, (holding, test));
        Ok(())
    }

    pub fn release(&mut self, id: ConnectionId) {
        let Some((holding, test)) = self.holdings.remove(&id) else { return };
        self.by_source.remove(&(holding.address, holding.active, id));
        let source = self.sources.entry(holding.address).or_default();
        if holding.active {
            let name = holding.name_of(test);
            let test = self.tests.entry(name).or_default();
            test.connections -= 1;
            test.indices
                .retain(|&index| holding.membership.is_none_or(|membership| membership.index != index));
            if test.connections == 0 {
                self.tests.remove(&name);
                source.tests -= 1;
            }
            if let Some((direction, rate)) = holding.reserved {
                self.reserved[direction as usize] -= rate.0;
            }
        } else {
            source.pending -= 1;
        }
        if *source == SourceUse::default() {
            self.sources.remove(&holding.address);
        }
        if self.holdings.is_empty() {
            self.sources.shrink_to_fit();
        }
    }

    /// A source's running or else its pending connections, the oldest first.
    pub fn of_source(&self, source: IpAddr, active: bool) -> impl Iterator<Item = ConnectionId> {
        let all = (source, active, ConnectionId::LEAST)..=(source, active, ConnectionId::GREATEST);
        self.by_source.range(all).map(|&(_, _, id)| id)
    }

    pub fn connections(&self) -> usize {
        self.holdings.len()
    }

    pub fn addresses(&self) -> usize {
        self.sources.len()
    }

    pub fn reserved(&self, direction: Direction) -> Rate {
        Rate(self.reserved[direction as usize])
    }
}
