//! What ethtool and sysfs say of a network device.

use std::ffi::CStr;
use std::os::fd::AsRawFd;
use std::{fs, io};

use socket2::{Domain, Socket, Type};

use super::{checked, cpu};
use crate::units::Rate;

// From linux/ethtool.h, as are the structures.
const GET_DRIVER: u32 = 0x03;
const GET_COALESCING: u32 = 0x0E;
const GET_RINGS: u32 = 0x10;
const GET_TX_CHECKSUM: u32 = 0x16;
const GET_FLAGS: u32 = 0x25;
const GET_FLOW_HASH: u32 = 0x29;
const GET_CHANNELS: u32 = 0x3C;
const GET_TIMESTAMPING: u32 = 0x41;
const FLAG_LRO: u32 = 1 << 15;
const UDP_V4_FLOW: u32 = 2;
const HASH_PORTS: u64 = 1 << 6 | 1 << 7;

#[derive(Default)]
#[repr(C)]
struct Value {
    command: u32,
    data: u32,
}

#[derive(Default)]
#[repr(C)]
struct DriverInfo {
    command: u32,
    driver: [u8; 32],
    _versions_and_counts: [[u32; 8]; 5],
}

#[derive(Default)]
#[repr(C)]
struct Coalescing {
    command: u32,
    rx_micros: u32,
    _more_limits: [u32; 8],
    adaptive_rx: u32,
    _adaptive_limits: [u32; 12],
}

#[derive(Default)]
#[repr(C)]
struct RingParameters {
    command: u32,
    max_rx: u32,
    _other_maxima: [u32; 3],
    rx: u32,
    _mini_and_jumbo: [u32; 2],
    tx: u32,
}

#[derive(Default)]
#[repr(C)]
struct Channels {
    command: u32,
    max_rx: u32,
    _max_tx: u32,
    _max_other: u32,
    max_combined: u32,
    rx: u32,
    tx: u32,
    _other: u32,
    combined: u32,
}

/// The start of `struct ethtool_rxnfc`, which is all that this command reads and writes.
#[derive(Default)]
#[repr(C)]
struct FlowHash {
    command: u32,
    flow_type: u32,
    fields: u64,
}

#[derive(Default)]
#[repr(C)]
struct Timestamping {
    command: u32,
    abilities: u32,
    clock: i32,
    _tx_types: [u32; 4],
    rx_filters: u32,
    _reserved: [u32; 3],
}

/// `struct hwtstamp_config`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
struct StampConfig {
    flags: u32,
    tx_type: u32,
    rx_filter: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queues {
    pub receiving: u32,
    pub sending: u32,
    /// The most receive queues that the device can have.
    pub most: u32,
}

/// The descriptors in each of the NIC's own rings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RingSizes {
    pub receive: u32,
    pub send: u32,
    pub most_receive: u32,
}

/// Files in a device's folder in sysfs, and their values: two empty polls, 50 µs apart, before interrupts resume.
pub const DEFERRAL: [(&str, u32); 2] = [("napi_defer_hard_irqs", 2), ("gro_flush_timeout", 50_000)];

/// Writes files back as they were.
pub struct Restore(Vec<(String, String)>);

impl Drop for Restore {
    fn drop(&mut self) {
        self.0.iter().for_each(|(path, old)| _ = fs::write(path, old));
    }
}

pub struct Nic<'a>(pub &'a str);

impl Nic<'_> {
    /// `T` is the request's structure above, which is plain integers.
    fn ioctl<T>(&self, request: libc::c_ulong, mut data: T) -> io::Result<T> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        // SAFETY: all zeroes is a valid `ifreq`.
        let mut interface: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in interface.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.0.bytes()) {
            *place = byte as libc::c_char;
        }
        interface.ifr_ifru.ifru_data = (&raw mut data).cast();
        // SAFETY: `data` has the size that the request reads and writes, and outlives the call.
        checked(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut interface) })?;
        Ok(data)
    }

    fn ethtool<T>(&self, question: T) -> Option<T> {
        self.ioctl(libc::SIOCETHTOOL, question).ok()
    }

    pub fn driver(&self) -> Option<String> {
        let info = self.ethtool(DriverInfo { command: GET_DRIVER, ..DriverInfo::default() })?;
        Some(CStr::from_bytes_until_nul(&info.driver).ok()?.to_string_lossy().into_owned())
    }

    /// One of each for a driver that does not tell.
    pub fn queues(&self) -> Queues {
        let channels =
            self.ethtool(Channels { command: GET_CHANNELS, ..Channels::default() }).unwrap_or_default();
        Queues {
            receiving: (channels.rx + channels.combined).max(1),
            sending: (channels.tx + channels.combined).max(1),
            most: channels.max_rx.max(channels.max_combined).max(1),
        }
    }

    pub fn ring_sizes(&self) -> Option<RingSizes> {
        let rings = self.ethtool(RingParameters { command: GET_RINGS, ..RingParameters::default() })?;
        Some(RingSizes { receive: rings.rx, send: rings.tx, most_receive: rings.max_rx })
    }

    /// Whether UDP ports take part in the choice of a receive queue.
    pub fn hashes_udp_ports(&self) -> Option<bool> {
        let hash = self.ethtool(FlowHash { command: GET_FLOW_HASH, flow_type: UDP_V4_FLOW, fields: 0 })?;
        Some(hash.fields & HASH_PORTS == HASH_PORTS)
    }

    pub fn moderates_interrupts(&self) -> bool {
        let coalescing = self.ethtool(Coalescing { command: GET_COALESCING, ..Coalescing::default() });
        coalescing.is_some_and(|coalescing| coalescing.rx_micros != 0 || coalescing.adaptive_rx != 0)
    }

    pub fn offloads_tx_checksum(&self) -> bool {
        self.ethtool(Value { command: GET_TX_CHECKSUM, data: 0 }).is_some_and(|value| value.data != 0)
    }

    pub fn merges_with_lro(&self) -> bool {
        self.ethtool(Value { command: GET_FLAGS, data: 0 }).is_some_and(|flags| flags.data & FLAG_LRO != 0)
    }

    /// The index of the device's clock, if it can stamp every frame that it receives.
    pub fn stamping_clock(&self) -> Option<u32> {
        let info = self.ethtool(Timestamping { command: GET_TIMESTAMPING, ..Timestamping::default() })?;
        let stamps_all = info.abilities & libc::SOF_TIMESTAMPING_RX_HARDWARE != 0
            && info.rx_filters & (1 << libc::HWTSTAMP_FILTER_ALL) != 0;
        u32::try_from(info.clock).ok().filter(|_| stamps_all)
    }

    fn stamp_config(&self) -> StampConfig {
        self.ioctl(libc::SIOCGHWTSTAMP, StampConfig::default()).unwrap_or_default()
    }

    pub fn stamps_all_frames(&self) -> bool {
        self.stamp_config().rx_filter == libc::HWTSTAMP_FILTER_ALL
    }

    /// Widens the receive filter to all frames, and turns send stamps on if `sending` and they are off. The rest
    /// stays as a PTP daemon may have set it.
    pub fn stamp_all_frames(&self, sending: bool) -> io::Result<()> {
        let old = self.stamp_config();
        let tx_type =
            if sending && old.tx_type == libc::HWTSTAMP_TX_OFF { libc::HWTSTAMP_TX_ON } else { old.tx_type };
        let new = StampConfig { tx_type, rx_filter: libc::HWTSTAMP_FILTER_ALL, ..old };
        if new == old { Ok(()) } else { self.ioctl(libc::SIOCSHWTSTAMP, new).map(drop) }
    }

    fn attribute(&self, name: &str) -> Option<String> {
        fs::read_to_string(format!("/sys/class/net/{}/{name}", self.0))
            .ok()
            .map(|text| text.trim().to_owned())
    }

    /// Whether the kernel polls it by a timer while it is busy.
    pub fn defers_interrupts(&self) -> bool {
        DEFERRAL.iter().all(|(name, _)| self.attribute(name).is_some_and(|value| value != "0"))
    }

    /// Sets `DEFERRAL` until the result is dropped.
    pub fn defer_interrupts(&self) -> io::Result<Restore> {
        let mut restore = Restore(Vec::new());
        for (name, value) in DEFERRAL {
            let path = format!("/sys/class/net/{}/{name}", self.0);
            let old = fs::read_to_string(&path)?;
            fs::write(&path, value.to_string())?;
            restore.0.push((path, old));
        }
        Ok(restore)
    }

    pub fn numa_node(&self) -> Option<u32> {
        self.attribute("device/numa_node")?.parse().ok()
    }

    /// `None` for a device that is not on a bus.
    pub fn nearby_cpus(&self) -> Option<Vec<usize>> {
        self.attribute("device/local_cpulist").map(|list| cpu::parse_list(&list))
    }

    pub fn speed(&self) -> Option<Rate> {
        self.attribute("speed")?.parse().ok().filter(|&mbps| mbps > 0).map(Rate::mbps)
    }

    pub fn bytes(&self, received: bool) -> Option<u64> {
        self.attribute(if received { "statistics/rx_bytes" } else { "statistics/tx_bytes" })?.parse().ok()
    }
}
