//! How a queue's frame pool is divided. The frames for sending come first.

/// The kernel keeps this much free at the start of each chunk. When we send, the frame's metadata lies there.
pub const HEADROOM: u32 = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The kernel's unit, and the room of each frame that it receives into: 2048 or 4096.
    pub chunk: u32,
    /// The room of each frame that we send from: a chunk, or half of one.
    pub send_stride: u32,
    /// A packet may span several frames.
    pub multi_buffer: bool,
    /// The most frames that may wait for the worker. The XDP program drops what would exceed it.
    pub backlog: u32,
    /// Frames beyond those, which keep a zero-copy NIC's own ring filled for the host's other traffic.
    pub device_frames: u32,
    pub send_frames: u32,
}

impl Layout {
    pub fn receive_frames(&self) -> u32 {
        self.backlog + self.device_frames
    }

    /// It has a place for every frame, because drivers mishandle a full ring: some stop polling, and some
    /// use a buffer that the kernel has just freed.
    pub fn receive_ring(&self) -> u32 {
        self.receive_frames().next_power_of_two()
    }

    /// It has a place for every frame too, so we never ask how far the kernel has read. Before Linux 6.17,
    /// copy mode tells that late.
    pub fn send_ring(&self) -> u32 {
        self.send_frames.next_power_of_two()
    }

    fn send_chunks(&self) -> u64 {
        u64::from(self.send_frames * self.send_stride).div_ceil(self.chunk.into())
    }

    pub fn pool_bytes(&self) -> u64 {
        (self.send_chunks() + u64::from(self.receive_frames())) * u64::from(self.chunk)
    }

    pub(super) fn send_addresses(&self) -> impl Iterator<Item = u32> {
        (0..self.send_frames).map(|frame| frame * self.send_stride + HEADROOM)
    }

    pub(super) fn receive_addresses(&self) -> impl Iterator<Item = u64> {
        (0..self.receive_frames())
            .map(|frame| (self.send_chunks() + u64::from(frame)) * u64::from(self.chunk))
    }
}
