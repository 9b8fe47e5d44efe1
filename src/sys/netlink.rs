//! The kernel's tables of links, routes and neighbours.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::link::{
    BondMode, BondPortState, InfoBond, InfoBondPort, InfoData, InfoKind, InfoPortData, InfoVlan,
    LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, VlanProtocol,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteVia};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use crate::wire::frame::IpFlow;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DeviceKind {
    /// Takes Ethernet frames as they are.
    #[default]
    Ethernet,
    Vlan {
        parent: u32,
        id: u16,
    },
    Bond {
        /// Each member sends from its own address, as in balance-tlb and balance-alb.
        own_addresses: bool,
    },
    /// It picks a member for each packet by rules that we cannot read.
    Team,
    /// Loopback, a tunnel, a VRF, or a VLAN of another standard.
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub index: u32,
    pub name: String,
    pub kind: DeviceKind,
    pub mac: [u8; 6],
    pub mtu: u32,
    pub up: bool,
    /// The bond or bridge that it belongs to.
    pub master: Option<u32>,
    /// A member that its bond does not send on.
    pub standby: bool,
    /// A NIC, not something that `ip link add` makes.
    pub physical: bool,
}

/// Packets that a NIC could not hand to its host, since its driver was loaded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReceiveDrops {
    pub missed: u64,
    pub fifo: u64,
    pub overruns: u64,
    /// Mostly packets that the stack had no use for, but some drivers count a lack of buffers here.
    pub dropped: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub device: u32,
    pub address: IpAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Neighbour {
    pub mac: Option<[u8; 6]>,
    /// The kernel trusts the address, or is checking it. Otherwise it waits for a packet to send.
    pub fresh: bool,
}

/// The kernel's answer for one flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub hop: NextHop,
    /// It wraps packets in MPLS, SRv6 or the like.
    pub encapsulates: bool,
}

pub struct Netlink(Socket);

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self(socket))
    }

    fn ask(&self, question: RouteNetlinkMessage, flags: u16) -> io::Result<Vec<RouteNetlinkMessage>> {
        let mut request = NetlinkMessage::from(question);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        let mut answers = Vec::new();
        loop {
            let (datagram, _) = self.0.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Some(len) =
                rest.first_chunk().map(|len| u32::from_ne_bytes(*len) as usize).filter(|&len| len > 0)
            {
                // A message that the parser does not know is about a device that we could not use either.
                match NetlinkMessage::deserialize(rest).map(|message| message.into_parts().1) {
                    Ok(NetlinkPayload::InnerMessage(answer)) => answers.push(answer),
                    Ok(NetlinkPayload::Error(error)) => return Err(error.to_io()),
                    Ok(NetlinkPayload::Done(_)) => return Ok(answers),
                    _ => {}
                }
                rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            }
            if flags & NLM_F_DUMP == 0 {
                return Ok(answers);
            }
        }
    }

    pub fn devices(&self) -> io::Result<Vec<Device>> {
        let answers = self.ask(RouteNetlinkMessage::GetLink(LinkMessage::default()), NLM_F_DUMP)?;
        Ok(answers
            .iter()
            .filter_map(|answer| {
                if let RouteNetlinkMessage::NewLink(link) = answer { Some(device(link)) } else { None }
            })
            .collect())
    }

    pub fn receive_drops(&self, device: u32) -> Option<ReceiveDrops> {
        let mut question = LinkMessage::default();
        question.header.index = device;
        let RouteNetlinkMessage::NewLink(link) =
            self.ask(RouteNetlinkMessage::GetLink(question), 0).ok()?.pop()?
        else {
            return None;
        };
        link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(stats) => Some(ReceiveDrops {
                missed: stats.rx_missed_errors,
                fifo: stats.rx_fifo_errors,
                overruns: stats.rx_over_errors,
                dropped: stats.rx_dropped,
            }),
            _ => None,
        })
    }

    /// Where the kernel would send the flow's datagrams from an ordinary socket.
    pub fn next_hop(&self, flow: &IpFlow) -> io::Result<NextHop> {
        self.route(flow, 0).map(|route| route.hop)
    }

    /// `bound_to` is the device or VRF that the flow's socket is bound to, or zero.
    pub fn route(&self, flow: &IpFlow, bound_to: u32) -> io::Result<Route> {
        let remote = flow.remote.ip();
        let mut question = RouteMessage::default();
        let bits = if remote.is_ipv4() { 32 } else { 128 };
        question.header.address_family = family(remote);
        question.header.tos = flow.tos & !3;
        question.header.destination_prefix_length = bits;
        question.header.source_prefix_length = bits;
        question.attributes = vec![
            RouteAttribute::Destination(remote.into()),
            RouteAttribute::Source(flow.local.ip().into()),
            RouteAttribute::IpProto(libc::IPPROTO_UDP as u8),
            RouteAttribute::Sport(flow.local.port()),
            RouteAttribute::Dport(flow.remote.port()),
        ];
        let scope = if let std::net::SocketAddr::V6(scoped) = flow.remote { scoped.scope_id() } else { 0 };
        question.attributes.push(RouteAttribute::Oif(if scope == 0 { bound_to } else { scope }));
        let Some(RouteNetlinkMessage::NewRoute(route)) =
            self.ask(RouteNetlinkMessage::GetRoute(question), 0)?.pop()
        else {
            return Err(io::ErrorKind::NetworkUnreachable.into());
        };
        let mut hop = NextHop { device: 0, address: remote };
        let mut encapsulates = false;
        for attribute in route.attributes {
            match attribute {
                RouteAttribute::EncapType(_) => encapsulates = true,
                RouteAttribute::Oif(device) => hop.device = device,
                RouteAttribute::Gateway(RouteAddress::Inet(v4)) | RouteAttribute::Via(RouteVia::Inet(v4)) => {
                    hop.address = v4.into()
                }
                RouteAttribute::Gateway(RouteAddress::Inet6(v6))
                | RouteAttribute::Via(RouteVia::Inet6(v6)) => hop.address = v6.into(),
                _ => {}
            }
        }
        Ok(Route { hop, encapsulates })
    }

    pub fn neighbour(&self, hop: NextHop) -> Neighbour {
        let mut question = NeighbourMessage::default();
        question.header.family = family(hop.address);
        question.header.ifindex = hop.device;
        question.attributes.push(NeighbourAttribute::Destination(match hop.address {
            IpAddr::V4(v4) => NeighbourAddress::Inet(v4),
            IpAddr::V6(v6) => NeighbourAddress::Inet6(v6),
        }));
        let answer = self
            .ask(RouteNetlinkMessage::GetNeighbour(question), 0)
            .ok()
            .and_then(|mut answers| answers.pop());
        let Some(RouteNetlinkMessage::NewNeighbour(entry)) = answer else { return Neighbour::default() };
        let mac = entry.attributes.iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => mac.as_slice().try_into().ok(),
            _ => None,
        });
        Neighbour {
            mac,
            fresh: !matches!(
                entry.header.state,
                NeighbourState::Stale | NeighbourState::Failed | NeighbourState::None
            ),
        }
    }
}

pub fn device(link: &LinkMessage) -> Device {
    let mut device = Device {
        index: link.header.index,
        up: link.header.flags.contains(LinkFlags::LowerUp),
        physical: true,
        ..Device::default()
    };
    let mut parent = 0;
    let mut details = &[][..];
    for attribute in &link.attributes {
        match attribute {
            LinkAttribute::IfName(name) => device.name.clone_from(name),
            LinkAttribute::Address(mac) => device.mac = mac.as_slice().try_into().unwrap_or_default(),
            LinkAttribute::Mtu(mtu) => device.mtu = *mtu,
            LinkAttribute::Controller(master) => device.master = Some(*master),
            LinkAttribute::Link(index) => parent = *index,
            LinkAttribute::LinkInfo(info) => details = info,
            _ => {}
        }
    }
    for detail in details {
        match detail {
            LinkInfo::Kind(kind) => {
                device.physical = false;
                device.kind = match kind {
                    InfoKind::Bond => DeviceKind::Bond { own_addresses: false },
                    InfoKind::Vrf => DeviceKind::Other,
                    _ if kind.to_string() == "team" => DeviceKind::Team,
                    _ => DeviceKind::Ethernet,
                };
            }
            LinkInfo::Data(InfoData::Bond(bond)) => {
                let balancing = [BondMode::BalanceTlb, BondMode::BalanceAlb];
                let own_addresses = balancing.into_iter().any(|mode| bond.contains(&InfoBond::Mode(mode)));
                device.kind = DeviceKind::Bond { own_addresses };
            }
            LinkInfo::Data(InfoData::Vlan(vlan)) => {
                let id =
                    vlan.iter().find_map(|each| if let InfoVlan::Id(id) = each { Some(*id) } else { None });
                let id = id.filter(|_| !vlan.contains(&InfoVlan::Protocol(VlanProtocol::Ieee8021Ad)));
                device.kind = id.map_or(DeviceKind::Other, |id| DeviceKind::Vlan { parent, id });
            }
            LinkInfo::PortData(InfoPortData::BondPort(port)) => {
                device.standby = port.contains(&InfoBondPort::BondPortState(BondPortState::Backup));
            }
            _ => {}
        }
    }
    if link.header.link_layer_type != LinkLayerType::Ether {
        device.kind = DeviceKind::Other;
    }
    device
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub neighbours: bool,
    /// Or links, rules or nexthop objects.
    pub routes: bool,
}

/// Hears when the tables change.
pub struct Monitor(Socket);

impl Monitor {
    fn of(groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        groups.iter().try_for_each(|&group| socket.add_membership(group))?;
        socket.set_non_blocking(true)?;
        Ok(Self(socket))
    }

    pub fn of_links() -> io::Result<Self> {
        Self::of(&[libc::RTNLGRP_LINK])
    }

    /// Of all that decides a flow's link header.
    pub fn of_routing() -> io::Result<Self> {
        Self::of(&[
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_NEIGH,
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_IPV4_RULE,
            libc::RTNLGRP_IPV6_RULE,
            libc::RTNLGRP_NEXTHOP,
        ])
    }

    pub fn changes(&self) -> Changes {
        let mut changes = Changes::default();
        for _ in 0..4096 {
            let mut header = [0; 16];
            match self.0.recv(&mut &mut header[..], 0).map(|_| u16::from_ne_bytes([header[4], header[5]])) {
                Ok(libc::RTM_NEWNEIGH | libc::RTM_DELNEIGH) => changes.neighbours = true,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                // An overrun may have hidden anything.
                _ => changes.routes = true,
            }
        }
        changes
    }
}
