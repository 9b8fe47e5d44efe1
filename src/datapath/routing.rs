//! Whether XDP can carry a flow, and the program's map of those that it does.

use std::net::UdpSocket;

use anyhow::{Context, Result};

use super::next_hops::{NextHops, Way};
use super::ports::PortsState;
use super::topology::Egress;
use super::worker::Token;
use super::worker::exchange::Command;
use super::worker::flow::FrameRoute;
use super::{Carrier, FlowSpec};
use crate::sys::flow_map::{FlowMap, SteeringSwitch};
use crate::sys::steering::SharedMaps;
use crate::sys::udp;
use crate::units::Moment;
use crate::wire::frame::IpFlow;

pub struct Routing {
    next_hops: NextHops,
    map: FlowMap,
}

fn frame_route(way: &Way, ports: &PortsState) -> Option<FrameRoute> {
    Some(FrameRoute { template: way.template()?, egress: ports.bits_of(way.ports.iter().copied()) })
}

impl Routing {
    pub fn open(maps: &SharedMaps) -> Result<Self> {
        let next_hops = NextHops::open().context("cannot read the kernel's network tables")?;
        Ok(Self { next_hops, map: FlowMap::open(maps)? })
    }

    /// Has XDP steer a flow, and says how to send it, or why that cannot be.
    pub fn admit(
        &mut self,
        token: Token,
        socket: &UdpSocket,
        ip: IpFlow,
        spec: &FlowSpec,
        ports: &PortsState,
    ) -> Result<(FrameRoute, Carrier), String> {
        let way = self.next_hops.find(token, ip, udp::bound_device(socket))?;
        let route = frame_route(&way, ports).ok_or("its addresses make no frame")?;
        let senders = || ports.attached(route.egress);
        let Some(carrier) = senders().map(|port| port.carrier).min() else {
            let reason =
                ports.fallback.as_deref().unwrap_or("its route leaves through an interface without XDP");
            return Err(reason.to_owned());
        };
        let has_xdp = |device| ports.port(device).is_some_and(|port| port.xdp.is_some());
        let hears = |device| {
            Egress::of(self.next_hops.devices(), device)
                .is_ok_and(|ingress| ingress.ports.iter().all(|port| has_xdp(port.index)))
        };
        if !spec.ingress.is_none_or(hears) {
            return Err("its packets arrive on an interface without XDP".to_owned());
        }
        if let Some(largest) =
            senders().map(|port| port.largest_packet).min().filter(|&largest| largest < spec.largest_packet)
        {
            return Err(format!(
                "AF_XDP carries packets of {largest} bytes at most here; larger ones need multi-buffer (Linux 6.6)"
            ));
        }
        if !self.map.admit(ip.local, ip.remote, token.0) {
            return Err("too many flows have its port number".to_owned());
        }
        self.next_hops.follow(token, way);
        Ok((route, carrier))
    }

    pub fn switch(&self, token: Token) -> SteeringSwitch {
        self.map.switch(token.0)
    }

    pub fn release(&mut self, token: Token, ip: &IpFlow) {
        self.map.release(ip.local.port(), token.0);
        self.next_hops.forget(token);
    }

    pub fn map_entries(&self) -> usize {
        self.map.admitted()
    }

    pub fn deadline(&self) -> Moment {
        self.next_hops.deadline()
    }

    /// What the owners of flows must be told of changes to their routes.
    pub fn changes(&mut self, now: Moment, ports: &PortsState) -> Vec<(Token, Command)> {
        let commands = |(token, way): (Token, Way)| {
            [Command::Reroute(token, frame_route(&way, ports)), Command::Mtu(token, way.mtu)]
                .map(|command| (token, command))
        };
        self.next_hops.changed(now).into_iter().flat_map(commands).collect()
    }
}
