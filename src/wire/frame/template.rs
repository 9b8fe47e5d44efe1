//! Writes the headers of a flow's frames.

use std::net::{IpAddr, SocketAddr};

use etherparse::{
    EtherType, Ethernet2Header, IpNumber, Ipv4Header, Ipv6Header, SingleVlanHeader, UdpHeader, VlanId,
};

use super::{ETHERNET_LEN, IPV4_LEN, IPV6_LEN, UDP, UDP_LEN, VLAN_LEN};
use crate::wire::checksum;
use crate::wire::load::{self, LoadBurst};

/// A template covers this much of a frame: the longest headers, a Load header, and zeroes up to a cache line.
pub const HEAD_LEN: usize = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkHeader {
    pub source: [u8; 6],
    pub destination: [u8; 6],
    pub vlan: Option<u16>,
}

/// A flow's addresses and markings, as its sender sees them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpFlow {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub tos: u8,
    pub hop_limit: u8,
}

/// A flow's headers with zero lengths and checksums, and the partial sums that complete them.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Template {
    ip_sum: u16,
    udp_sum: u16,
    ip_at: u8,
    udp_at: u8,
    head: [u8; HEAD_LEN],
}

impl Template {
    /// `None` if the addresses are of different families or the VLAN is no valid one.
    pub fn new(link: &LinkHeader, flow: &IpFlow) -> Option<Self> {
        let (ether_type, ip, addresses) = match (flow.local.ip(), flow.remote.ip()) {
            (IpAddr::V4(local), IpAddr::V4(remote)) => {
                let mut header =
                    Ipv4Header::new(0, flow.hop_limit, IpNumber::UDP, local.octets(), remote.octets())
                        .ok()?;
                header.dscp = (flow.tos >> 2).try_into().ok()?;
                header.ecn = (flow.tos & 3).try_into().ok()?;
                header.dont_fragment = true;
                header.total_len = 0;
                (EtherType::IPV4, header.to_bytes().to_vec(), 12..IPV4_LEN)
            }
            (IpAddr::V6(local), IpAddr::V6(remote)) => {
                let header = Ipv6Header {
                    traffic_class: flow.tos,
                    next_header: IpNumber::UDP,
                    hop_limit: flow.hop_limit,
                    source: local.octets(),
                    destination: remote.octets(),
                    ..Ipv6Header::default()
                };
                (EtherType::IPV6, header.to_bytes().to_vec(), 8..IPV6_LEN)
            }
            _ => return None,
        };
        let outer_type = if link.vlan.is_some() { EtherType::VLAN_TAGGED_FRAME } else { ether_type };
        let ethernet =
            Ethernet2Header { source: link.source, destination: link.destination, ether_type: outer_type };
        let mut bytes = ethernet.to_bytes().to_vec();
        if let Some(id) = link.vlan {
            let tag = SingleVlanHeader {
                vlan_id: VlanId::try_new(id).ok()?,
                ether_type,
                ..SingleVlanHeader::default()
            };
            bytes.extend(tag.to_bytes());
        }
        let source_port = flow.local.port();
        let destination_port = flow.remote.port();
        let udp = UdpHeader { source_port, destination_port, length: 0, checksum: 0 }.to_bytes();
        let ip_at = bytes.len() as u8;
        let udp_at = (bytes.len() + ip.len()) as u8;
        bytes.extend(ip.iter().chain(&udp));
        bytes.resize(HEAD_LEN, 0);
        Some(Self {
            ip_sum: checksum::fold(checksum::sum(&ip)),
            udp_sum: checksum::fold(checksum::sum(&ip[addresses]) + checksum::sum(&udp) + u64::from(UDP)),
            ip_at,
            udp_at,
            head: bytes.try_into().ok()?,
        })
    }

    #[inline]
    pub fn headers_len(&self) -> usize {
        self.udp_at() + UDP_LEN
    }

    /// The bounds here and in `ip_at` change nothing, but let the compiler drop every index check.
    #[inline]
    fn udp_at(&self) -> usize {
        usize::from(self.udp_at).min(ETHERNET_LEN + VLAN_LEN + IPV6_LEN)
    }

    #[inline]
    fn ip_at(&self) -> usize {
        usize::from(self.ip_at).min(ETHERNET_LEN + VLAN_LEN)
    }

    /// Writes the headers for a payload whose sum is `payload_sum`, and zeroes the rest of `head`.
    #[inline(always)]
    pub fn write(&self, head: &mut [u8; HEAD_LEN], payload_len: usize, payload_sum: u64) {
        *head = self.head;
        let mut put = |at: usize, value: u16| head[at..at + 2].copy_from_slice(&value.to_be_bytes());
        let ip = self.ip_at();
        let udp = self.udp_at();
        let udp_len = (UDP_LEN + payload_len) as u16;
        if udp == ip + IPV4_LEN {
            let total_len = udp_len.wrapping_add(IPV4_LEN as u16);
            put(ip + 2, total_len);
            put(ip + 10, !checksum::fold(u64::from(self.ip_sum) + u64::from(total_len)));
        } else {
            put(ip + 4, udp_len);
        }
        put(udp + 4, udp_len);
        // The length counts twice: in the pseudo-header and in the UDP header.
        put(
            udp + 6,
            checksum::finish_nonzero(u64::from(self.udp_sum) + 2 * u64::from(udp_len) + payload_sum),
        );
    }

    /// Writes the head of the burst's `index`th frame. `filler_sum` is the sum of what follows the Load header.
    #[inline(always)]
    pub fn write_load(&self, head: &mut [u8; HEAD_LEN], burst: &LoadBurst, index: u32, filler_sum: u64) {
        let words = burst.header_words(index);
        self.write(head, burst.payload_len(), checksum::sum_words(&words) + filler_sum);
        let header = &mut head[self.headers_len()..][..load::HEADER_LEN];
        for (place, word) in header.as_chunks_mut::<8>().0.iter_mut().zip(words) {
            *place = word.to_be_bytes();
        }
    }

    /// Puts the pseudo-header's sum in place of the UDP checksum, for a NIC to finish. Gives where the UDP
    /// header starts, and where in it the checksum lies.
    pub fn leave_checksum(&self, head: &mut [u8; HEAD_LEN], payload_len: usize) -> (u16, u16) {
        const CHECKSUM_AT: usize = 6;
        let udp = self.udp_at();
        let address_len = if udp == self.ip_at() + IPV4_LEN { 4 } else { 16 };
        let addresses = checksum::sum(&head[udp - 2 * address_len..udp]);
        let pseudo_sum = checksum::fold(addresses + u64::from(UDP) + (UDP_LEN + payload_len) as u64);
        head[udp + CHECKSUM_AT..][..2].copy_from_slice(&pseudo_sum.to_be_bytes());
        (udp as u16, CHECKSUM_AT as u16)
    }

    /// For a burst with a filler of zeroes.
    #[inline(always)]
    pub fn stencil(&self, burst: &LoadBurst) -> Stencil {
        let mut head = [0; HEAD_LEN];
        self.write_load(&mut head, burst, 0, 0);
        let load_at = self.headers_len();
        // A header with its own checksum always has the same sum, so then the UDP checksum stays as it is.
        let checksum_at = if burst.style.header_checksum { load_at + load::CHECKSUM_AT } else { load_at - 2 };
        let first = burst.first_sequence();
        let checksum = u16::from_be_bytes([head[checksum_at], head[checksum_at + 1]]);
        // RFC 1624: adding a complement takes a value out of the sum.
        let other_sum = u64::from(!checksum) + u64::from(!first);
        Stencil { head, first, other_sum, sequence_at: load_at + load::SEQUENCE_AT, checksum_at }
    }
}

/// The head of a burst's first frame. The others differ only in their sequence number and one checksum.
pub struct Stencil {
    head: [u8; HEAD_LEN],
    first: u32,
    /// Of all that the checksum covers but the sequence number.
    other_sum: u64,
    sequence_at: usize,
    checksum_at: usize,
}

impl Stencil {
    #[inline(always)]
    pub fn write(&self, head: &mut [u8; HEAD_LEN], index: u32) {
        let sequence = self.first.wrapping_add(index);
        let checksum = checksum::finish_nonzero(self.other_sum + u64::from(sequence));
        *head = self.head;
        head[self.sequence_at..][..4].copy_from_slice(&sequence.to_be_bytes());
        head[self.checksum_at..][..2].copy_from_slice(&checksum.to_be_bytes());
    }
}
