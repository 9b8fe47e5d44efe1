//! A control port: it keeps floods in queues of their own, and answers from the address that it was asked at.

mod sorting;

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, RecvMsg, SockaddrStorage, recvmmsg, sendmsg,
    setsockopt, sockopt,
};
use socket2::{Domain, Socket, Type};
use strum::VariantArray;

pub use self::sorting::{Queue, Rules};
use super::udp;
use crate::wire::fields::MAX_PDU_LEN;

/// Datagrams in one system call.
pub const BATCH: usize = 64;

pub type Buffers = [[u8; MAX_PDU_LEN]; BATCH];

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

impl Arrival {
    fn of(message: &RecvMsg<'_, '_, SockaddrStorage>) -> Option<Self> {
        let from = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|&v4| SocketAddr::from(v4));
            v4.or_else(|| address.as_sockaddr_in6().map(|&v6| v6.into()))
        });
        let destination = message.cmsgs().ok()?.find_map(|option| match option {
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
        let (from, (to, interface, unicast)) = from.zip(destination)?;
        Some(Self { len: message.bytes, from, to, interface, unicast })
    }
}

#[derive(Debug)]
pub struct ControlSocket {
    /// One for each `Queue`, or only the first where the kernel cannot sort.
    queues: Vec<UdpSocket>,
}

fn prepare_for_requests(socket: &UdpSocket, address: SocketAddr) -> io::Result<()> {
    udp::grow_receive_buffer(socket)?;
    Ok(match address {
        SocketAddr::V4(_) => setsockopt(socket, sockopt::Ipv4PacketInfo, &true),
        SocketAddr::V6(_) => setsockopt(socket, sockopt::Ipv6RecvPacketInfo, &true),
    }?)
}

fn join_port(address: SocketAddr, queue: Queue) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_port(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if queue != Queue::Suspect {
        sorting::drop_everything(&socket)?;
    }
    socket.bind(&address.into())?;
    let socket = UdpSocket::from(socket);
    prepare_for_requests(&socket, address)?;
    Ok(socket)
}

impl ControlSocket {
    pub fn bind(address: SocketAddr, hop_limit: u8) -> io::Result<Self> {
        // It shares its port only once it has it, so that a second server still finds the port taken.
        let socket = udp::bind(address, hop_limit)?;
        prepare_for_requests(&socket, address)?;
        Ok(Self { queues: vec![socket] })
    }

    /// After a failure the port works as before, with one queue.
    pub fn add_queues(&mut self) -> io::Result<()> {
        let address = self.local_addr()?;
        setsockopt(self.ordinary(), sockopt::ReusePort, &true)?;
        let others: io::Result<Vec<_>> =
            Queue::VARIANTS[1..].iter().map(|&queue| join_port(address, queue)).collect();
        let others = others?;
        sorting::sort(self.ordinary(), &Rules::default())?;
        self.queues.extend(others);
        Ok(())
    }

    fn ordinary(&self) -> &UdpSocket {
        &self.queues[Queue::Ordinary as usize]
    }

    fn queue(&self, queue: Queue) -> io::Result<&UdpSocket> {
        self.queues.get(queue as usize).ok_or(io::ErrorKind::Unsupported.into())
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.ordinary().local_addr()
    }

    pub fn readable_queues(&self) -> impl Iterator<Item = Queue> {
        [Queue::Ordinary, Queue::Suspect].into_iter().take(self.queues.len())
    }

    pub fn descriptor(&self, queue: Queue) -> io::Result<BorrowedFd<'_>> {
        self.queue(queue).map(AsFd::as_fd)
    }

    pub fn sort(&self, rules: &Rules) -> io::Result<()> {
        sorting::sort(self.queue(Queue::Suspect)?, rules)
    }

    /// The kernel's count, which wraps.
    pub fn drops(&self, queue: Queue) -> io::Result<u32> {
        sorting::drops(self.queue(queue)?)
    }

    /// Gives an item for each buffer that it filled.
    pub fn receive(&self, queue: Queue, buffers: &mut Buffers) -> io::Result<Vec<Option<Arrival>>> {
        let mut vectors = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let mut headers = MultiHeaders::preallocate(BATCH, Some(nix::cmsg_space!(libc::in6_pktinfo)));
        let messages =
            recvmmsg(self.queue(queue)?.as_raw_fd(), &mut headers, &mut vectors, MsgFlags::empty(), None)?;
        Ok(messages.map(|message| Arrival::of(&message)).collect())
    }

    pub fn reply(&self, to: &Arrival, datagram: &[u8]) -> io::Result<()> {
        let send = |source: ControlMessage<'_>| {
            let vectors = [IoSlice::new(datagram)];
            let peer = SockaddrStorage::from(to.from);
            sendmsg(self.ordinary().as_raw_fd(), &vectors, &[source], MsgFlags::empty(), Some(&peer))
                .map(drop)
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
