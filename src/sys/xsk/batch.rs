//! Received frames, which are fetched into the cache a little ahead of their reader.

use super::ring::Descriptor;
use crate::sys::cpu;
use crate::sys::mapping::Mapping;

const AHEAD: usize = 3;

#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub bytes: &'a [u8],
    /// The next frame holds more of the same packet.
    pub continued: bool,
}

pub struct Batch<'a> {
    pool: &'a Mapping,
    rest: &'a [Descriptor],
    read_len: usize,
}

impl<'a> Batch<'a> {
    /// The first `read_len` bytes of each frame are prefetched.
    ///
    /// # Safety
    /// The kernel must have given us these frames, and not get them back while the batch lives.
    #[inline(always)]
    pub(super) unsafe fn new(pool: &'a Mapping, frames: &'a [Descriptor], read_len: usize) -> Self {
        let batch = Self { pool, rest: frames, read_len };
        frames.iter().take(AHEAD).for_each(|frame| batch.prefetch(frame));
        batch
    }

    #[inline(always)]
    fn frame(&self, frame: &Descriptor) -> Frame<'a> {
        let len = frame.len as usize;
        // SAFETY: `new` has the caller's word that the frame is ours.
        let bytes =
            unsafe { std::slice::from_raw_parts(self.pool.at::<u8>(frame.address as usize, len), len) };
        Frame { bytes, continued: frame.is_continued() }
    }

    #[inline(always)]
    fn prefetch(&self, frame: &Descriptor) {
        let start = self.pool.at::<u8>(0, 0).wrapping_add(frame.address as usize);
        cpu::prefetch(start, self.read_len.min(frame.len as usize));
    }

    #[inline(always)]
    pub fn peek(&self) -> Option<Frame<'a>> {
        self.rest.first().map(|frame| self.frame(frame))
    }

    /// Moves on from the frame that `peek` shows.
    #[inline(always)]
    pub fn advance(&mut self) {
        if let Some(coming) = self.rest.get(AHEAD) {
            self.prefetch(coming);
        }
        self.rest.split_off_first();
    }
}

impl<'a> Iterator for Batch<'a> {
    type Item = Frame<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Frame<'a>> {
        let frame = self.peek()?;
        self.advance();
        Some(frame)
    }
}
