//! A table of bounded size whose entries lapse.

use std::collections::{BTreeMap, BTreeSet};

use crate::units::Moment;

/// About 200 MiB when full of addresses. Beyond it, the entry that would lapse first gives way.
const MAX_ENTRIES: usize = 1 << 20;

/// Trees, because a hash table of this size would hold up the control loop each time that it doubled.
#[derive(Debug)]
pub struct Expiring<K, V> {
    entries: BTreeMap<K, (Moment, V)>,
    by_end: BTreeSet<(Moment, K)>,
}

impl<K, V> Default for Expiring<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), by_end: BTreeSet::new() }
    }
}

impl<K: Ord + Copy, V: Default> Expiring<K, V> {
    pub fn get(&self, key: K) -> Option<&V> {
        self.entries.get(&key).map(|(_, value)| value)
    }

    /// Only a new entry takes `end`.
    pub fn entry(&mut self, key: K, end: Moment) -> &mut V {
        if !self.entries.contains_key(&key) {
            if let Some(&(_, first)) = self.by_end.first().filter(|_| self.len() >= MAX_ENTRIES) {
                self.remove(first);
            }
            self.by_end.insert((end, key));
        }
        &mut self.entries.entry(key).or_insert_with(|| (end, V::default())).1
    }

    pub fn remove(&mut self, key: K) {
        if let Some((end, _)) = self.entries.remove(&key) {
            self.by_end.remove(&(end, key));
        }
    }

    pub fn expire(&mut self, now: Moment) {
        while let Some(&(_, key)) = self.by_end.first().filter(|(end, _)| *end <= now) {
            self.remove(key);
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }
}
