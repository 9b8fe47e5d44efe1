//! The key table (draft -07 section 4.3).

use crate::units::WallTime;
use crate::wire::envelope::AuthMode;
use crate::wire::key::Secret;

/// From `start` up to, but not including, `end`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lifetime {
    pub start: Option<WallTime>,
    pub end: Option<WallTime>,
}

impl Lifetime {
    pub fn contains(&self, time: WallTime) -> bool {
        self.start.is_none_or(|start| start <= time) && self.end.is_none_or(|end| time < end)
    }
}

/// What may be used in one period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quota {
    pub tests: Option<u64>,
    /// Of load, at the IP layer.
    pub bytes: Option<u64>,
}

impl Quota {
    pub fn is_set(self) -> bool {
        self != Self::default()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    pub id: u8,
    pub name: Option<String>,
    pub secret: Secret,
    /// May ask for fixed and starting rates, and for RFC 8337 tests.
    pub operator: bool,
    pub min_mode: AuthMode,
    /// When a client signs with it.
    pub send: Lifetime,
    /// When a server takes it.
    pub accept: Lifetime,
    /// Within the server's own limit.
    pub max_duration_s: Option<u16>,
    /// Each part that is set replaces the server's quota for a key.
    pub quota: Quota,
}

impl Key {
    pub fn new(id: u8, secret: Secret) -> Self {
        Self {
            id,
            name: None,
            secret,
            operator: false,
            min_mode: AuthMode::Control,
            send: Default::default(),
            accept: Default::default(),
            max_duration_s: None,
            quota: Quota::default(),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyTable(pub Vec<Key>);

impl KeyTable {
    pub fn get(&self, id: u8) -> Option<&Key> {
        self.0.iter().find(|key| key.id == id)
    }

    /// A file gives each id once, but OB-UDPST's `-a` stands behind every id.
    pub fn accepting(&self, id: u8, now: WallTime) -> impl Iterator<Item = &Key> {
        self.0.iter().filter(move |key| key.id == id && key.accept.contains(now))
    }

    /// Of the keys that may be sent now, the one whose time began last; among equals, the lowest id.
    pub fn for_sending(&self, now: WallTime) -> Option<&Key> {
        self.0
            .iter()
            .filter(|key| key.send.contains(now))
            .max_by_key(|key| (key.send.start, u8::MAX - key.id))
    }
}
