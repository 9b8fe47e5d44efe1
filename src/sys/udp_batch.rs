//! Many datagrams in one system call: `sendmmsg` with GSO, and `recvmmsg` with GRO.

use std::io;
use std::mem::zeroed;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use super::checked;
use crate::units::{SECOND, WallTime};

/// The most datagrams that one `send` takes.
pub const SEND_BATCH: usize = 128;
pub const RECEIVE_BATCH: usize = 32;
/// The most datagrams that the kernel splits from, or merges into, one.
pub const MAX_SEGMENTS: usize = 64;

const MAX_PAYLOAD: usize = 65_507;
const RECEIVE_BUFFER: usize = (1 << 16) + 64;

/// Room for a message's ancillary data, aligned as `cmsghdr` needs.
type Control = [u64; 24];

/// How many datagrams of `len` bytes one GSO message holds.
pub fn segments_per_message(len: usize) -> usize {
    (MAX_PAYLOAD / len).clamp(1, MAX_SEGMENTS)
}

/// Sends `datagrams`, which lie end to end and are each `len` bytes. Gives how many the kernel took.
pub fn send(socket: &UdpSocket, datagrams: &[u8], len: usize, gso: bool) -> io::Result<usize> {
    send_stamped(socket, datagrams, len, gso, false)
}

/// Appends an option to a message's ancillary data.
///
/// # Safety
/// `header` must point to a `Control` with room for it.
unsafe fn add_option<T>(header: &mut libc::msghdr, level: i32, kind: i32, value: T) {
    let len = size_of::<T>() as u32;
    // SAFETY: the caller vouches for the room, and `CMSG_SPACE` keeps each option aligned.
    unsafe {
        let option = header.msg_control.byte_add(header.msg_controllen as _).cast::<libc::cmsghdr>();
        (*option).cmsg_level = level;
        (*option).cmsg_type = kind;
        (*option).cmsg_len = libc::CMSG_LEN(len) as _;
        libc::CMSG_DATA(option).cast::<T>().write(value);
        header.msg_controllen += libc::CMSG_SPACE(len) as usize;
    }
}

/// With `stamp`, the kernel notes for `take_send_stamps` how long the first message waits for the driver. The
/// stamp is never the NIC's: many have one register for that, which a PTP daemon needs.
pub fn send_stamped(
    socket: &UdpSocket,
    datagrams: &[u8],
    len: usize,
    gso: bool,
    stamp: bool,
) -> io::Result<usize> {
    let per_message = if gso { segments_per_message(len) } else { 1 };
    let mut vectors = [const { std::mem::MaybeUninit::<libc::iovec>::uninit() }; SEND_BATCH];
    let mut messages = [const { std::mem::MaybeUninit::<libc::mmsghdr>::uninit() }; SEND_BATCH];
    let mut control: Control = [0; 24];
    let mut stamped_control: Control = [0; 24];
    let mut count = 0;
    for ((chunk, vector), message) in datagrams.chunks(per_message * len).zip(&mut vectors).zip(&mut messages)
    {
        // SAFETY: all zeroes is a valid `mmsghdr`.
        let header = &mut message.write(unsafe { zeroed() }).msg_hdr;
        header.msg_iov =
            vector.write(libc::iovec { iov_base: chunk.as_ptr().cast_mut().cast(), iov_len: chunk.len() });
        header.msg_iovlen = 1;
        let stamped = stamp && count == 0;
        if stamped || chunk.len() > len {
            header.msg_control = if stamped { &raw mut stamped_control } else { &raw mut control }.cast();
        }
        // SAFETY: a `Control` has room for both options.
        unsafe {
            if chunk.len() > len {
                add_option(header, libc::SOL_UDP, libc::UDP_SEGMENT, len as u16);
            }
            if stamped {
                add_option(
                    header,
                    libc::SOL_SOCKET,
                    libc::SO_TIMESTAMPING,
                    libc::SOF_TIMESTAMPING_TX_SCHED | libc::SOF_TIMESTAMPING_TX_SOFTWARE,
                );
            }
        }
        count += 1;
    }
    // SAFETY: the first `count` messages are initialized, and all that they point to outlives the call.
    let sent =
        checked(unsafe { libc::sendmmsg(socket.as_raw_fd(), messages.as_mut_ptr().cast(), count, 0) })?;
    Ok((sent as usize * per_message).min(datagrams.len() / len))
}

/// When a stamped message passed one point on its way out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SendStamp {
    /// Counts the socket's stamped messages.
    pub id: u32,
    /// The driver took it. Otherwise it entered the queueing discipline.
    pub left: bool,
    pub at: WallTime,
}

/// Empties a socket's error queue, within reason, and shows the send stamps in it.
pub fn take_send_stamps(socket: &UdpSocket, mut visit: impl FnMut(SendStamp)) {
    const SCM_TSTAMP_SND: u32 = 0;
    for _ in 0..RECEIVE_BATCH {
        let mut control: Control = [0; 24];
        let mut received = Received::default();
        // SAFETY: all zeroes is a valid `msghdr`. Its one buffer outlives the call, which fills both.
        let error = unsafe {
            let mut header: libc::msghdr = zeroed();
            header.msg_control = control.as_mut_ptr().cast();
            header.msg_controllen = size_of::<Control>() as _;
            if libc::recvmsg(socket.as_raw_fd(), &raw mut header, libc::MSG_ERRQUEUE) < 0 {
                break;
            }
            read_control(&header, &mut received)
        };
        if let (Some(at), Some(error)) = (received.stamp, error)
            && error.ee_origin == libc::SO_EE_ORIGIN_TIMESTAMPING
        {
            visit(SendStamp { id: error.ee_data, left: error.ee_info == SCM_TSTAMP_SND, at });
        }
    }
}

/// One or more datagrams that arrived together.
#[derive(Clone, Copy, Debug, Default)]
pub struct Received<'a> {
    pub bytes: &'a [u8],
    /// The length of each, if GRO merged several.
    pub segment: Option<usize>,
    pub stamp: Option<WallTime>,
    /// By the clock of the NIC that it came through.
    pub hardware_stamp: Option<u64>,
    pub tos: u8,
    /// How many messages the socket has dropped since it was opened.
    pub overflows: u32,
}

pub struct ReceiveBuffers {
    payloads: Vec<u8>,
    controls: Vec<Control>,
}

impl Default for ReceiveBuffers {
    fn default() -> Self {
        Self { payloads: vec![0; RECEIVE_BATCH * RECEIVE_BUFFER], controls: vec![[0; 24]; RECEIVE_BATCH] }
    }
}

impl ReceiveBuffers {
    /// Gives the number of messages; fewer than `RECEIVE_BATCH` means that the socket is empty.
    pub fn receive(&mut self, socket: &UdpSocket, mut visit: impl FnMut(Received<'_>)) -> io::Result<usize> {
        // SAFETY: all zeroes is a valid `iovec` and a valid `mmsghdr`.
        let (mut vectors, mut messages): ([libc::iovec; RECEIVE_BATCH], [libc::mmsghdr; RECEIVE_BATCH]) =
            unsafe { zeroed() };
        let buffers = self.payloads.chunks_exact_mut(RECEIVE_BUFFER).zip(&mut self.controls);
        for (((payload, control), vector), message) in buffers.zip(&mut vectors).zip(&mut messages) {
            *vector = libc::iovec { iov_base: payload.as_mut_ptr().cast(), iov_len: payload.len() };
            message.msg_hdr.msg_iov = vector;
            message.msg_hdr.msg_iovlen = 1;
            message.msg_hdr.msg_control = control.as_mut_ptr().cast();
            message.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let fd = socket.as_raw_fd();
        let no_timeout = std::ptr::null_mut();
        // SAFETY: each message points to buffers of the lengths that it states, which outlive the call.
        let count =
            checked(unsafe { libc::recvmmsg(fd, messages.as_mut_ptr(), RECEIVE_BATCH as _, 0, no_timeout) })?
                as usize;
        for (message, payload) in messages[..count].iter().zip(self.payloads.chunks_exact(RECEIVE_BUFFER)) {
            let mut received = Received {
                bytes: &payload[..(message.msg_len as usize).min(payload.len())],
                ..Received::default()
            };
            // SAFETY: the kernel has just filled this header and its control buffer.
            unsafe { read_control(&message.msg_hdr, &mut received) };
            visit(received);
        }
        Ok(count)
    }
}

/// Zero stands for no stamp.
fn nanos_of(time: libc::timespec) -> Option<u64> {
    Some((time.tv_sec as u64).wrapping_mul(SECOND).wrapping_add(time.tv_nsec as u64))
        .filter(|&nanos| nanos != 0)
}

/// Gives the error, if the message is from the error queue.
///
/// # Safety
/// `header` must describe ancillary data as the kernel wrote it.
unsafe fn read_control(
    header: &libc::msghdr,
    received: &mut Received<'_>,
) -> Option<libc::sock_extended_err> {
    let mut error = None;
    // SAFETY: the macros stay within the control buffer, and each level and type fixes its data's type.
    unsafe {
        let mut option = libc::CMSG_FIRSTHDR(header);
        while !option.is_null() {
            let data = libc::CMSG_DATA(option);
            match ((*option).cmsg_level, (*option).cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPING) => {
                    let [software, _unused, hardware] = data.cast::<[libc::timespec; 3]>().read_unaligned();
                    received.stamp = nanos_of(software).map(WallTime);
                    received.hardware_stamp = nanos_of(hardware);
                }
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMP) => {
                    let libc::timeval { tv_sec, tv_usec } = data.cast::<libc::timeval>().read_unaligned();
                    let tv_nsec = tv_usec.wrapping_mul(1000);
                    received.stamp = nanos_of(libc::timespec { tv_sec, tv_nsec }).map(WallTime);
                }
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    received.overflows = data.cast::<u32>().read_unaligned()
                }
                (libc::SOL_UDP, libc::UDP_GRO) => {
                    received.segment = Some(data.cast::<u32>().read_unaligned() as usize)
                }
                (libc::IPPROTO_IP, libc::IP_TOS) => received.tos = data.read(),
                (libc::IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                    received.tos = data.cast::<u32>().read_unaligned() as u8
                }
                (libc::IPPROTO_IP, libc::IP_RECVERR) | (libc::IPPROTO_IPV6, libc::IPV6_RECVERR) => {
                    error = Some(data.cast::<libc::sock_extended_err>().read_unaligned());
                }
                _ => {}
            }
            option = libc::CMSG_NXTHDR(header, option);
        }
    }
    error
}
