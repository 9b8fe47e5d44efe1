//! What each source and each key has used in its period (RFC 9097 section 10).

use std::net::IpAddr;

use super::expiring::Expiring;
use super::keys::Quota;
use super::policy::{Policy, Refusal};
use crate::units::Moment;

/// Who pays for a connection.
#[derive(Clone, Copy, Debug)]
pub struct Payer {
    pub source: IpAddr,
    pub key_id: Option<u8>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Spending {
    pub tests: u64,
    pub bytes: u64,
}

impl Spending {
    fn exhausts(&self, quota: Quota) -> bool {
        quota.tests.is_some_and(|tests| self.tests >= tests)
            || quota.bytes.is_some_and(|bytes| self.bytes >= bytes)
    }

    fn add(&mut self, more: Self) {
        self.tests += more.tests;
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

/// A period begins with the first test after the last period. Nothing is kept for those who have no quota.
#[derive(Debug, Default)]
pub struct Accounts {
    sources: Expiring<IpAddr, Spending>,
    keys: Expiring<u8, Spending>,
}

impl Accounts {
    /// Whether another test may begin.
    pub fn check(&self, payer: Payer, policy: &Policy) -> Result<(), Refusal> {
        let key_is_spent =
            |id| self.keys.get(id).is_some_and(|spent| spent.exhausts(policy.quota_of_key(id)));
        if self.sources.get(payer.source).is_some_and(|spent| spent.exhausts(policy.quotas.source)) {
            Err(Refusal::SourceQuota)
        } else if payer.key_id.is_some_and(key_is_spent) {
            Err(Refusal::KeyQuota)
        } else {
            Ok(())
        }
    }

    pub fn charge(&mut self, now: Moment, payer: Payer, spending: Spending, policy: &Policy) {
        let end = now + policy.quotas.period;
        if policy.quotas.source.is_set() {
            self.sources.entry(payer.source, end).add(spending);
        }
        if let Some(id) = payer.key_id.filter(|&id| policy.quota_of_key(id).is_set()) {
            self.keys.entry(id, end).add(spending);
        }
    }

    pub fn expire(&mut self, now: Moment) {
        self.sources.expire(now);
        self.keys.expire(now);
    }

    pub fn sources(&self) -> usize {
        self.sources.len()
    }
}
