//! An AF_XDP socket with its own frame pool.

use std::ffi::CString;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use anyhow::{Context, Result};
use xsk_rs::config::{BindFlags, FrameSize, Interface, LibxdpFlags, QueueSize, SocketConfig, UmemConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, Socket, TxQueue, Umem};

use super::rings::{Flushed, RECEIVE_BATCH, Rings, TxFrame, visit_batch};
use super::{checked, sockopt};

/// The kernel keeps this much free at the start of each frame.
pub const HEADROOM: usize = 256;
const CONTINUED: u32 = 1;
/// A queue stays busy for about a second after its last socket closed.
const BUSY_RETRIES: u32 = 60;
const BUSY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub struct XskOptions {
    /// The receive ring's size, a power of two. The send ring has half as many frames.
    pub ring_size: u32,
    pub frame_size: u32,
    pub multi_buffer: bool,
    pub try_zero_copy: bool,
    pub huge_pages: bool,
    pub busy_poll: bool,
}

impl XskOptions {
    /// In zero-copy mode the NIC must still have frames when our ring is full. Otherwise it would drop
    /// packets before the XDP program counts them, and they would pass for path loss.
    pub fn receive_frames(&self) -> u32 {
        self.ring_size + if self.try_zero_copy { self.ring_size / 2 } else { 0 }
    }

    pub fn pool_bytes(&self) -> u64 {
        u64::from(self.receive_frames() + self.ring_size / 2) * u64::from(self.frame_size)
    }
}

/// A frame is in exactly one place: with the kernel, in `free`, in `staged`, or in `received`.
pub struct Xsk {
    rx: RxQueue,
    tx: TxQueue,
    fill: FillQueue,
    completion: CompQueue,
    umem: Umem,
    options: XskOptions,
    zero_copy: bool,
    received: [FrameDesc; RECEIVE_BATCH],
    free: Vec<FrameDesc>,
    staged: Vec<FrameDesc>,
    /// By frame number; the frames for sending come first in the pool.
    dirty: Vec<u16>,
}

fn os_error(error: &anyhow::Error) -> Option<i32> {
    error.chain().find_map(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error())
}

impl Xsk {
    /// Binds in zero-copy mode if asked to and the driver can, and else in copy mode.
    pub fn bind(interface: &str, queue: u32, options: XskOptions) -> Result<Self> {
        let patiently = |options: XskOptions| {
            for _ in 0..BUSY_RETRIES {
                match Self::bind_as(interface, queue, options) {
                    Err(error) if os_error(&error) == Some(libc::EBUSY) => std::thread::sleep(BUSY_PAUSE),
                    result => return result,
                }
            }
            Self::bind_as(interface, queue, options).context("another AF_XDP socket may hold the queue")
        };
        let bound = patiently(options).or_else(|error| {
            if !options.try_zero_copy {
                return Err(error);
            }
            log::info!(interface, queue, reason:% = error.root_cause(); "no zero-copy");
            patiently(XskOptions { try_zero_copy: false, ..options })
        });
        bound.with_context(|| format!("cannot bind an AF_XDP socket to queue {queue} of {interface}"))
    }

    fn bind_as(interface: &str, queue: u32, options: XskOptions) -> Result<Self> {
        let rx_size = QueueSize::new(options.ring_size)?;
        let tx_size = QueueSize::new(options.ring_size / 2)?;
        let frame_size = FrameSize::new(options.frame_size)?;
        let pool = UmemConfig::builder()
            .frame_size(frame_size)
            .fill_queue_size(QueueSize::new(2 * options.ring_size)?)
            .comp_queue_size(tx_size)
            .build()?;
        let count =
            NonZeroU32::new(options.receive_frames() + tx_size.get()).context("the frame pool is empty")?;
        let (umem, mut free) = Umem::new(pool, count, options.huge_pages).with_context(|| {
            let huge = if options.huge_pages { ", and free huge pages (vm.nr_hugepages)" } else { "" };
            format!(
                "cannot lock a frame pool of {} MiB; it needs CAP_NET_RAW and CAP_IPC_LOCK{huge}",
                options.pool_bytes() >> 20
            )
        })?;
        let mode = if options.try_zero_copy { BindFlags::XDP_ZEROCOPY } else { BindFlags::XDP_COPY };
        let mut flags = mode | BindFlags::XDP_USE_NEED_WAKEUP;
        flags.set(BindFlags::XDP_USE_SG, options.multi_buffer);
        let config = SocketConfig::builder()
            .rx_queue_size(rx_size)
            .tx_queue_size(tx_size)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(flags)
            .build();
        // SAFETY: the pool is this socket's alone, and libxdp loads no program that could be detached twice.
        let (tx, rx, pool_rings) =
            unsafe { Socket::new(config, &umem, &Interface::new(CString::new(interface)?), queue) }?;
        let (mut fill, completion) = pool_rings.context("the socket has no fill ring")?;
        // SAFETY: these frames are of this pool, and we keep no descriptor of them.
        unsafe { fill.produce(&free.split_off(tx_size.get() as usize)) };

        let fd = tx.fd().as_raw_fd();
        // In copy mode each frame in flight counts against this buffer.
        sockopt::grow_buffer(
            fd,
            libc::SO_SNDBUFFORCE,
            libc::SO_SNDBUF,
            (tx_size.get() * options.frame_size) as i32,
        )?;
        if options.busy_poll {
            let settings = [
                (libc::SO_PREFER_BUSY_POLL, 1),
                (libc::SO_BUSY_POLL, 20),
                (libc::SO_BUSY_POLL_BUDGET, RECEIVE_BATCH as i32),
            ];
            for (name, value) in settings {
                sockopt::set(fd, libc::SOL_SOCKET, name, value).context("cannot turn on busy polling")?;
            }
        }
        let zero_copy = sockopt::get(fd, libc::SOL_XDP, libc::XDP_OPTIONS)?.cast_unsigned()
            & libc::XDP_OPTIONS_ZEROCOPY
            != 0;
        let staged = Vec::with_capacity(free.len());
        let dirty = vec![0; free.len()];
        let received = [FrameDesc::default(); RECEIVE_BATCH];
        Ok(Self { rx, tx, fill, completion, umem, options, zero_copy, received, free, staged, dirty })
    }

    pub fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    pub fn raw_fd(&self) -> RawFd {
        self.tx.fd().as_raw_fd()
    }

    /// Unlike the library's wake-up call, this one tells why the kernel stopped.
    fn kick(&self) -> Option<i32> {
        // SAFETY: an empty send touches no memory.
        let result = unsafe {
            libc::sendto(self.raw_fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT, std::ptr::null(), 0)
        };
        checked(result).err().and_then(|error| error.raw_os_error())
    }

    fn unsent(&mut self) -> u32 {
        self.options.ring_size / 2 - self.tx.nb_free_exact()
    }

    fn reclaim(&mut self) {
        let held = self.free.len();
        let done = self.completion.nb_avail_exact() as usize;
        self.free.resize((held + done).min(self.dirty.len()), FrameDesc::default());
        // SAFETY: the completion ring is this pool's, and gives each frame back once.
        let taken = unsafe { self.completion.consume(&mut self.free[held..]) };
        self.free.truncate(held + taken);
    }
}

impl Rings for Xsk {
    #[inline(always)]
    fn receive(&mut self, visit: impl FnMut(&[u8], bool)) -> usize {
        if self.options.busy_poll || self.fill.needs_wakeup() {
            // SAFETY: an empty receive touches no memory. It only runs the driver.
            unsafe { libc::recv(self.raw_fd(), std::ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
        }
        // The library reads the kernel's position only when its own copy runs out, which would cut a batch short.
        self.rx.nb_avail_exact();
        // SAFETY: the ring is this pool's.
        let count = unsafe { self.rx.consume(&mut self.received) };
        let frames = &self.received[..count];
        // SAFETY: the kernel gave us these frames, and gets them back only below.
        let open = |frame| (unsafe { self.umem.data(frame) }.contents(), frame.has_more_frames());
        visit_batch(frames, open, visit);
        // SAFETY: nothing refers to the frames any more. The fill ring has a place for every one of them.
        unsafe { self.fill.produce(frames) };
        count
    }

    fn frame_len(&self) -> usize {
        self.options.frame_size as usize - HEADROOM
    }

    #[inline]
    fn room(&self) -> usize {
        self.free.len()
    }

    #[inline]
    fn queue(&mut self, count: usize, len: usize, continued: bool, mut fill: impl FnMut(TxFrame<'_>)) {
        let frame_len = self.frame_len();
        let kept = self.free.len().saturating_sub(count);
        for frame in &mut self.free[kept..] {
            frame.set_options(if continued { CONTINUED } else { 0 });
            let dirty = &mut self.dirty[frame.addr() >> self.options.frame_size.trailing_zeros()];
            // SAFETY: the frame is free, so the kernel does not use it before the next `flush`.
            let mut data = unsafe { self.umem.data_mut(frame) };
            let start = data.contents_mut().as_mut_ptr();
            data.cursor().set_pos(len);
            // SAFETY: `frame_len` bytes lie between a sending frame's address and its end.
            fill(TxFrame { bytes: unsafe { std::slice::from_raw_parts_mut(start, frame_len) }, dirty });
        }
        self.staged.extend(self.free.drain(kept..));
    }

    fn flush(&mut self) -> Flushed {
        let mut flushed = Flushed::default();
        if self.in_flight() == 0 {
            return flushed;
        }
        // SAFETY: the frames are this pool's, and we forget them. The ring has a place for every one of them.
        unsafe { self.tx.produce(&self.staged) };
        self.staged.clear();
        // In copy mode a call sends at most 32 frames, and ends early at one that the device drops.
        let mut unsent = self.unsent();
        while unsent > 0 && (self.tx.needs_wakeup() || self.options.busy_poll) {
            match self.kick() {
                Some(libc::EBUSY) => flushed.dropped += 1,
                Some(libc::ENETDOWN | libc::ENXIO) => flushed.link_down = true,
                _ => {}
            }
            let before = std::mem::replace(&mut unsent, self.unsent());
            if self.zero_copy || unsent == before {
                break;
            }
        }
        self.reclaim();
        Flushed { pending: unsent > 0, ..flushed }
    }

    fn in_flight(&self) -> usize {
        self.dirty.len() - self.free.len()
    }

    fn descriptor(&self) -> Option<RawFd> {
        Some(self.raw_fd())
    }
}
