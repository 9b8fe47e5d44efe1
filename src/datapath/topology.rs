//! Which physical ports lie beneath a device, and the link header that frames need on them.

use crate::sys::netlink::{Device, DeviceKind};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Egress<'a> {
    /// The address that the kernel would send from.
    pub source: [u8; 6],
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
            DeviceKind::Bond => devices.iter().filter(|device| device.master == Some(lower.index)).collect(),
            DeviceKind::Vlan { .. } => return Err(format!("{} has two VLAN tags", top.name)),
            DeviceKind::Other => return Err(format!("{} is not an Ethernet device", lower.name)),
        };
        Ok(Self { source: top.mac, vlan, ports })
    }

    /// The ports that may be sent on.
    pub fn active_ports(&self) -> impl Iterator<Item = &'a Device> {
        self.ports.iter().copied().filter(|port| port.up && !port.standby)
    }
}
