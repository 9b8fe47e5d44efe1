//! The checks of one port.

use super::{Check, Group};
use crate::datapath::Settings;
use crate::datapath::ports::driver::{FrameClass, Habits, PoolNeeds};
use crate::sys::clock::NicClock;
use crate::sys::cpu;
use crate::sys::netdev::Declared;
use crate::sys::netlink::Device;
use crate::sys::nic::{DEFERRAL, Nic, Queues};
use crate::sys::steering::XdpSupport;

const BETTER_NIC: &str = "use a NIC with the mlx5, ice or igc driver";
const UNDECLARED: &str = "not declared: the driver has no native XDP, or Linux is older than 6.3";
const TRY_IT: &str = "start the server; its log says what it got";

pub fn pool_bytes(port: &Device) -> u64 {
    let nic = Nic(&port.name);
    let needs = PoolNeeds {
        habits: habits(&nic),
        nic_rings: nic.ring_sizes(),
        ..PoolNeeds::new(Settings::default().ring_size, port.mtu)
    };
    needs.layout(true).pool_bytes() * u64::from(nic.queues().receiving)
}

fn habits(nic: &Nic<'_>) -> Habits {
    Habits::of(&nic.driver().unwrap_or_default())
}

fn xdp(port: &Device) -> [Check; 4] {
    let name = &port.name;
    let mtu = port.mtu;
    let support = XdpSupport::of(port.index).ok();
    let has = |feature| support.and_then(|support| support.has(feature));
    let modes = match has(XdpSupport::REDIRECT) {
        Some(true) => Check::ok("XDP modes", "native and generic"),
        Some(false) => Check::warn("XDP modes", "generic only", BETTER_NIC),
        None => Check::warn("XDP modes", UNDECLARED, TRY_IT),
    };
    let zero_copy = match has(XdpSupport::ZERO_COPY) {
        Some(true) => Check::ok("zero-copy", "yes"),
        Some(false) => Check::warn("zero-copy", "no; each frame is copied", BETTER_NIC),
        None => Check::warn("zero-copy", UNDECLARED, TRY_IT),
    };
    let size = match (FrameClass::of(mtu) == FrameClass::Jumbo, has(XdpSupport::MULTI_BUFFER)) {
        _ if mtu < 1500 => Check::warn(
            "MTU",
            format!("{mtu}, so packets may be smaller than clients expect"),
            format!("ip link set {name} mtu 1500"),
        ),
        (false, _) => Check::ok("MTU", mtu.to_string()),
        (true, Some(true)) => Check::ok("MTU", format!("{mtu}, through multi-buffer")),
        (true, _) => Check::warn(
            "MTU",
            format!("{mtu}, and the driver declares no multi-buffer"),
            format!("ip link set {name} mtu 1500"),
        ),
    };
    let other = match support.and_then(|support| support.attached_program) {
        None => Check::ok("XDP program", "none is attached"),
        Some(id) => Check::fail(
            "XDP program",
            format!(
                "program {id} is attached, and a port takes only one. If that is a running udpstx, all is well"
            ),
            format!("bpftool prog show id {id}; stop its owner, or: ip link set {name} xdp off"),
        ),
    };
    [modes, zero_copy, size, other]
}

fn timestamps(port: &Device) -> Check {
    let clock = Nic(&port.name).stamping_clock();
    let declared = Declared::by(port.index);
    let barred = XdpSupport::of(port.index).ok().and_then(|support| support.bars_stamps(declared));
    if let Some(reason) = clock.and(barred) {
        return Check::warn("timestamps", format!("kernel; the NIC can stamp, but {reason}"), BETTER_NIC);
    }
    let doubt =
        if declared.receive_stamps.is_none() { ", if the driver passes its stamps to XDP" } else { "" };
    match clock.map(|index| (index, NicClock::open(index))) {
        Some((index, Ok(_))) => Check::ok("timestamps", format!("hardware, by /dev/ptp{index}{doubt}")),
        Some((index, Err(error))) => Check::warn(
            "timestamps",
            format!("kernel; /dev/ptp{index} cannot be read: {error}"),
            format!("setfacl -m u:udpstx:r /dev/ptp{index}"),
        ),
        None => Check::warn("timestamps", "kernel; the NIC cannot stamp every frame", BETTER_NIC),
    }
}

fn queues(nic: &Nic<'_>) -> Check {
    let cpus = nic.nearby_cpus().or_else(|| cpu::allowed().ok()).map_or(1, |cpus| cpus.len() as u32);
    let Queues { receiving: used, most, .. } = nic.queues();
    let usable = habits(nic).usable_queues(most);
    let best = cpus.min(usable);
    let channels = if nic.driver().as_deref() == Some("veth") { "rx" } else { "combined" };
    let fix = format!("ethtool -L {} {channels} {best}", nic.0);
    if used == best {
        Check::ok("queues", format!("{used} of {most}"))
    } else if used > usable {
        Check::warn(
            "queues",
            format!("{used} of {most}; the driver takes native XDP with at most {usable}"),
            fix,
        )
    } else {
        Check::warn("queues", format!("{used} of {most}, for {cpus} nearby processors; {best} is best"), fix)
    }
}

fn ring(nic: &Nic<'_>) -> Check {
    const ENOUGH: u32 = 4096;
    match nic.ring_sizes().map(|rings| (rings.receive, rings.most_receive.min(ENOUGH))) {
        None => Check::ok("receive ring", "the driver does not tell"),
        Some((used, best)) if used >= best => Check::ok("receive ring", format!("{used} descriptors")),
        Some((used, best)) => Check::warn(
            "receive ring",
            format!("{used} descriptors, which a short delay of the driver fills"),
            format!("ethtool -G {} rx {best}", nic.0),
        ),
    }
}

fn interrupts(nic: &Nic<'_>) -> Check {
    if nic.defers_interrupts() {
        return Check::ok("interrupts", "deferred while the port is busy");
    } else if nic.moderates_interrupts() {
        return Check::ok("interrupts", "moderated by the NIC");
    }
    let commands = DEFERRAL.map(|(name, value)| format!("echo {value} >/sys/class/net/{}/{name}", nic.0));
    Check::warn(
        "interrupts",
        "one for each packet; datapath.defer_interrupts lets them gather",
        commands.join(" && "),
    )
}

fn spreading(nic: &Nic<'_>) -> Check {
    match nic.hashes_udp_ports() {
        _ if nic.queues().receiving == 1 => Check::ok("spreading", "there is one queue"),
        Some(true) => Check::ok("spreading", "by addresses and ports"),
        None => Check::ok("spreading", "the driver does not tell"),
        Some(false) => Check::warn(
            "spreading",
            "by addresses alone, so one client's flows share a worker",
            format!("ethtool -N {0} rx-flow-hash udp4 sdfn && ethtool -N {0} rx-flow-hash udp6 sdfn", nic.0),
        ),
    }
}

fn offloads(nic: &Nic<'_>) -> Check {
    if nic.merges_with_lro() {
        Check::warn(
            "offloads",
            "LRO is on, which most drivers cannot combine with XDP",
            format!("ethtool -K {} lro off", nic.0),
        )
    } else if nic.driver().as_deref() == Some("veth") && nic.offloads_tx_checksum() {
        let fix = format!("ethtool -K {} tx off tx-udp-segmentation off, and on its peer", nic.0);
        Check::warn("offloads", "this veth hands over unfinished checksums and merged frames", fix)
    } else {
        Check::ok("offloads", "none is in the way")
    }
}

fn numa(nic: &Nic<'_>) -> Check {
    let allowed = cpu::allowed().unwrap_or_default();
    match (nic.numa_node(), nic.nearby_cpus()) {
        (Some(node), Some(cpus)) if !cpus.iter().any(|cpu| allowed.contains(cpu)) => Check::warn(
            "NUMA",
            format!("node {node}, where this process may not run"),
            format!("numactl --cpunodebind={node} udpstx ..."),
        ),
        (Some(node), _) => Check::ok("NUMA", format!("node {node}")),
        (None, _) => Check::ok("NUMA", "tied to no node"),
    }
}

pub fn examine(port: &Device) -> Group {
    let nic = Nic(&port.name);
    let link = if port.up {
        Check::ok("link", "up")
    } else {
        Check::warn("link", "down", format!("ip link set {} up", port.name))
    };
    let mut checks = vec![link, Check::ok("driver", nic.driver().unwrap_or_else(|| "unknown".to_owned()))];
    checks.extend(xdp(port));
    checks.extend([
        timestamps(port),
        queues(&nic),
        ring(&nic),
        interrupts(&nic),
        spreading(&nic),
        offloads(&nic),
        numa(&nic),
    ]);
    Group { subject: port.name.clone(), checks }
}
