//! A device in memory, which lets the real rings and the real worker run with no kernel beneath them.

use std::io;
use std::sync::Arc;

use super::layout::{HEADROOM, Layout};
use super::ring::{Descriptor, Ring, RingSet};
use super::rings::{self, Abilities, Kernel, Rings};
use crate::sys::mapping::Mapping;

/// The kernel's end of the rings. As a `Kernel` it does nothing by itself.
pub struct Device {
    set: RingSet,
    layout: Layout,
    /// Our positions in the rings.
    emptied: u32,
    delivered: u32,
    taken: u32,
    completed: u32,
}

fn ring<T: Copy>(size: u32) -> io::Result<Ring<T>> {
    let offsets = libc::xdp_ring_offset { producer: 0, consumer: 64, flags: 128, desc: 192 };
    Ring::new(&offsets, size, |len| Mapping::zeroed(len, false))
}

/// `kernel` may give the device a driver's habits.
pub fn rings<K: Kernel>(
    layout: Layout,
    abilities: Abilities,
    kernel: impl FnOnce(Device) -> K,
) -> io::Result<Rings<K>> {
    let mut set = RingSet {
        pool: Arc::new(Mapping::zeroed(layout.pool_bytes() as usize, false)?),
        fill: ring(layout.receive_ring())?,
        rx: ring(layout.receive_ring())?,
        tx: ring(layout.send_ring())?,
        completion: ring(layout.send_ring())?,
    };
    set.tx.ask_for_wakeups();
    rings::fill(&mut set, &layout);
    let device = Device { set: set.clone(), layout, emptied: 0, delivered: 0, taken: 0, completed: 0 };
    Ok(Rings::new(set, kernel(device), layout, abilities))
}

impl Device {
    /// A frame from the fill ring.
    pub fn take_empty(&mut self) -> Option<u64> {
        let address = (self.emptied != self.set.fill.produced()).then(|| self.set.fill.read(self.emptied))?;
        self.emptied = self.emptied.wrapping_add(1);
        Some(address & !u64::from(self.layout.chunk - 1))
    }

    /// Puts a frame of `len` bytes into the receive ring, and gives it to fill. `None` if the ring is full.
    pub fn deliver(&mut self, chunk: u64, len: usize, continued: bool) -> Option<&mut [u8]> {
        if self.delivered.wrapping_sub(self.set.rx.consumed()) == self.layout.receive_ring() {
            return None;
        }
        let address = chunk + u64::from(HEADROOM);
        let options = if continued { libc::XDP_PKT_CONTD } else { 0 };
        self.set.rx.write(self.delivered, Descriptor { address, len: len as u32, options });
        self.delivered = self.delivered.wrapping_add(1);
        self.set.rx.set_produced(self.delivered);
        // SAFETY: the rings own this device, so nothing else reaches the pool while it is borrowed.
        Some(unsafe { std::slice::from_raw_parts_mut(self.set.pool.at(address as usize, len), len) })
    }

    /// Both of the above. `None` if there is no frame left.
    pub fn arrive(&mut self, len: usize, continued: bool) -> Option<&mut [u8]> {
        let chunk = self.take_empty()?;
        self.deliver(chunk, len, continued)
    }

    /// A frame from the send ring. The rings learn of it by `publish_taken`.
    #[inline]
    pub fn take(&mut self) -> Option<Descriptor> {
        let frame = (self.taken != self.set.tx.produced()).then(|| self.set.tx.read(self.taken))?;
        self.taken = self.taken.wrapping_add(1);
        Some(frame)
    }

    pub fn publish_taken(&self) {
        self.set.tx.set_consumed(self.taken);
    }

    #[inline]
    pub fn bytes(&self, frame: &Descriptor) -> &[u8] {
        let len = frame.len as usize;
        // SAFETY: as in `deliver`.
        unsafe { std::slice::from_raw_parts(self.set.pool.at(frame.address as usize, len), len) }
    }

    /// The flags of a frame's metadata, and the word that holds a request or a stamp.
    #[cfg(feature = "internals")]
    pub fn metadata(&mut self, frame: &Descriptor) -> (u64, &mut u64) {
        // SAFETY: as in `deliver`.
        let metadata = unsafe { &mut *self.set.metadata(frame.address) };
        (metadata.flags, &mut metadata.value)
    }

    #[inline]
    pub fn complete(&mut self, frame: &Descriptor) {
        self.set.completion.write(self.completed, frame.address);
        self.completed = self.completed.wrapping_add(1);
        self.set.completion.set_produced(self.completed);
    }

    /// Shows and completes the oldest frames, until only `keep` are left in the send ring.
    #[inline]
    pub fn transmit(&mut self, keep: usize, mut visit: impl FnMut(&[u8], bool)) {
        for _ in keep..self.set.tx.produced().wrapping_sub(self.taken) as usize {
            let Some(frame) = self.take() else { break };
            visit(self.bytes(&frame), frame.is_continued());
            self.complete(&frame);
        }
        self.publish_taken();
    }
}

impl Kernel for Device {
    fn kick(&mut self) -> Result<(), i32> {
        Ok(())
    }

    fn wake_receiver(&mut self) -> Result<(), i32> {
        Ok(())
    }
}
