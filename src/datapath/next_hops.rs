//! Keeps the link headers of XDP flows in step with the kernel's routes and neighbours.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use super::topology::Egress;
use super::worker::Token;
use crate::sys::netlink::{Device, Monitor, Netlink, NextHop};
use crate::sys::udp;
use crate::units::{MILLI, Moment, Nanos, SECOND};
use crate::wire::frame::{IpFlow, LinkHeader, Template};

const CHECK_FOR_CHANGES: Nanos = 50 * MILLI;
const CHECK_FOR_AGE: Nanos = SECOND;
const DISCARD_PORT: u16 = 9;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Way {
    flow: IpFlow,
    /// The device or VRF that the flow's socket is bound to, or zero.
    bound_to: u32,
    hop: NextHop,
    link: LinkHeader,
    /// The devices that can send it. None can while only the kernel knows how.
    pub ports: Vec<u32>,
    pub mtu: u32,
}

impl Way {
    pub fn template(&self) -> Option<Template> {
        Template::new(&self.link, &self.flow)
    }
}

/// A flow's way, but for its next hop's address.
fn look_up(
    netlink: &Netlink,
    devices: &[Device],
    token: Token,
    flow: IpFlow,
    bound_to: u32,
) -> Result<Way, String> {
    let route =
        netlink.route(&flow, bound_to).map_err(|error| format!("the route lookup failed: {error}"))?;
    if route.encapsulates {
        return Err("its route encapsulates packets".to_owned());
    }
    let egress = Egress::of(devices, route.hop.device)?;
    let (source, ports) = egress.for_flow(token.slot());
    let link = LinkHeader { source, destination: [0; 6], vlan: egress.vlan };
    Ok(Way { flow, bound_to, hop: route.hop, link, ports, mtu: egress.mtu })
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
        let monitor = Monitor::of_routing()?;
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

    /// An error says why frames cannot stand in for the flow's socket.
    pub fn find(&mut self, token: Token, flow: IpFlow, bound_to: u32) -> Result<Way, String> {
        self.listen();
        let mut way = look_up(&self.netlink, &self.devices, token, flow, bound_to)?;
        let neighbour = self.netlink.neighbour(way.hop);
        way.link.destination =
            neighbour.mac.ok_or_else(|| format!("next hop {} is not resolved", way.hop.address))?;
        Ok(way)
    }

    pub fn follow(&mut self, token: Token, way: Way) {
        self.ways.insert(token, way);
    }

    pub fn forget(&mut self, token: Token) {
        self.ways.remove(&token);
    }

    pub fn deadline(&self) -> Moment {
        if self.ways.is_empty() { Moment::NEVER } else { self.next_check }
    }

    /// The flows whose way has changed.
    pub fn changed(&mut self, now: Moment) -> Vec<(Token, Way)> {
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
            let old = way.clone();
            if reroute {
                *way = look_up(&self.netlink, &self.devices, token, old.flow, old.bound_to)
                    .unwrap_or_else(|_| Way { ports: Vec::new(), ..old.clone() });
            }
            let mac = macs.entry(way.hop).or_insert_with(|| {
                let neighbour = self.netlink.neighbour(way.hop);
                if !neighbour.fresh {
                    nudge(way.hop);
                }
                neighbour.mac
            });
            way.link.destination = mac.unwrap_or(old.link.destination);
            if *way != old {
                changed.push((token, way.clone()));
            }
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
