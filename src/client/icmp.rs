//! The ICMP errors that a handshake's requests draw.

use std::io::{self, IoSliceMut};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt};

use crate::result::problem::Icmp;

/// Without this, the kernel hides all of them from a socket that is not connected.
pub fn report_errors(socket: &UdpSocket, wanted: bool) -> io::Result<()> {
    let set = if socket.local_addr()?.is_ipv4() {
        setsockopt(socket, sockopt::Ipv4RecvErr, &wanted)
    } else {
        setsockopt(socket, sockopt::Ipv6RecvErr, &wanted)
    };
    Ok(set?)
}

/// Takes the next error from the socket's queue, if it is one that ends a handshake.
pub fn take_error(socket: &UdpSocket) -> Option<Icmp> {
    let mut control = [0; 256];
    let mut quoted = [0; 1];
    let mut parts = [IoSliceMut::new(&mut quoted)];
    let message = recvmsg::<SockaddrStorage>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        MsgFlags::MSG_ERRQUEUE,
    )
    .ok()?;
    message.cmsgs().ok()?.find_map(|part| match part {
        ControlMessageOwned::Ipv4RecvErr(error, _) | ControlMessageOwned::Ipv6RecvErr(error, _) => {
            meaning(error.ee_origin, error.ee_type, error.ee_code)
        }
        _ => None,
    })
}

/// The types and codes of RFC 792, RFC 1812 and RFC 4443.
fn meaning(origin: u8, kind: u8, code: u8) -> Option<Icmp> {
    const V4: u8 = libc::SO_EE_ORIGIN_ICMP;
    const V6: u8 = libc::SO_EE_ORIGIN_ICMP6;
    match (origin, kind, code) {
        (V4, 3, 3) | (V6, 1, 4) => Some(Icmp::PortUnreachable),
        (V4, 3, 9 | 10 | 13) | (V6, 1, 1 | 5 | 6) => Some(Icmp::Prohibited),
        (V4, 3, 0 | 6 | 11) | (V6, 1, 0 | 2) => Some(Icmp::NetworkUnreachable),
        // Fragmentation needed, which no PDU of a handshake is large enough to earn.
        (V4, 3, 4) => None,
        (V4, 3, _) | (V6, 1, _) => Some(Icmp::HostUnreachable),
        (V4, 11, _) | (V6, 3, _) => Some(Icmp::TimeExceeded),
        _ => None,
    }
}
