//! Rings in memory, laid out as AF_XDP's are. They let the real worker run with no kernel beneath it.

use std::collections::VecDeque;
use std::os::fd::RawFd;

use crate::sys::cpu;
use crate::sys::rings::{Flushed, RECEIVE_BATCH, Rings, TxFrame};
use crate::sys::xsk::{HEADROOM, XskOptions};

#[derive(Clone, Copy, Debug)]
struct Descriptor {
    frame: u32,
    len: u16,
    continued: bool,
}

pub struct MemoryRings {
    pool: Vec<u8>,
    /// Where the first frame's bytes begin, so that each frame starts on a page or half of one.
    base: usize,
    frame_size: usize,
    free: Vec<u32>,
    dirty: Vec<u16>,
    sending: VecDeque<Descriptor>,
    fill: VecDeque<u32>,
    arrived: VecDeque<Descriptor>,
}

impl MemoryRings {
    pub fn new(options: XskOptions) -> Self {
        let (rx_frames, tx_frames) = (options.receive_frames(), options.ring_size / 2);
        let pool = vec![0; options.pool_bytes() as usize + 4096];
        Self {
            base: pool.as_ptr().align_offset(4096) + HEADROOM,
            pool,
            frame_size: options.frame_size as usize,
            free: (0..tx_frames).collect(),
            dirty: vec![0; tx_frames as usize],
            sending: VecDeque::with_capacity(tx_frames as usize),
            fill: (tx_frames..tx_frames + rx_frames).collect(),
            arrived: VecDeque::with_capacity(rx_frames as usize),
        }
    }

    #[inline]
    fn place(&self, frame: u32, len: usize) -> std::ops::Range<usize> {
        let start = self.base + frame as usize * self.frame_size;
        start..start + len
    }

    /// Plays the device: shows and completes the oldest frames, until only `keep` are still in flight.
    pub fn transmit(&mut self, keep: usize, mut visit: impl FnMut(&[u8], bool)) {
        while self.sending.len() > keep {
            let Some(sent) = self.sending.pop_front() else { break };
            visit(&self.pool[self.place(sent.frame, sent.len.into())], sent.continued);
            self.free.push(sent.frame);
        }
    }

    /// Plays the device: gives a frame of `len` bytes to fill, which has then arrived. `None` if the ring is full.
    pub fn arrive(&mut self, len: usize, continued: bool) -> Option<&mut [u8]> {
        let frame = self.fill.pop_front()?;
        self.arrived.push_back(Descriptor { frame, len: len as u16, continued });
        let place = self.place(frame, len);
        Some(&mut self.pool[place])
    }
}

impl Rings for MemoryRings {
    #[inline]
    fn receive(&mut self, mut visit: impl FnMut(&[u8], bool)) -> usize {
        let count = self.arrived.len().min(RECEIVE_BATCH);
        for _ in 0..count {
            let Some(arrived) = self.arrived.pop_front() else { break };
            if let Some(next) = self.arrived.front() {
                cpu::prefetch(&self.pool[self.place(next.frame, next.len.into())]);
            }
            visit(&self.pool[self.place(arrived.frame, arrived.len.into())], arrived.continued);
            self.fill.push_back(arrived.frame);
        }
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
    fn queue(&mut self, len: usize, continued: bool) -> Option<TxFrame<'_>> {
        let frame = self.free.pop()?;
        self.sending.push_back(Descriptor { frame, len: len as u16, continued });
        let place = self.place(frame, self.frame_len());
        Some(TxFrame { bytes: &mut self.pool[place], dirty: &mut self.dirty[frame as usize] })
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
