//! The checks that concern no one interface.

use std::fs;

use caps::Capability;

use super::{Check, Group};
use crate::sys::steering::{SharedMaps, Steering, Variant};
use crate::sys::xsk::socket::XskFeatures;
use crate::sys::{clock, process};

/// What the socket data path asks for.
const WANTED_BUFFER: u64 = 8 << 20;

fn sysctl(name: &str) -> String {
    fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/"))).unwrap_or_default().trim().to_owned()
}

/// Distributions carry features back to old kernels, so this tries each and does not read the version.
fn kernel() -> Check {
    let release = sysctl("kernel.osrelease");
    let upgrade = "install a newer kernel; docs/drivers.md names the least for each feature";
    if process::XDP_CAPABILITIES.iter().any(|&(capability, _)| !process::has_capability(capability)) {
        return Check::warn(
            "kernel",
            format!("{release}: what it can do takes privileges to try"),
            "use sudo",
        );
    }
    let features = match XskFeatures::probe() {
        Ok(features) => features,
        Err(error) => {
            return Check::fail(
                "kernel",
                format!("{release} has no AF_XDP: {error}"),
                "use a kernel with CONFIG_XDP_SOCKETS",
            );
        }
    };
    if let Err(error) = SharedMaps::create().and_then(|maps| Steering::load(Variant::default(), &maps)) {
        return Check::fail("kernel", format!("{release}: {error:#}"), upgrade);
    }
    let optional = [
        (features.multi_buffer, "multi-buffer, for jumbo frames (Linux 6.6)"),
        (features.send_metadata, "send stamps and checksum offload (Linux 6.11)"),
    ];
    match optional
        .iter()
        .filter(|(present, _)| !present)
        .map(|&(_, name)| name)
        .collect::<Vec<_>>()
        .as_slice()
    {
        [] => Check::ok("kernel", release),
        lacking => Check::warn("kernel", format!("{release} lacks {}", lacking.join(", and ")), upgrade),
    }
}

fn privileges() -> Check {
    let lacking =
        process::XDP_CAPABILITIES.iter().filter(|(capability, _)| !process::has_capability(*capability));
    match lacking
        .map(|(capability, reason)| format!("{capability} (to {reason})"))
        .collect::<Vec<_>>()
        .as_slice()
    {
        [] => Check::ok("privileges", "this user can start XDP"),
        lacking => Check::warn(
            "privileges",
            format!("this user lacks {}", lacking.join(", ")),
            "use sudo, or the udpstx service, which has them",
        ),
    }
}

fn locked_memory(pools: u64) -> Check {
    let limit = process::locked_memory_limit();
    let needed = format!("the frame pools take {} MiB", pools >> 20);
    if limit >= pools || process::has_capability(Capability::CAP_IPC_LOCK) {
        Check::ok("locked memory", needed)
    } else {
        Check::warn(
            "locked memory",
            format!("{needed}, and this user may lock {} MiB", limit >> 20),
            "ulimit -l unlimited",
        )
    }
}

fn socket_buffers() -> Check {
    match sysctl("net.core.rmem_max").parse::<u64>().unwrap_or(0) {
        limit if limit >= WANTED_BUFFER / 2 => {
            Check::ok("socket buffers", format!("up to {} KiB", limit >> 10))
        }
        limit => {
            let finding = format!("up to {} KiB, too little for fast flows on sockets", limit >> 10);
            Check::warn("socket buffers", finding, format!("sysctl -w net.core.rmem_max={WANTED_BUFFER}"))
        }
    }
}

fn time() -> Check {
    if clock::is_synchronized() {
        Check::ok("clock", "synchronized")
    } else {
        Check::warn(
            "clock",
            "not synchronized; authentication fails beyond 5 s of difference",
            "install chrony",
        )
    }
}

pub fn examine(pools: u64) -> Group {
    Group {
        subject: "This host".to_owned(),
        checks: vec![kernel(), privileges(), locked_memory(pools), socket_buffers(), time()],
    }
}
