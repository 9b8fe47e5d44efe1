//! The ports as the control thread sees them.

use crate::datapath::{Carrier, StampSource};
use crate::sys::netlink::Device;
use crate::sys::steering::AttachMode;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct XdpState {
    pub carrier: Carrier,
    pub mode: AttachMode,
    pub stamps: StampSource,
    /// The IP size.
    pub largest_packet: u32,
    /// The workers that can send on the port.
    pub senders: Vec<u16>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortState {
    pub device: u32,
    /// Its bit in a set of ports.
    pub bit: u64,
    pub xdp: Option<XdpState>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortsState {
    /// Every device of the host.
    pub devices: Vec<Device>,
    pub ports: Vec<PortState>,
    /// Why a named interface has no XDP.
    pub fallback: Option<String>,
    /// Why no test can work.
    pub failure: Option<String>,
    /// XDP fails flows on a port, or has moved to a safer mode there.
    pub degraded: bool,
}

impl PortsState {
    pub fn port(&self, device: u32) -> Option<&PortState> {
        self.ports.iter().find(|port| port.device == device)
    }

    /// The ports among `bits` that have XDP.
    pub fn attached(&self, bits: u64) -> impl Iterator<Item = &XdpState> {
        self.ports.iter().filter(move |port| port.bit & bits != 0).filter_map(|port| port.xdp.as_ref())
    }

    pub fn bits_of(&self, devices: impl IntoIterator<Item = u32>) -> u64 {
        devices.into_iter().filter_map(|device| self.port(device)).fold(0, |bits, port| bits | port.bit)
    }
}
