//! A flow's UDP socket, and what has been learned of it.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;

use super::inlet::KernelCount;
use super::socket_limit::SocketLimit;
use crate::sys::udp;
use crate::sys::udp_batch::{self, SendStamp};
use crate::units::{MICRO, MILLI, Moment, Nanos};

const STAMP_SPACING: Nanos = 25 * MILLI;
/// With that spacing, waits of up to 1.6 s are measured.
const STAMPS_AWAITED: usize = 64;

/// Tells a socket's overflows from its bad checksums, which the kernel counts as one.
#[derive(Clone, Copy, Debug)]
pub struct Backlog {
    buffer: usize,
    /// The most that the kernel may have charged for the messages since the socket was last empty, and before that.
    current: usize,
    previous: usize,
}

impl Backlog {
    /// Some drivers give each frame a page, however small it is.
    const OVERHEAD: usize = 4096 + 512;

    pub fn new(buffer: usize) -> Self {
        Self { buffer, current: 0, previous: 0 }
    }

    pub fn add(&mut self, message_len: usize) {
        self.current = self.current.saturating_add(2 * message_len + Self::OVERHEAD);
    }

    pub fn emptied(&mut self) {
        self.previous = std::mem::take(&mut self.current);
    }

    /// The messages that filled a buffer are read just before the first one that tells of the overflow.
    pub fn may_have_overflowed(&self) -> bool {
        self.current.max(self.previous) >= self.buffer
    }
}

#[derive(Debug)]
pub struct SocketLink {
    pub socket: Arc<UdpSocket>,
    /// It carries packets, so the worker looks at it in each turn.
    pub active: bool,
    /// Counts its datagrams, and wraps.
    pub received: u32,
    /// Cleared if the route turns out not to take GSO.
    gso: bool,
    /// GRO has merged datagrams here, so one dropped message may have been many.
    pub merges: bool,
    pub drops: KernelCount,
    pub backlog: Backlog,
    limit: SocketLimit,
    /// The kernel refused a datagram for its size, or ICMP did.
    pub too_big: bool,
    /// By their id, the microsecond at which stamped messages were queued.
    queued_at: [u32; STAMPS_AWAITED],
    /// The ids of the stamped messages that have left.
    pub left: KernelCount,
    next_stamp: Moment,
}

impl SocketLink {
    pub fn new(socket: Arc<UdpSocket>, active: bool) -> Self {
        Self {
            backlog: Backlog::new(udp::receive_buffer(&socket)),
            limit: SocketLimit::new(udp::send_buffer(&socket)),
            socket,
            active,
            received: 0,
            gso: true,
            merges: false,
            drops: KernelCount::default(),
            too_big: false,
            queued_at: [0; STAMPS_AWAITED],
            left: KernelCount::default(),
            next_stamp: Moment(0),
        }
    }

    pub fn wants_stamp(&self, now: Moment) -> bool {
        now >= self.next_stamp
    }

    /// With a message's second stamp, gives how long it waited. One that our own host drops never gets that.
    pub fn wait_of(&mut self, stamp: SendStamp) -> Option<Nanos> {
        let queued_at = &mut self.queued_at[stamp.id as usize % STAMPS_AWAITED];
        let micros = (stamp.at.0 / MICRO) as u32;
        if !stamp.left {
            *queued_at = micros;
            return None;
        }
        // Anything longer spans a step of the wall clock.
        Some(Nanos::from(micros.wrapping_sub(*queued_at)) * MICRO)
            .filter(|&wait| wait < STAMP_SPACING * STAMPS_AWAITED as Nanos)
    }

    /// Gives how many of the datagrams the kernel took. `stamp` is the present, if it is to stamp the first.
    pub fn send(&mut self, datagrams: &[u8], len: usize, stamp: Option<Moment>) -> u32 {
        let mut result = udp_batch::send_stamped(&self.socket, datagrams, len, self.gso, stamp.is_some());
        if let Err(error) = &result {
            let errno = error.raw_os_error();
            // With GSO, old kernels say EINVAL of a datagram that is too large.
            self.too_big |= matches!(errno, Some(libc::EMSGSIZE | libc::EINVAL));
            self.gso &= !matches!(errno, Some(libc::EIO | libc::EINVAL | libc::ENOPROTOOPT));
            // Any error but a full buffer or queue may be ICMP's word on an earlier datagram, which this call has cleared.
            if error.kind() != io::ErrorKind::WouldBlock && errno != Some(libc::ENOBUFS) {
                result = udp_batch::send(&self.socket, datagrams, len, self.gso);
            }
        } else if let Some(now) = stamp {
            self.next_stamp = now + STAMP_SPACING;
        }
        let taken = result.unwrap_or(0);
        self.limit.sent_bytes += (taken * len) as u64;
        taken as u32
    }

    pub fn fit_send_buffer(&mut self, now: Moment) {
        if let Some(bytes) = self.limit.review(now) {
            // Should this fail, the buffer still serves.
            let _ = udp::set_send_buffer(&self.socket, bytes);
        }
    }
}
