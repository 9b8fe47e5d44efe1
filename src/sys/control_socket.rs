//! A listening socket that answers from the address that it was asked at.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt, sockopt,
};

use super::udp;

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub len: usize,
    pub from: SocketAddr,
    /// Our address that it was sent to, with port zero.
    pub to: SocketAddr,
    pub interface: u32,
    /// Not sent to a broadcast or multicast address.
    pub unicast: bool,
}

#[derive(Debug)]
pub struct ControlSocket(UdpSocket);

impl ControlSocket {
    pub fn bind(address: SocketAddr, hop_limit: u8) -> io::Result<Self> {
        let socket = udp::bind(address, hop_limit)?;
        udp::grow_receive_buffer(&socket)?;
        match address {
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self(socket))
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Arrival> {
        let mut vectors = [IoSliceMut::new(buffer)];
        let mut control = nix::cmsg_space!(libc::in6_pktinfo);
        let message = recvmsg::<SockaddrStorage>(
            self.0.as_raw_fd(),
            &mut vectors,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let from = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
            v4.or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))
        });
        let destination = message.cmsgs()?.find_map(|option| match option {
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                let to = Ipv4Addr::from(u32::from_be(info.ipi_addr.s_addr));
                Some((
                    (to, 0).into(),
                    info.ipi_ifindex.cast_unsigned(),
                    info.ipi_addr.s_addr == info.ipi_spec_dst.s_addr,
                ))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                let to = Ipv6Addr::from(info.ipi6_addr.s6_addr);
                let scope = if to.is_unicast_link_local() { info.ipi6_ifindex } else { 0 };
                Some((SocketAddrV6::new(to, 0, 0, scope).into(), info.ipi6_ifindex, !to.is_multicast()))
            }
            _ => None,
        });
        let (from, (to, interface, unicast)) = from.zip(destination).ok_or(io::ErrorKind::InvalidData)?;
        Ok(Arrival { len: message.bytes, from, to, interface, unicast })
    }

    pub fn reply(&self, to: &Arrival, datagram: &[u8]) -> io::Result<()> {
        let send = |source: ControlMessage<'_>| {
            let vectors = [IoSlice::new(datagram)];
            let peer = SockaddrStorage::from(to.from);
            sendmsg(self.0.as_raw_fd(), &vectors, &[source], MsgFlags::empty(), Some(&peer)).map(drop)
        };
        Ok(match to.to {
            SocketAddr::V4(local) => {
                let address = libc::in_addr { s_addr: u32::from(*local.ip()).to_be() };
                send(ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: address,
                    ipi_addr: address,
                }))
            }
            SocketAddr::V6(local) => {
                let ipi6_addr = libc::in6_addr { s6_addr: local.ip().octets() };
                send(ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                    ipi6_addr,
                    ipi6_ifindex: local.scope_id(),
                }))
            }
        }?)
    }
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
