//! What ethtool and sysfs say of a network device.

use std::ffi::CStr;
use std::os::fd::AsRawFd;
use std::{fs, io};

use socket2::{Domain, Socket, Type};

use super::{checked, cpu};
use crate::units::Rate;

const GET_DRIVER: u32 = 0x03;
const GET_TX_CHECKSUM: u32 = 0x16;
const GET_FLAGS: u32 = 0x25;
const GET_CHANNELS: u32 = 0x3C;
const GET_TIMESTAMPING: u32 = 0x41;
const FLAG_LRO: u32 = 1 << 15;

pub struct Nic<'a>(pub &'a str);

impl Nic<'_> {
    /// Every request that we make takes a structure of at most 64 words.
    fn ioctl(&self, request: libc::c_ulong, words: &mut [u32; 64]) -> io::Result<()> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        // SAFETY: all zeroes is a valid `ifreq`.
        let mut interface: libc::ifreq = unsafe { std::mem::zeroed() };
        for (place, byte) in interface.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(self.0.bytes()) {
            *place = byte as libc::c_char;
        }
        interface.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: `words` is larger than the structure of each request, and outlives the call.
        checked(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &raw mut interface) }).map(drop)
    }

    fn ethtool(&self, command: u32) -> io::Result<[u32; 64]> {
        let mut words = [0; 64];
        words[0] = command;
        self.ioctl(libc::SIOCETHTOOL, &mut words).map(|()| words)
    }

    pub fn driver(&self) -> Option<String> {
        let bytes: Vec<u8> =
            self.ethtool(GET_DRIVER).ok()?[1..9].iter().flat_map(|word| word.to_ne_bytes()).collect();
        Some(CStr::from_bytes_until_nul(&bytes).ok()?.to_string_lossy().into_owned())
    }

    /// The receive queues in use, and the most that the device has.
    pub fn queues(&self) -> (u32, u32) {
        let Ok([_, max_rx, _, _, max_combined, rx, _, _, combined, ..]) = self.ethtool(GET_CHANNELS) else {
            return (1, 1);
        };
        ((rx + combined).max(1), max_rx.max(max_combined).max(1))
    }

    pub fn offloads_tx_checksum(&self) -> bool {
        self.ethtool(GET_TX_CHECKSUM).is_ok_and(|words| words[1] != 0)
    }

    pub fn merges_with_lro(&self) -> bool {
        self.ethtool(GET_FLAGS).is_ok_and(|words| words[1] & FLAG_LRO != 0)
    }

    /// The index of the device's clock, if it can stamp every frame that it receives.
    pub fn stamping_clock(&self) -> Option<u32> {
        let [_, abilities, clock, _, _, _, _, filters, ..] = self.ethtool(GET_TIMESTAMPING).ok()?;
        let stamps_all = abilities & libc::SOF_TIMESTAMPING_RX_HARDWARE != 0
            && filters & (1 << libc::HWTSTAMP_FILTER_ALL) != 0;
        Some(clock).filter(|clock| stamps_all && clock.cast_signed() >= 0)
    }

    /// Widens the receive filter to all frames, and leaves the rest as a PTP daemon may have set it.
    pub fn stamp_all_frames(&self) -> io::Result<()> {
        const FILTER: usize = 2;
        let mut config = [0; 64];
        if self.ioctl(libc::SIOCGHWTSTAMP, &mut config).is_ok() && config[FILTER] == libc::HWTSTAMP_FILTER_ALL
        {
            return Ok(());
        }
        config[FILTER] = libc::HWTSTAMP_FILTER_ALL;
        self.ioctl(libc::SIOCSHWTSTAMP, &mut config)
    }

    fn attribute(&self, name: &str) -> Option<String> {
        fs::read_to_string(format!("/sys/class/net/{}/{name}", self.0))
            .ok()
            .map(|text| text.trim().to_owned())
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
