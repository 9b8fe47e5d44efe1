//! One of AF_XDP's rings: one producer, one consumer, and positions that count up and wrap.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sys::mapping::Mapping;

/// `struct xdp_desc`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub options: u32,
}

impl Descriptor {
    /// Whether the next frame holds more of the same packet.
    #[inline]
    pub fn is_continued(&self) -> bool {
        self.options & libc::XDP_PKT_CONTD != 0
    }
}

/// `T` is plain integers, for which any bytes are a value.
#[derive(Clone, Debug)]
pub(super) struct Ring<T> {
    producer: *const AtomicU32,
    consumer: *const AtomicU32,
    flags: *const AtomicU32,
    entries: *mut T,
    mask: u32,
    _mapping: Arc<Mapping>,
}

// SAFETY: the pointers lie in the mapping, which goes with them.
unsafe impl<T: Send> Send for Ring<T> {}

impl<T: Copy> Ring<T> {
    /// `size` is a power of two. `map` gives that many bytes.
    pub fn new(
        offsets: &libc::xdp_ring_offset,
        size: u32,
        map: impl FnOnce(usize) -> io::Result<Mapping>,
    ) -> io::Result<Self> {
        let mapping = map(offsets.desc as usize + size as usize * size_of::<T>())?;
        Ok(Self {
            producer: mapping.at(offsets.producer as usize, 1),
            consumer: mapping.at(offsets.consumer as usize, 1),
            flags: mapping.at(offsets.flags as usize, 1),
            entries: mapping.at(offsets.desc as usize, size as usize),
            mask: size - 1,
            _mapping: Arc::new(mapping),
        })
    }

    #[inline]
    fn word(&self, place: *const AtomicU32) -> &AtomicU32 {
        // SAFETY: each caller passes one of our own pointers, which `new` has checked.
        unsafe { &*place }
    }

    #[inline]
    pub fn produced(&self) -> u32 {
        self.word(self.producer).load(Acquire)
    }

    #[inline]
    pub fn consumed(&self) -> u32 {
        self.word(self.consumer).load(Acquire)
    }

    #[inline]
    pub fn set_produced(&self, position: u32) {
        self.word(self.producer).store(position, Release);
    }

    #[inline]
    pub fn set_consumed(&self, position: u32) {
        self.word(self.consumer).store(position, Release);
    }

    #[inline]
    pub fn needs_wakeup(&self) -> bool {
        self.word(self.flags).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    pub fn ask_for_wakeups(&self) {
        self.word(self.flags).store(libc::XDP_RING_NEED_WAKEUP, Relaxed);
    }

    /// For the consumer: up to `count` produced entries from `position` on, as far as they lie end to end.
    #[inline]
    pub fn entries(&self, position: u32, count: u32) -> &[T] {
        let first = position & self.mask;
        let count = count.min(self.mask + 1 - first);
        // SAFETY: they lie within the ring, and the producer leaves them alone until they are consumed.
        unsafe { std::slice::from_raw_parts(self.entries.add(first as usize), count as usize) }
    }

    #[inline]
    pub fn read(&self, position: u32) -> T {
        self.entries(position, 1)[0]
    }

    /// For the producer, at a position that it has not published yet.
    #[inline]
    pub fn write(&mut self, position: u32, entry: T) {
        // SAFETY: the mask keeps it within the ring.
        unsafe { self.entries.add((position & self.mask) as usize).write(entry) }
    }

    /// The same for consecutive positions.
    #[inline]
    pub fn write_all(&mut self, mut position: u32, entries: impl Iterator<Item = T>) {
        let start = self.entries;
        let mask = self.mask;
        for entry in entries {
            // SAFETY: as above.
            unsafe { start.add((position & mask) as usize).write(entry) }
            position = position.wrapping_add(1);
        }
    }
}

/// A queue's rings, and the pool whose frames they pass around.
#[derive(Clone, Debug)]
pub(super) struct RingSet {
    pub pool: Arc<Mapping>,
    pub fill: Ring<u64>,
    pub rx: Ring<Descriptor>,
    pub tx: Ring<Descriptor>,
    pub completion: Ring<u64>,
}
