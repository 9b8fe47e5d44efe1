//! The socket of one connection.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET};
use socket2::{Domain, Socket, Type};

use super::sockopt;
use crate::wire::frame::{Route, ip_overhead};

const RECEIVE_BUFFER_BYTES: i32 = 8 << 20;
const SEND_BUFFER_BYTES: usize = 4 << 20;
const ETHERNET_MTU: u32 = 1500;

/// A socket that never blocks, sets DF, and takes only its own address family.
pub fn bind(address: SocketAddr, hop_limit: u8) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    // PROBE sets DF and ignores ICMP's word on the path's MTU, as frames sent through XDP do.
    if address.is_ipv4() {
        socket.set_ttl_v4(hop_limit.into())?;
        sockopt::set(socket.as_raw_fd(), IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_PROBE)?;
    } else {
        socket.set_only_v6(true)?;
        socket.set_unicast_hops_v6(hop_limit.into())?;
        sockopt::set(socket.as_raw_fd(), IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::IPV6_PMTUDISC_PROBE)?;
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Ties a socket to its peer, and gives the route there.
pub fn connect(socket: &UdpSocket, peer: SocketAddr) -> io::Result<Route> {
    socket.connect(peer)?;
    let mtu = match path_mtu(socket) {
        // An emulator may not pass the question on. The test then finds a narrower path by itself.
        Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => ETHERNET_MTU,
        mtu => mtu?,
    };
    Ok(Route { mtu, ip_overhead: ip_overhead(peer.ip()) })
}

/// The largest packet that a connected socket's route takes, by all that the kernel has heard.
pub fn path_mtu(socket: &UdpSocket) -> io::Result<u32> {
    let (level, name) = if socket.local_addr()?.is_ipv4() {
        (IPPROTO_IP, libc::IP_MTU)
    } else {
        (IPPROTO_IPV6, libc::IPV6_MTU)
    };
    sockopt::get(socket.as_raw_fd(), level, name).map(i32::cast_unsigned)
}

/// The device or VRF that a socket is bound to, or zero. `ip vrf exec` binds every socket.
pub fn bound_device(socket: &UdpSocket) -> u32 {
    sockopt::get(socket.as_raw_fd(), SOL_SOCKET, libc::SO_BINDTOIFINDEX).map_or(0, i32::cast_unsigned)
}

pub fn receive_buffer(socket: &UdpSocket) -> usize {
    sockopt::get(socket.as_raw_fd(), SOL_SOCKET, libc::SO_RCVBUF).map_or(0, |bytes| bytes as usize)
}

pub fn send_buffer(socket: &UdpSocket) -> usize {
    sockopt::get(socket.as_raw_fd(), SOL_SOCKET, libc::SO_SNDBUF).map_or(0, |bytes| bytes as usize)
}

/// `bytes` is as `send_buffer` gives it. The kernel doubles what it is told.
pub fn set_send_buffer(socket: &UdpSocket, bytes: usize) -> io::Result<()> {
    let told = i32::try_from(bytes / 2).unwrap_or(i32::MAX);
    sockopt::grow_buffer(socket.as_raw_fd(), libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, told)
}

/// Throws away what has queued up, within reason.
pub fn discard_queued(socket: &UdpSocket) {
    (0..4096).map_while(|_| socket.recv(&mut []).ok()).for_each(drop);
}

pub fn grow_receive_buffer(socket: &UdpSocket) -> io::Result<()> {
    sockopt::grow_buffer(socket.as_raw_fd(), libc::SO_RCVBUFFORCE, libc::SO_RCVBUF, RECEIVE_BUFFER_BYTES)
}

/// Readies a socket to carry a test's load: marking, large buffers, and stamps, drop counts and ECN on receipt.
pub fn prepare_for_load(socket: &UdpSocket, tos: u8) -> io::Result<()> {
    let fd = socket.as_raw_fd();
    let (level, mark, report_mark, report_errors) = match socket.local_addr()? {
        SocketAddr::V4(_) => (IPPROTO_IP, libc::IP_TOS, libc::IP_RECVTOS, libc::IP_RECVERR),
        SocketAddr::V6(_) => (IPPROTO_IPV6, libc::IPV6_TCLASS, libc::IPV6_RECVTCLASS, libc::IPV6_RECVERR),
    };
    sockopt::set(fd, level, mark, tos.into())?;
    sockopt::set(fd, level, report_mark, 1)?;
    // Otherwise a datagram that our own full queueing discipline refuses counts as sent.
    sockopt::set(fd, level, report_errors, 1)?;
    grow_receive_buffer(socket)?;
    set_send_buffer(socket, SEND_BUFFER_BYTES)?;
    // A kernel without one of these still carries the test, more slowly or less exactly.
    let stamps = libc::SOF_TIMESTAMPING_RX_SOFTWARE
        | libc::SOF_TIMESTAMPING_SOFTWARE
        | libc::SOF_TIMESTAMPING_RX_HARDWARE
        | libc::SOF_TIMESTAMPING_RAW_HARDWARE
        | libc::SOF_TIMESTAMPING_OPT_ID
        | libc::SOF_TIMESTAMPING_OPT_TSONLY;
    // Emulators and sandboxes may have only the oldest kind of stamp.
    let _ = sockopt::set(fd, SOL_SOCKET, libc::SO_TIMESTAMPING, stamps.cast_signed())
        .or_else(|_| sockopt::set(fd, SOL_SOCKET, libc::SO_TIMESTAMP, 1));
    let _ = sockopt::set(fd, SOL_SOCKET, libc::SO_RXQ_OVFL, 1);
    let _ = sockopt::set(fd, libc::SOL_UDP, libc::UDP_GRO, 1);
    Ok(())
}
