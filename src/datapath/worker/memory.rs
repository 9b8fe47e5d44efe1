//! Rings in memory, laid out as AF_XDP's are. They let the real worker run with no kernel beneath it.

use std::collections::VecDeque;
use std::os::fd::RawFd;

use crate::sys::rings::{Flushed, RECEIVE_BATCH, Rings, TxFrame, visit_batch};
use crate::sys::xsk::{HEADROOM, XskOptions};

#[derive(Clone, Copy, Debug)]
struct Descriptor {
    address: u32,
    len: u16,
    continued: bool,
}

pub struct MemoryRings {
    pool: Vec<u8>,
    frame_size: usize,
    free: Vec<u32>,
    dirty: Vec<u16>,
    sending: VecDeque<Descriptor>,
    fill: VecDeque<u32>,
    arrived: VecDeque<Descriptor>,
    received: Vec<Descriptor>,
}

#[inline]
fn place(address: u32, len: usize) -> std::ops::Range<usize> {
    address as usize..address as usize + len
}

/// A ring's first `count` entries, before and after its wrap.
#[inline]
fn oldest(ring: &VecDeque<Descriptor>, count: usize) -> [&[Descriptor]; 2] {
    let (front, back) = ring.as_slices();
    let front = &front[..count.min(front.len())];
    [front, &back[..count - front.len()]]
}

impl MemoryRings {
    pub fn new(options: XskOptions) -> Self {
        let rx_frames = options.receive_frames();
        let tx_frames = options.ring_size / 2;
        let pool = vec![0; options.pool_bytes() as usize + 4096];
        // Each frame starts on a page or half of one.
        let base = (pool.as_ptr().align_offset(4096) + HEADROOM) as u32;
        let address = |frame| base + frame * options.frame_size;
        Self {
            pool,
            frame_size: options.frame_size as usize,
            free: (0..tx_frames).map(address).collect(),
            dirty: vec![0; (address(tx_frames) / options.frame_size) as usize],
            sending: VecDeque::with_capacity(tx_frames as usize),
            fill: (tx_frames..tx_frames + rx_frames).map(address).collect(),
            arrived: VecDeque::with_capacity(rx_frames as usize),
            received: Vec::with_capacity(RECEIVE_BATCH),
        }
    }

    #[inline]
    fn bytes(&self, descriptor: &Descriptor) -> &[u8] {
        &self.pool[place(descriptor.address, descriptor.len.into())]
    }

    /// Plays the device: shows and completes the oldest frames, until only `keep` are still in flight.
    pub fn transmit(&mut self, keep: usize, mut visit: impl FnMut(&[u8], bool)) {
        let count = self.sending.len().saturating_sub(keep);
        for part in oldest(&self.sending, count) {
            part.iter().for_each(|sent| visit(self.bytes(sent), sent.continued));
            self.free.extend(part.iter().map(|sent| sent.address));
        }
        self.sending.drain(..count);
    }

    /// Plays the device: gives a frame of `len` bytes to fill, which has then arrived. `None` if the ring is full.
    pub fn arrive(&mut self, len: usize, continued: bool) -> Option<&mut [u8]> {
        let address = self.fill.pop_front()?;
        self.arrived.push_back(Descriptor { address, len: len as u16, continued });
        Some(&mut self.pool[place(address, len)])
    }
}

impl Rings for MemoryRings {
    #[inline(always)]
    fn receive(&mut self, visit: impl FnMut(&[u8], bool)) -> usize {
        let count = self.arrived.len().min(RECEIVE_BATCH);
        self.received.clear();
        oldest(&self.arrived, count).into_iter().for_each(|part| self.received.extend_from_slice(part));
        self.arrived.drain(..count);
        visit_batch(&self.received, |frame| (self.bytes(frame), frame.continued), visit);
        self.fill.extend(self.received.iter().map(|received| received.address));
        count
    }

    #[inline]
    fn frame_len(&self) -> usize {
        self.frame_size - HEADROOM
    }

    #[inline]
    fn room(&self) -> usize {
        self.free.len()
    }

    #[inline]
    fn queue(&mut self, count: usize, len: usize, continued: bool, mut fill: impl FnMut(TxFrame<'_>)) {
        let frame_len = self.frame_len();
        let kept = self.free.len().saturating_sub(count);
        for &address in &self.free[kept..] {
            let dirty = &mut self.dirty[address as usize >> self.frame_size.trailing_zeros()];
            fill(TxFrame { bytes: &mut self.pool[place(address, frame_len)], dirty });
        }
        self.sending.extend(self.free[kept..].iter().map(|&address| Descriptor {
            address,
            len: len as u16,
            continued,
        }));
        self.free.truncate(kept);
    }

    fn flush(&mut self) -> Flushed {
        Flushed::default()
    }

    fn in_flight(&self) -> usize {
        self.sending.len()
    }

    fn descriptor(&self) -> Option<RawFd> {
        None
    }
}
