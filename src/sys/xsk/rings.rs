//! One queue's frames, as a worker receives and sends them.
//!
//! A frame for receiving is in the fill ring, with the driver, or in the receive ring. A frame for sending is
//! in `free`, or between the send ring and the completion ring.

use std::os::fd::RawFd;

use super::batch::Batch;
use super::layout::{HEADROOM, Layout};
use super::ring::{Descriptor, RingSet};
use super::send_limit::SendLimit;
use super::send_stamps::{Sample, Samples, SendClock, SendStamp};
use crate::units::{MILLI, Moment, Nanos};

/// The most frames that one `receive` hands over.
pub const RECEIVE_BATCH: usize = 64;
/// Load leaves this many frames free, so that a full ring costs no other test its Status PDUs.
const RESERVED_FRAMES: usize = 32;
/// In copy mode a call sends at most this many frames.
const COPY_BUDGET: u32 = 32;
/// Calls that we make without any sign of progress. Old kernels give none, and a busy device makes none.
const BLIND_KICKS: u32 = 4;
/// ice completes frames only when it is next woken to send.
const COMPLETION_PATIENCE: Nanos = MILLI;

/// What lies beneath the rings. An error is an `errno`.
pub trait Kernel {
    /// Asks the driver to send.
    fn kick(&mut self) -> Result<(), i32>;

    /// Asks the driver to take frames from the fill ring.
    fn wake_receiver(&mut self) -> Result<(), i32>;

    /// Lets the XDP program steer `room()` more frames.
    fn allow(&mut self, _room: impl FnOnce() -> u32) {}

    /// Readable when frames are waiting.
    fn descriptor(&self) -> Option<RawFd> {
        None
    }
}

/// What the kernel and the driver do for a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Abilities {
    pub zero_copy: bool,
    pub busy_poll: bool,
    pub send_clock: Option<SendClock>,
    pub checksum_offload: bool,
}

/// A frame to fill. It holds what it was last sent with, and `dirty` is the caller's note on that.
pub struct TxFrame<'a> {
    pub bytes: &'a mut [u8],
    pub dirty: &'a mut u16,
}

/// The NIC is to sum from `start` on, and store the checksum `offset` bytes further.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct ChecksumRequest {
    pub start: u16,
    pub offset: u16,
}

/// `struct xsk_tx_metadata`, which ends where its frame begins.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Metadata {
    pub flags: u64,
    /// A `ChecksumRequest` on the way out, and the stamp on the way back.
    pub value: u64,
    launch_time: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flushed {
    /// Frames are still waiting for the driver.
    pub pending: bool,
    /// Frames that the device took and dropped.
    pub dropped: u32,
    pub link_down: bool,
    pub stamp: Option<SendStamp>,
}

pub struct Rings<K> {
    set: RingSet,
    pub kernel: K,
    layout: Layout,
    abilities: Abilities,
    free: Vec<u32>,
    /// By frame number.
    dirty: Vec<u16>,
    /// Our positions in the rings.
    filled: u32,
    received: u32,
    queued: u32,
    published: u32,
    completed: u32,
    /// The last call in copy mode left frames behind.
    behind: bool,
    /// A zero-copy queue takes nothing until it has been woken once, which ice refuses without a carrier.
    awake: bool,
    /// Old drivers read a frame's metadata whatever its descriptor says, so from then on every frame's is written.
    has_offloaded: bool,
    last_kick: Moment,
    last_flush: Moment,
    limit: SendLimit,
    samples: Samples,
    stamp: Option<SendStamp>,
}

/// Gives the driver every frame for receiving. Do it before the bind, when it first looks for them.
pub(super) fn fill(set: &mut RingSet, layout: &Layout) {
    set.fill.write_all(0, layout.receive_addresses());
    set.fill.set_produced(layout.receive_frames());
}

impl RingSet {
    pub(super) fn metadata(&self, address: u64) -> *mut Metadata {
        self.pool.at(address as usize - size_of::<Metadata>(), 1)
    }
}

impl<K: Kernel> Rings<K> {
    /// `set` is new, but for `fill`.
    pub(super) fn new(set: RingSet, kernel: K, layout: Layout, abilities: Abilities) -> Self {
        let mut rings = Self {
            set,
            kernel,
            layout,
            abilities,
            free: layout.send_addresses().collect(),
            dirty: vec![0; layout.send_frames as usize],
            filled: layout.receive_frames(),
            received: 0,
            queued: 0,
            published: 0,
            completed: 0,
            behind: false,
            awake: !abilities.zero_copy,
            has_offloaded: false,
            last_kick: Moment(0),
            last_flush: Moment(0),
            limit: SendLimit::new(layout.send_frames as usize - RESERVED_FRAMES),
            samples: Samples::new(),
            stamp: None,
        };
        rings.renew_allowance();
        rings
    }

    pub fn abilities(&self) -> Abilities {
        self.abilities
    }

    /// Frames that wait for `receive`.
    #[inline]
    pub fn waiting(&self) -> u32 {
        self.set.rx.produced().wrapping_sub(self.received)
    }

    #[inline]
    fn renew_allowance(&mut self) {
        let waiting = || self.set.rx.produced().wrapping_sub(self.received);
        self.kernel.allow(|| self.layout.backlog.saturating_sub(waiting()));
    }

    /// The most frames that may wait.
    pub fn backlog(&self) -> u32 {
        self.layout.backlog
    }

    /// Lends a batch of the waiting frames, and gives their number. `read` will look at `read_len` bytes of each.
    #[inline(always)]
    pub fn receive(&mut self, read_len: usize, read: impl FnOnce(Batch<'_>)) -> usize {
        if self.abilities.busy_poll || self.set.fill.needs_wakeup() {
            let _ = self.kernel.wake_receiver();
        }
        let frames = self.set.rx.entries(self.received, self.waiting().min(RECEIVE_BATCH as u32));
        // SAFETY: they come from the receive ring, and go back only below.
        read(unsafe { Batch::new(&self.set.pool, frames, read_len) });
        self.set.fill.write_all(self.filled, frames.iter().map(|frame| frame.address));
        let count = frames.len();
        if count > 0 {
            self.received = self.received.wrapping_add(count as u32);
            self.filled = self.filled.wrapping_add(count as u32);
            self.set.rx.set_consumed(self.received);
            self.set.fill.set_produced(self.filled);
        }
        self.renew_allowance();
        count
    }

    /// The bytes that one frame for sending holds.
    #[inline]
    pub fn frame_len(&self) -> usize {
        (self.layout.send_stride - HEADROOM) as usize
    }

    /// Whether a packet of this many bytes can be sent at all.
    #[inline]
    pub fn carries(&self, len: usize) -> bool {
        self.layout.multi_buffer || len <= self.frame_len()
    }

    /// How many frames `queue` can take.
    #[inline]
    pub fn room(&self) -> usize {
        self.free.len()
    }

    /// How many of them load may take.
    #[inline]
    pub fn room_for_load(&self) -> usize {
        self.limit.frames.saturating_sub(self.in_flight())
    }

    /// Whether the port is so slow that the frames in flight last for milliseconds.
    pub fn is_slow(&self) -> bool {
        self.limit.is_lowered()
    }

    /// Frames that are queued or with the device.
    #[inline]
    pub fn in_flight(&self) -> usize {
        self.dirty.len() - self.free.len()
    }

    /// Gives `fill` as many of `count` frames as there is room for, in the order in which the next `flush` will
    /// send `len` bytes of each.
    #[inline(always)]
    pub fn queue(&mut self, count: usize, len: usize, continued: bool, mut fill: impl FnMut(TxFrame<'_>)) {
        let frame_len = self.frame_len();
        let kept = self.free.len().saturating_sub(count);
        let shift = self.layout.send_stride.trailing_zeros();
        let options = if continued { libc::XDP_PKT_CONTD } else { 0 };
        let start = self.set.pool.at::<u8>(0, self.dirty.len() << shift);
        let mut position = self.queued;
        for &address in &self.free[kept..] {
            let dirty = &mut self.dirty[(address >> shift) as usize];
            // SAFETY: it is one of `send_addresses`, and free, so nothing else uses it before the next `flush`.
            let bytes = unsafe { std::slice::from_raw_parts_mut(start.add(address as usize), frame_len) };
            fill(TxFrame { bytes, dirty });
            self.set.tx.write(position, Descriptor { address: address.into(), len: len as u32, options });
            position = position.wrapping_add(1);
        }
        if self.has_offloaded {
            self.free[kept..]
                .iter()
                .for_each(|&address| self.set_metadata(address.into(), Metadata::default()));
        }
        self.queued = position;
        self.free.truncate(kept);
    }

    fn set_metadata(&self, address: u64, metadata: Metadata) {
        // SAFETY: it lies in the headroom of a frame that we hold.
        unsafe { self.set.metadata(address).write(metadata) }
    }

    fn get_metadata(&self, address: u64) -> Metadata {
        // SAFETY: as above.
        unsafe { self.set.metadata(address).read() }
    }

    /// Adds a request to a frame that is queued and not yet flushed. Gives its address.
    fn request(&mut self, position: u32, flag: u32, value: u64) -> u64 {
        let frame = self.set.tx.read(position);
        let old = self.get_metadata(frame.address);
        let old = if frame.options & libc::XDP_TX_METADATA == 0 { Metadata::default() } else { old };
        self.set_metadata(
            frame.address,
            Metadata { flags: old.flags | u64::from(flag), value: old.value | value, ..old },
        );
        self.set.tx.write(position, Descriptor { options: frame.options | libc::XDP_TX_METADATA, ..frame });
        frame.address
    }

    /// Leaves the checksum of the packet that was just queued, in `frames` frames, to the NIC.
    pub fn offload_checksum(&mut self, frames: usize, request: ChecksumRequest) {
        let ([start_0, start_1], [offset_0, offset_1]) =
            (request.start.to_ne_bytes(), request.offset.to_ne_bytes());
        let value = u64::from_ne_bytes([start_0, start_1, offset_0, offset_1, 0, 0, 0, 0]);
        self.has_offloaded = true;
        self.request(self.queued.wrapping_sub(frames as u32), libc::XDP_TXMD_FLAGS_CHECKSUM, value);
    }

    /// Hands the queued frames to the driver, and takes back those that it is done with.
    #[inline]
    pub fn flush(&mut self, now: Moment) -> Flushed {
        let mut flushed = Flushed::default();
        if !self.awake {
            self.awake = self.kernel.kick().and(self.kernel.wake_receiver()).is_ok();
            flushed.link_down = !self.awake;
        }
        if self.in_flight() == 0 {
            return flushed;
        }
        let fresh = self.queued.wrapping_sub(self.published) as usize;
        if fresh > 0 {
            if self.abilities.send_clock.is_some() && self.samples.is_due(now) {
                self.sample(now);
            }
            self.published = self.queued;
            self.set.tx.set_produced(self.published);
        }
        if self.abilities.zero_copy {
            self.wake_sender(now, &mut flushed);
        } else if fresh > 0 || self.behind {
            self.copy_out(&mut flushed);
        }
        self.reclaim();
        self.limit.observe(now, self.in_flight().saturating_sub(fresh), self.completed);
        self.last_flush = now;
        Flushed { stamp: self.stamp.take(), ..flushed }
    }

    #[cold]
    fn sample(&mut self, now: Moment) {
        let position = self.published;
        let address = match self.abilities.send_clock {
            Some(SendClock::Ring) => 0,
            _ => self.request(position, libc::XDP_TXMD_FLAGS_TIMESTAMP, 0),
        };
        self.samples.begin(Sample { position, address, queued: now });
    }

    fn untaken(&self) -> u32 {
        self.published.wrapping_sub(self.set.tx.consumed())
    }

    fn kick(&mut self, flushed: &mut Flushed) -> Result<(), i32> {
        self.kernel.kick().inspect_err(|&error| match error {
            libc::EBUSY => flushed.dropped += 1,
            libc::ENETDOWN | libc::ENXIO => flushed.link_down = true,
            _ => {}
        })
    }

    fn wake_sender(&mut self, now: Moment, flushed: &mut Flushed) {
        let is_due = self.untaken() > 0
            || (now.since(self.last_kick) >= COMPLETION_PATIENCE
                && self.set.completion.produced() != self.published);
        if is_due && (self.set.tx.needs_wakeup() || self.abilities.busy_poll) {
            self.last_kick = now;
            let _ = self.kick(flushed);
        }
        flushed.pending = self.untaken() > 0;
    }

    /// A call succeeds only when it has sent everything, and ends early at a frame that the device drops.
    fn copy_out(&mut self, flushed: &mut Flushed) {
        let mut blind_kicks = 0;
        self.behind = loop {
            let before = self.untaken();
            match self.kick(flushed) {
                Ok(()) => break false,
                Err(libc::EBUSY) if (flushed.dropped as usize) < self.in_flight() => {}
                Err(libc::EAGAIN) if before - self.untaken() >= COPY_BUDGET => {}
                Err(libc::EAGAIN) if before > COPY_BUDGET && blind_kicks < BLIND_KICKS => blind_kicks += 1,
                Err(_) => break true,
            }
        };
        flushed.pending = self.behind;
    }

    /// Takes back the frames that the driver is done with.
    pub fn reclaim(&mut self) {
        let done = self.set.completion.produced();
        match self.abilities.send_clock {
            Some(SendClock::Ring) => {
                while let Some(Sample { queued, .. }) = self.samples.take_before(self.set.tx.consumed()) {
                    let left = self.last_flush.max(queued).0;
                    self.stamp = Some(SendStamp { queued, clock: SendClock::Ring, left });
                }
            }
            Some(clock) => {
                while let Some(Sample { position, address, queued }) = self.samples.take_before(done) {
                    // Copy mode may complete frames out of order, and then this one is not ours yet.
                    if self.set.completion.read(position) == address {
                        self.stamp =
                            Some(SendStamp { queued, clock, left: self.get_metadata(address).value });
                        self.set_metadata(address, Metadata::default());
                    }
                }
            }
            None => {}
        }
        while self.completed != done {
            let addresses = self.set.completion.entries(self.completed, done.wrapping_sub(self.completed));
            self.free.extend(addresses.iter().map(|&address| address as u32));
            self.completed = self.completed.wrapping_add(addresses.len() as u32);
            self.set.completion.set_consumed(self.completed);
        }
    }
}
