//! Remembers Setup Requests for as long as their time would pass the check.

use std::collections::{BTreeSet, VecDeque};
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;

use crate::units::{Moment, Nanos, SECOND};
use crate::wire::envelope::Claim;

const LEAST_ROOM: usize = 64;

#[derive(Debug, Default)]
pub struct ReplayCache {
    /// Its key is secret, so nobody can aim at another's fingerprint.
    hasher: RandomState,
    seen: BTreeSet<u64>,
    /// One queue for each length of time window, so that each is in order of expiry.
    expiry: [VecDeque<(Moment, u64)>; 2],
}

impl ReplayCache {
    /// Requests of versions 8 and 9 hold nothing of the client's own: all that sign with one key in one second
    /// are the same. Only their source tells them apart.
    fn fingerprint(&self, claim: &Claim, from: SocketAddr) -> u64 {
        self.hasher.hash_one((claim.digest, (!claim.dialect.has_multi_connection()).then_some(from)))
    }

    pub fn contains(&self, claim: &Claim, from: SocketAddr) -> bool {
        self.seen.contains(&self.fingerprint(claim, from))
    }

    pub fn insert(&mut self, now: Moment, claim: &Claim, from: SocketAddr) {
        let window = claim.dialect.time_window();
        let fingerprint = self.fingerprint(claim, from);
        self.seen.insert(fingerprint);
        let expires = now + Nanos::from(2 * window + 1) * SECOND;
        self.expiry[usize::from(window > 5)].push_back((expires, fingerprint));
    }

    pub fn expire(&mut self, now: Moment) {
        for queue in &mut self.expiry {
            while let Some((_, fingerprint)) = queue.pop_front_if(|(expires, _)| *expires <= now) {
                self.seen.remove(&fingerprint);
            }
            // Give back what a busy spell took.
            if queue.capacity() > 4 * queue.len() + LEAST_ROOM {
                queue.shrink_to(2 * queue.len());
            }
        }
    }

    pub fn len(&self) -> usize {
        self.seen.len()
    }
}
