//! What a server's operator allows.

use std::net::IpAddr;

use ipnet::IpNet;

use super::keys::{KeyTable, Quota};
use crate::session::params::Direction;
use crate::units::{Nanos, Rate, SECOND};
use crate::wire::dialect::Dialect;

/// How many bits of an address count, in each family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixLengths {
    pub ipv4: u8,
    pub ipv6: u8,
}

impl PrefixLengths {
    pub fn cut(self, address: IpAddr) -> IpAddr {
        let length = if address.is_ipv4() { self.ipv4 } else { self.ipv6 };
        IpNet::new(address, length).map_or(address, |prefix| prefix.network())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quotas {
    pub period: Nanos,
    pub source: Quota,
    pub key: Quota,
}

impl Default for Quotas {
    fn default() -> Self {
        Self { period: 86_400 * SECOND, source: Quota::default(), key: Quota::default() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    pub max_connections: usize,
    /// What the journals of all connections may hold together.
    pub max_journal_bytes: usize,
    /// Addresses that agree this far are one source.
    pub source: PrefixLengths,
    /// The connections of one test count once.
    pub tests_per_address: usize,
    pub setups_per_second: u32,
    /// What all connections of a direction may reserve together.
    pub downstream: Option<Rate>,
    pub upstream: Option<Rate>,
    /// What a connection reserves when its client states no bandwidth.
    pub unstated: Option<Rate>,
    /// Of one connection.
    pub max_rate: Rate,
    pub max_fixed_rate: Rate,
    pub max_duration_s: u16,
    pub max_dscp: u8,
    pub fixed_rates_for_all: bool,
    /// Empty allows every address that `deny` does not name.
    pub allow: Vec<IpNet>,
    pub deny: Vec<IpNet>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 4096,
            max_journal_bytes: 1 << 30,
            source: PrefixLengths { ipv4: 32, ipv6: 128 },
            tests_per_address: 1,
            setups_per_second: 1000,
            downstream: None,
            upstream: None,
            unstated: None,
            max_rate: Rate::MAX,
            max_fixed_rate: Rate::MAX,
            max_duration_s: 60,
            max_dscp: 63,
            fixed_rates_for_all: false,
            allow: Vec::new(),
            deny: Vec::new(),
        }
    }
}

impl Limits {
    pub fn serves(&self, address: IpAddr) -> bool {
        let within = |prefixes: &[IpNet]| prefixes.iter().any(|prefix| prefix.contains(&address));
        !within(&self.deny) && (self.allow.is_empty() || within(&self.allow))
    }

    pub fn budget(&self, direction: Direction) -> Option<Rate> {
        match direction {
            Direction::Downstream => self.downstream,
            Direction::Upstream => self.upstream,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Policy {
    pub dialects: Vec<Dialect>,
    /// Empty for a server without authentication.
    pub keys: KeyTable,
    /// Clients without a key are served beside those with one.
    pub serve_keyless: bool,
    pub limits: Limits,
    pub quotas: Quotas,
    pub fast_search: bool,
    /// Answer requests that are not authentic, to help find out why.
    pub troubleshooting: bool,
    pub header_checksums: bool,
    pub jumbo: bool,
    pub ecn: bool,
    pub full_size_packets: bool,
    /// OB-UDPST's rule: a test gets the DSCP and ECN octet that it asks for, or this if that is lower.
    pub max_marking: Option<u8>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            dialects: vec![Dialect::Rfc9946],
            keys: KeyTable::default(),
            serve_keyless: false,
            limits: Limits::default(),
            quotas: Quotas::default(),
            fast_search: false,
            troubleshooting: false,
            header_checksums: false,
            jumbo: false,
            ecn: false,
            full_size_packets: false,
            max_marking: None,
        }
    }
}

impl Policy {
    pub fn quota_of_key(&self, id: u8) -> Quota {
        let own = self.keys.get(id).map(|key| key.quota).unwrap_or_default();
        Quota { tests: own.tests.or(self.quotas.key.tests), bytes: own.bytes.or(self.quotas.key.bytes) }
    }
}

/// Why a server turned down a request that was itself sound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    Version,
    AuthMode,
    Clock,
    MultiConnection,
    Connections,
    TestsPerAddress,
    BandwidthUnstated,
    Bandwidth,
    NoPort,
    Draining,
    NotOperator,
    Parameters,
    SourceQuota,
    KeyQuota,
}

impl Refusal {
    /// What happened, and which setting would change it.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Version => "its protocol version is not in server.protocols",
            Self::AuthMode => "its security mode is below the key's min_mode",
            Self::Clock => "its clock is too far from ours",
            Self::MultiConnection => "its multi-connection fields contradict each other",
            Self::Connections => "limits.max_connections is reached",
            Self::TestsPerAddress => "limits.tests_per_address is reached",
            Self::BandwidthUnstated => "it states no bandwidth, and limits.unstated_mbps is not set",
            Self::Bandwidth => "limits.downstream_mbps or limits.upstream_mbps is reached",
            Self::NoPort => "no test port could be opened; see server.test_ports and the limit on open files",
            Self::Draining => "the server is shutting down",
            Self::NotOperator => "it needs a key with operator = true, or limits.fixed_rates = \"all\"",
            Self::Parameters => "its test parameters are invalid or beyond the limits",
            Self::SourceQuota => "its source has used quota.tests_per_source or quota.megabytes_per_source",
            Self::KeyQuota => "its key has used its quota of tests or megabytes",
        }
    }
}
