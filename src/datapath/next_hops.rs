//! Keeps the link headers of XDP flows in step with the kernel's routes and neighbours.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use super::topology::Egress;
use super::worker::flow::Token;
use crate::sys::netlink::{Device, Monitor, Netlink, NextHop};
use crate::sys::udp;
use crate::units::{MILLI, Moment, Nanos, SECOND};
use crate::wire::frame::{IpFlow, LinkHeader, Template};

const CHECK_FOR_CHANGES: Nanos = 50 * MILLI;
const CHECK_FOR_AGE: Nanos = SECOND;
const DISCARD_PORT: u16 = 9;

#[derive(Clone, Debug)]
struct Way {
    flow: IpFlow,
    hop: NextHop,
    link: LinkHeader,
    ports: Vec<u32>,
}

pub struct NextHops {
    netlink: Netlink,
    monitor: Monitor,
    devices: Vec<Device>,
    ways: HashMap<Token, Way>,
    /// Routes have changed since the ways were found.
    outdated: bool,
    next_check: Moment,
    next_age_check: Moment,
}

impl NextHops {
    pub fn open() -> io::Result<Self> {
        let netlink = Netlink::open()?;
        let monitor = Monitor::open()?;
        Ok(Self {
            devices: netlink.devices()?,
            netlink,
            monitor,
            ways: Default::default(),
            outdated: Default::default(),
            next_check: Default::default(),
            next_age_check: Default::default(),
        })
    }

    pub fn devices(&self) -> &[Device] {
        &self.devices
    }

    /// Takes in what the kernel has announced.
    fn listen(&mut self) {
        let changes = self.monitor.changes();
        if changes.neighbours {
            self.next_age_check = Moment(0);
        }
        if changes.routes {
            self.outdated = true;
            self.devices = self.netlink.devices().unwrap_or_else(|_| std::mem::take(&mut self.devices));
        }
    }

    fn find(&self, flow: IpFlow) -> Result<Way, String> {
        let hop =
            self.netlink.next_hop(&flow).map_err(|error| format!("the route lookup failed: {error}"))?;
        let egress = Egress::of(&self.devices, hop.device)?;
        let destination = self
            .netlink
            .neighbour(hop)
            .mac
            .ok_or_else(|| format!("next hop {} is not resolved", hop.address))?;
        let link = LinkHeader { source: egress.source, destination, vlan: egress.vlan };
        Ok(Way { flow, hop, link, ports: egress.active_ports().map(|port| port.index).collect() })
    }

    /// Starts to follow a flow. Gives its headers and the ports that can send it, or why there are none.
    pub fn follow(&mut self, token: Token, flow: IpFlow) -> Result<(Template, Vec<u32>), String> {
        self.listen();
        let way = self.find(flow)?;
        let found =
            (Template::new(&way.link, &flow).ok_or("its addresses make no frame")?, way.ports.clone());
        self.ways.insert(token, way);
        Ok(found)
    }

    pub fn forget(&mut self, token: Token) {
        self.ways.remove(&token);
    }

    pub fn deadline(&self) -> Moment {
        if self.ways.is_empty() { Moment::NEVER } else { self.next_check }
    }

    /// The flows whose headers have changed. One that has no way left through its ports keeps the old.
    pub fn changed(&mut self, now: Moment) -> Vec<(Token, Template)> {
        if now < self.deadline() {
            return Vec::new();
        }
        self.next_check = now + CHECK_FOR_CHANGES;
        self.listen();
        let reroute = std::mem::take(&mut self.outdated);
        if !reroute && now < self.next_age_check {
            return Vec::new();
        }
        self.next_age_check = now + CHECK_FOR_AGE;

        let mut changed = Vec::new();
        let mut macs = HashMap::new();
        for (&token, way) in &mut self.ways {
            let old = way.link;
            let hop = reroute.then(|| self.netlink.next_hop(&way.flow).ok()).flatten();
            if let Some((hop, egress)) =
                hop.and_then(|hop| Some((hop, Egress::of(&self.devices, hop.device).ok()?)))
                && egress.ports.iter().any(|port| way.ports.contains(&port.index))
            {
                way.hop = hop;
                way.link.source = egress.source;
                way.link.vlan = egress.vlan;
            }
            let mac = macs.entry(way.hop).or_insert_with(|| {
                let neighbour = self.netlink.neighbour(way.hop);
                if !neighbour.fresh {
                    nudge(way.hop);
                }
                neighbour.mac
            });
            way.link.destination = mac.unwrap_or(way.link.destination);
            changed.extend(
                Template::new(&way.link, &way.flow)
                    .filter(|_| way.link != old)
                    .map(|template| (token, template)),
            );
        }
        changed
    }
}

/// Our frames bypass the kernel, which checks a neighbour only when it has something to send there.
/// An empty datagram to the next hop's discard port is such a thing, and needs no privilege.
fn nudge(hop: NextHop) {
    let (any, discard): (IpAddr, SocketAddr) = match hop.address {
        IpAddr::V4(v4) => (Ipv4Addr::UNSPECIFIED.into(), (v4, DISCARD_PORT).into()),
        IpAddr::V6(v6) => {
            (Ipv6Addr::UNSPECIFIED.into(), SocketAddrV6::new(v6, DISCARD_PORT, 0, hop.device).into())
        }
    };
    let _ = udp::bind((any, 0).into(), 1).and_then(|socket| socket.send_to(&[], discard));
}
