//! The test that a user asked for.

use std::net::SocketAddr;

use super::analysis::Method;
use crate::control::handshake::Proposal;
use crate::session::lifecycle::QUIET_AFTER;
use crate::units::{MILLI, Nanos, Rate};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    pub name: String,
    pub address: SocketAddr,
    /// The name's further addresses, to be tried if that one fails.
    pub others: Vec<SocketAddr>,
}

impl Host {
    pub fn at(name: &str, address: SocketAddr) -> Self {
        Self { name: name.to_owned(), address, others: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::Display)]
pub enum Family {
    #[default]
    Any,
    #[strum(serialize = "IPv4")]
    Ipv4,
    #[strum(serialize = "IPv6")]
    Ipv6,
}

/// What the user asked for.
#[derive(Clone, Debug)]
pub struct Order {
    /// The flows take turns among them.
    pub hosts: Vec<Host>,
    pub family: Family,
    /// For the whole test; each flow gets its share of the bandwidth and the limit.
    pub proposal: Proposal,
    pub flows: usize,
    pub min_flows: usize,
    /// A fixed rate, shared among the flows.
    pub rate: Option<Rate>,
    pub verify: bool,
    pub until_stable: bool,
    pub method: Method,
    pub watched_interface: Option<String>,
    pub note: Option<String>,
}

impl Order {
    /// Without one of its own, a test waits for a packet only until it gives up on the path.
    pub fn tmax_ms(&self) -> Nanos {
        self.proposal.tmax.unwrap_or(QUIET_AFTER) / MILLI
    }

    /// One flow to each host, with the defaults for all else.
    pub fn new(hosts: Vec<Host>, proposal: Proposal) -> Self {
        Self {
            flows: hosts.len(),
            min_flows: hosts.len(),
            hosts,
            family: Family::Any,
            proposal,
            rate: None,
            verify: false,
            until_stable: false,
            method: Method::default(),
            watched_interface: None,
            note: None,
        }
    }
}
