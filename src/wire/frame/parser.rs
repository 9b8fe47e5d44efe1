//! Finds the UDP payload in a frame.

use etherparse::EtherType;

use super::{ETHERNET_LEN, IPV4_LEN, IPV6_LEN, UDP, UDP_LEN, VLAN_LEN};
use crate::wire::{Reject, checksum};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpFrame<'a> {
    pub payload: &'a [u8],
    /// DSCP and ECN.
    pub tos: u8,
    /// The checksum held only the pseudo-header's sum: a sender on this host left the rest to a NIC.
    pub unfinished_checksum: bool,
    pub(super) pseudo_sum: u64,
}

/// Finds the UDP payload of a frame and verifies its checksums. `sum` is `checksum::sum` or a faster equal.
#[inline(always)]
pub fn parse(frame: &[u8], sum: impl Fn(&[u8]) -> u64) -> Result<UdpFrame<'_>, Reject> {
    let (ethernet, mut packet) = frame.split_first_chunk::<ETHERNET_LEN>().ok_or(Reject::Malformed)?;
    let mut ether_type = EtherType(u16::from_be_bytes([ethernet[12], ethernet[13]]));
    if ether_type == EtherType::VLAN_TAGGED_FRAME {
        let (tag, rest) = packet.split_first_chunk::<VLAN_LEN>().ok_or(Reject::Malformed)?;
        ether_type = EtherType(u16::from_be_bytes([tag[2], tag[3]]));
        packet = rest;
    }
    let ip = match ether_type {
        EtherType::IPV4 => parse_ipv4(packet)?,
        EtherType::IPV6 => parse_ipv6(packet)?,
        _ => return Err(Reject::Malformed),
    };
    let header: &[u8; UDP_LEN] = ip.payload.first_chunk().ok_or(Reject::Malformed)?;
    let udp_len = u16::from_be_bytes([header[4], header[5]]);
    let datagram = ip.payload.get(..udp_len.into()).ok_or(Reject::Malformed)?;
    let payload = datagram.get(UDP_LEN..).ok_or(Reject::Malformed)?;

    let claimed = u16::from_be_bytes([header[6], header[7]]);
    let pseudo_sum = ip.address_sum + u64::from(UDP) + u64::from(udp_len);
    // IPv4 lets a sender leave the checksum out (RFC 768); IPv6 does not.
    let sound = match claimed {
        0 => ether_type == EtherType::IPV4,
        _ => checksum::holds(pseudo_sum + sum(datagram)),
    };
    if !sound && claimed != checksum::fold(pseudo_sum) {
        return Err(Reject::Checksum);
    }
    Ok(UdpFrame { payload, tos: ip.tos, unfinished_checksum: !sound, pseudo_sum })
}

struct IpPacket<'a> {
    payload: &'a [u8],
    address_sum: u64,
    tos: u8,
}

#[inline(always)]
fn parse_ipv4(packet: &[u8]) -> Result<IpPacket<'_>, Reject> {
    let header: &[u8; IPV4_LEN] = packet.first_chunk().ok_or(Reject::Malformed)?;
    let fragment = u16::from_be_bytes([header[6], header[7]]) & 0x3FFF != 0;
    if header[0] != 0x45 || header[9] != UDP || fragment {
        return Err(Reject::Malformed);
    }
    if !checksum::holds(checksum::sum_header(header)) {
        return Err(Reject::Checksum);
    }
    let total_len = usize::from(u16::from_be_bytes([header[2], header[3]]));
    let payload = packet.get(IPV4_LEN..total_len).ok_or(Reject::Malformed)?;
    Ok(IpPacket { payload, address_sum: checksum::sum_header(&header[12..]), tos: header[1] })
}

#[inline(always)]
fn parse_ipv6(packet: &[u8]) -> Result<IpPacket<'_>, Reject> {
    let (header, rest) = packet.split_first_chunk::<IPV6_LEN>().ok_or(Reject::Malformed)?;
    if header[0] >> 4 != 6 || header[6] != UDP {
        return Err(Reject::Malformed);
    }
    let payload = rest.get(..u16::from_be_bytes([header[4], header[5]]).into()).ok_or(Reject::Malformed)?;
    Ok(IpPacket {
        payload,
        address_sum: checksum::sum_header(&header[8..]),
        tos: header[0] << 4 | header[1] >> 4,
    })
}
