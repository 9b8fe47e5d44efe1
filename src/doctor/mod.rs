//! Checks whether a host is ready for line-rate tests. It only reads.

pub mod calibration;
mod check;
mod host;
mod port;
pub mod ring_cost;

use anyhow::{Context, Result};

pub use self::check::{Check, Grade, Group};
use crate::datapath::topology::Egress;
use crate::report::text::wrapped;
use crate::sys::netlink::{DeviceKind, Netlink};

/// Checks this host, and the ports beneath `interfaces`, or every Ethernet port that is up.
pub fn examine(interfaces: &[String]) -> Result<Vec<Group>> {
    let devices =
        Netlink::open().and_then(|netlink| netlink.devices()).context("cannot list the interfaces")?;
    let mut ports: Vec<_> = devices
        .iter()
        .filter(|device| interfaces.is_empty() && device.up && device.kind == DeviceKind::Ethernet)
        .collect();
    for name in interfaces {
        let device = devices
            .iter()
            .find(|device| device.name == *name)
            .with_context(|| format!("there is no interface {name:?}"))?;
        ports.extend(Egress::of(&devices, device.index).map_err(anyhow::Error::msg)?.ports);
    }
    let pools = ports.iter().map(|port| port::pool_bytes(port)).sum();
    Ok(std::iter::once(host::examine(pools)).chain(ports.into_iter().map(port::examine)).collect())
}

pub fn text(groups: &[Group]) -> String {
    const INDENT: &str = "                       ";
    let check = |check: &Check| {
        let fix = check.fix.as_ref().map(|fix| format!("{INDENT}fix: {fix}\n")).unwrap_or_default();
        format!(
            "  {:<5}{:<16}{}\n{fix}",
            check.grade.to_string(),
            check.name,
            wrapped(&check.finding, INDENT).trim_start()
        )
    };
    let group =
        |group: &Group| format!("{}\n{}", group.subject, group.checks.iter().map(check).collect::<String>());
    groups.iter().map(group).collect::<Vec<_>>().join("\n")
}
