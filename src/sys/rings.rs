//! One queue's rings, as a worker uses them. AF_XDP has such rings, and so has the benchmark, in memory.

use std::os::fd::RawFd;

use super::cpu;

/// The most frames that one `receive` hands over.
pub const RECEIVE_BATCH: usize = 64;

/// A frame to fill. It holds what it was last sent with, and `dirty` is the caller's note on that.
pub struct TxFrame<'a> {
    pub bytes: &'a mut [u8],
    pub dirty: &'a mut u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flushed {
    /// Frames are still waiting for the device.
    pub pending: bool,
    /// Frames that the device took and dropped.
    pub dropped: u32,
    pub link_down: bool,
}

pub trait Rings {
    /// Shows each waiting frame, and whether the next continues the same packet. Gives how many there were.
    fn receive(&mut self, visit: impl FnMut(&[u8], bool)) -> usize;

    /// The bytes that one frame holds.
    fn frame_len(&self) -> usize;

    /// How many frames `queue` can take.
    fn room(&self) -> usize;

    /// Gives `fill` as many of `count` frames as there is room for, in the order in which the next `flush` will
    /// send `len` bytes of each.
    fn queue(&mut self, count: usize, len: usize, continued: bool, fill: impl FnMut(TxFrame<'_>));

    /// Hands the queued frames to the device, and takes back those that it is done with.
    fn flush(&mut self) -> Flushed;

    /// Frames that are queued or with the device.
    fn in_flight(&self) -> usize;

    /// Readable when frames are waiting.
    fn descriptor(&self) -> Option<RawFd>;
}

/// Visits a batch in order, with the next frames already on their way into the cache.
/// `open` gives a frame's bytes, and whether the next continues the same packet.
#[inline(always)]
pub fn visit_batch<'a, F>(
    batch: &'a [F],
    open: impl Fn(&'a F) -> (&'a [u8], bool),
    mut visit: impl FnMut(&[u8], bool),
) {
    const AHEAD: usize = 3;
    batch.iter().take(AHEAD).for_each(|frame| cpu::prefetch(open(frame).0));
    for (index, frame) in batch.iter().enumerate() {
        if let Some(later) = batch.get(index + AHEAD) {
            cpu::prefetch(open(later).0);
        }
        let (bytes, continued) = open(frame);
        visit(bytes, continued);
    }
}
