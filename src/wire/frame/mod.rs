//! Ethernet, IP and UDP around a PDU, for the data path that bypasses the kernel's stack.

mod leader;
mod parser;
mod template;

use std::net::IpAddr;

pub use self::leader::Leader;
pub use self::parser::parse;
pub use self::template::{HEAD_LEN, IpFlow, LinkHeader, Template};

const ETHERNET_LEN: usize = 14;
const VLAN_LEN: usize = 4;
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const UDP_LEN: usize = 8;
const UDP: u8 = 17;

/// The IP and UDP header bytes of a datagram to or from `address`.
pub fn ip_overhead(address: IpAddr) -> u32 {
    (if address.is_ipv4() { IPV4_LEN } else { IPV6_LEN } + UDP_LEN) as u32
}

/// What the kernel knows of the way to a peer.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub mtu: u32,
    /// IP and UDP header bytes.
    pub ip_overhead: u32,
}
