//! Which physical ports lie beneath a device, and the link header that frames need on them.

use crate::sys::netlink::{Device, DeviceKind};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Egress<'a> {
    /// The address that the kernel would send from.
    pub source: [u8; 6],
    /// Each port sends from its own address instead, or the switch would see ours move between them.
    pub own_addresses: bool,
    pub mtu: u32,
    pub vlan: Option<u16>,
    /// The device itself, a VLAN's parent, or a bond's members.
    pub ports: Vec<&'a Device>,
}

impl<'a> Egress<'a> {
    /// An error says why raw frames cannot stand in for the device.
    pub fn of(devices: &'a [Device], index: u32) -> Result<Self, String> {
        let find = |index| {
            devices.iter().find(|device| device.index == index).ok_or(format!("device {index} is gone"))
        };
        let top = find(index)?;
        let (vlan, lower) = match top.kind {
            DeviceKind::Vlan { parent, id } => (Some(id), find(parent)?),
            _ => (None, top),
        };
        let ports = match lower.kind {
            DeviceKind::Ethernet => vec![lower],
            DeviceKind::Bond { .. } => {
                devices.iter().filter(|device| device.master == Some(lower.index)).collect()
            }
            DeviceKind::Vlan { .. } => return Err(format!("{} has two VLAN tags", top.name)),
            DeviceKind::Team => return Err(format!("{} is a team device; XDP needs a bond", lower.name)),
            DeviceKind::Other => return Err(format!("{} is not an Ethernet device", lower.name)),
        };
        let own_addresses = lower.kind == DeviceKind::Bond { own_addresses: true };
        Ok(Self { source: top.mac, own_addresses, mtu: top.mtu, vlan, ports })
    }

    /// The ports that may be sent on.
    pub fn active_ports(&self) -> impl Iterator<Item = &'a Device> {
        self.ports.iter().copied().filter(|port| port.up && !port.standby)
    }

    /// The source address and ports of one flow. `spread` differs between flows.
    pub fn for_flow(&self, spread: usize) -> ([u8; 6], Vec<u32>) {
        let active: Vec<&Device> = self.active_ports().collect();
        match spread.checked_rem(active.len()).filter(|_| self.own_addresses) {
            Some(place) => (active[place].mac, vec![active[place].index]),
            None => (self.source, active.iter().map(|port| port.index).collect()),
        }
    }
}
