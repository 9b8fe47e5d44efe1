//! What drivers do differently, as read from their source, and the frame pool that suits one.

use crate::sys::netlink::ReceiveDrops;
use crate::sys::nic::RingSizes;
use crate::sys::steering::Prefix;
use crate::sys::xsk::{HEADROOM, Layout};

const SMALL_CHUNK: u32 = 2048;
const LARGE_CHUNK: u32 = 4096;
/// The largest MTUs whose frames fit a small chunk, and the 3 KiB that some drivers use of a large one.
const SMALL_MTU: u32 = 1700;
const LARGE_MTU: u32 = 3000;
/// An Ethernet header with a VLAN tag.
const LINK_HEADER: u32 = 18;
/// For a driver that does not tell.
const USUAL_RINGS: RingSizes = RingSizes { receive: 1024, send: 256, most_receive: 1024 };
/// Beyond the NIC's ring: a poll's frames that are not yet in ours, and those that mlx5 takes at once.
const SPARE_FRAMES: u32 = 256;

/// The default is safe for a driver that nobody has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Habits {
    /// In zero-copy it uses nearly all of a chunk. igb, igc and ixgbe round down to whole KiB, and then split or
    /// drop every full-size frame that comes to a small chunk.
    pub fills_chunks: bool,
    /// In zero-copy it loses a frame each time that its send ring fills (igc, in Linux 6.7).
    pub loses_frames_when_full: bool,
    /// In zero-copy it applies one frame's checksum request to those around it.
    pub shares_requests: bool,
    /// It may count a lack of buffers as `rx_dropped`.
    pub misses_as_dropped: bool,
    /// It takes native XDP only while at most half of its queues are in use.
    reserves_half_of_queues: bool,
}

impl Habits {
    pub fn of(driver: &str) -> Self {
        Self {
            fills_chunks: matches!(driver, "mlx5_core" | "ice" | "i40e"),
            loses_frames_when_full: driver == "igc",
            shares_requests: driver == "mlx5_core",
            misses_as_dropped: matches!(driver, "ice" | "i40e"),
            reserves_half_of_queues: driver == "ena",
        }
    }

    /// The most queues that may be in use under native XDP.
    pub fn usable_queues(&self, most: u32) -> u32 {
        if self.reserves_half_of_queues { (most / 2).max(1) } else { most }
    }

    /// The packets that the NIC dropped for want of room. igb and igc count each missed one as a FIFO error too.
    pub fn total_of(&self, drops: ReceiveDrops) -> u64 {
        drops.missed.max(drops.fifo).max(drops.overruns)
            + if self.misses_as_dropped { drops.dropped } else { 0 }
    }
}

/// The sizes of frame that an MTU calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameClass {
    Small,
    Large,
    Jumbo,
}

impl FrameClass {
    pub fn of(mtu: u32) -> Self {
        if mtu <= SMALL_MTU {
            Self::Small
        } else if mtu <= LARGE_MTU {
            Self::Large
        } else {
            Self::Jumbo
        }
    }
}

/// What decides a queue's frame pool.
#[derive(Clone, Copy, Debug)]
pub struct PoolNeeds {
    pub ring_size: u32,
    pub class: FrameClass,
    pub habits: Habits,
    pub nic_rings: Option<RingSizes>,
}

impl PoolNeeds {
    /// For a driver that nobody has read.
    pub fn new(ring_size: u32, mtu: u32) -> Self {
        Self { ring_size, class: FrameClass::of(mtu), habits: Habits::default(), nic_rings: None }
    }

    pub fn layout(&self, zero_copy: bool) -> Layout {
        let nic_rings = self.nic_rings.unwrap_or(USUAL_RINGS);
        let send_stride = if self.class == FrameClass::Small { SMALL_CHUNK } else { LARGE_CHUNK };
        let mut send_frames = self.ring_size / 2;
        if zero_copy && self.habits.loses_frames_when_full {
            // The rest of its ring is for the host's other traffic.
            send_frames = send_frames.min((nic_rings.send * 3 / 4).max(48));
        }
        Layout {
            chunk: if zero_copy && !self.habits.fills_chunks { LARGE_CHUNK } else { send_stride },
            send_stride,
            multi_buffer: self.class == FrameClass::Jumbo,
            backlog: self.ring_size,
            device_frames: if zero_copy { nic_rings.receive + SPARE_FRAMES } else { 0 },
            send_frames,
        }
    }
}

/// The largest IP packet that a pool carries.
pub fn largest_packet(layout: &Layout) -> u32 {
    if layout.multi_buffer {
        u32::MAX
    } else {
        layout.send_stride - HEADROOM - LINK_HEADER - Prefix::LEN as u32
    }
}
