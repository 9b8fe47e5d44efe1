//! An AF_XDP socket with its own frame pool.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use libc::{SOL_SOCKET, SOL_XDP};
use socket2::{Domain, Socket, Type};

use super::layout::Layout;
use super::ring::{Ring, RingSet};
use super::rings::{self, Abilities, Kernel, Metadata, RECEIVE_BATCH, Rings};
use super::send_stamps::SendClock;
use crate::sys::mapping::Mapping;
use crate::sys::steering::Allowance;
use crate::sys::{checked, sockopt};

/// A queue stays busy for about a second after its last socket closed.
const BUSY_RETRIES: u32 = 60;
const BUSY_PAUSE: Duration = Duration::from_millis(50);

pub struct Xsk {
    socket: Socket,
    allowance: Allowance,
}

fn open() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_XDP), Type::from(libc::SOCK_RAW), None)
}

fn register(socket: &Socket, pool: &Mapping, len: u64, chunk: u32, metadata: bool) -> io::Result<()> {
    let registration = libc::xdp_umem_reg {
        addr: pool.at::<u8>(0, len as usize).expose_provenance() as u64,
        len,
        chunk_size: chunk,
        headroom: 0,
        flags: if metadata { libc::XDP_UMEM_TX_METADATA_LEN } else { 0 },
        tx_metadata_len: if metadata { size_of::<Metadata>() as u32 } else { 0 },
    };
    sockopt::set_struct(socket.as_raw_fd(), SOL_XDP, libc::XDP_UMEM_REG, &registration)
}

fn bind_to(socket: &Socket, device: u32, queue: u32, flags: u16) -> io::Result<()> {
    let address = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: flags,
        sxdp_ifindex: device,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: 0,
    };
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the pointer and length describe `address`.
    checked(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) }).map(drop)
}

/// What this kernel's AF_XDP can do. Distributions carry features back, so its version does not tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct XskFeatures {
    pub multi_buffer: bool,
    pub send_metadata: bool,
}

impl XskFeatures {
    /// Needs CAP_NET_RAW, and touches no device.
    pub fn probe() -> io::Result<Self> {
        const CHUNK: u32 = 2048;
        let socket = open()?;
        // Known flags get as far as the search for the device, and there is no device 0.
        let multi_buffer = bind_to(&socket, 0, 0, libc::XDP_USE_SG)
            .is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV));
        let pool = Mapping::zeroed(CHUNK as usize, false)?;
        Ok(Self { multi_buffer, send_metadata: register(&socket, &pool, CHUNK.into(), CHUNK, true).is_ok() })
    }
}

fn make_rings(socket: &Socket, pool: Mapping, layout: &Layout) -> io::Result<RingSet> {
    let fd = socket.as_raw_fd();
    let receive = layout.receive_ring();
    let send = layout.send_ring();
    // The kernel says late how far it has read the fill ring too. Twice the frames is safe whatever it says.
    let fill = 2 * receive;
    sockopt::set_struct(fd, SOL_XDP, libc::XDP_UMEM_FILL_RING, &fill)?;
    sockopt::set_struct(fd, SOL_XDP, libc::XDP_RX_RING, &receive)?;
    sockopt::set_struct(fd, SOL_XDP, libc::XDP_TX_RING, &send)?;
    sockopt::set_struct(fd, SOL_XDP, libc::XDP_UMEM_COMPLETION_RING, &send)?;
    // SAFETY: the structure is plain integers.
    let offsets: libc::xdp_mmap_offsets =
        unsafe { sockopt::get_struct(fd, SOL_XDP, libc::XDP_MMAP_OFFSETS) }?;
    let map = |page: libc::off_t| move |len| Mapping::of(socket.as_fd(), page, len);
    Ok(RingSet {
        pool: Arc::new(pool),
        fill: Ring::new(&offsets.fr, fill, map(libc::XDP_UMEM_PGOFF_FILL_RING as libc::off_t))?,
        rx: Ring::new(&offsets.rx, receive, map(libc::XDP_PGOFF_RX_RING))?,
        tx: Ring::new(&offsets.tx, send, map(libc::XDP_PGOFF_TX_RING))?,
        completion: Ring::new(&offsets.cr, send, map(libc::XDP_UMEM_PGOFF_COMPLETION_RING as libc::off_t))?,
    })
}

fn prefer_busy_polling(fd: RawFd) -> io::Result<()> {
    sockopt::set(fd, SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1)?;
    sockopt::set(fd, SOL_SOCKET, libc::SO_BUSY_POLL, 20)?;
    sockopt::set(fd, SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, RECEIVE_BATCH as i32)
}

/// How to bind a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding {
    pub layout: Layout,
    pub abilities: Abilities,
    pub huge_pages: bool,
}

impl Binding {
    pub fn bind(&self, device: u32, queue: u32, allowance: Allowance) -> Result<Rings<Xsk>> {
        let Self { layout, abilities, huge_pages } = *self;
        let socket = open().context("cannot open an AF_XDP socket; it needs CAP_NET_RAW")?;
        let metadata = abilities.checksum_offload
            || matches!(abilities.send_clock, Some(SendClock::Nic | SendClock::Tai));
        let bytes = layout.pool_bytes();
        let pool = Mapping::zeroed(bytes as usize, huge_pages)
            .and_then(|pool| register(&socket, &pool, bytes, layout.chunk, metadata).map(|()| pool))
            .with_context(|| {
                let huge = if huge_pages { ", and free huge pages (vm.nr_hugepages)" } else { "" };
                format!("cannot lock a frame pool of {} MiB; it needs CAP_IPC_LOCK{huge}", bytes >> 20)
            })?;
        let mut set = make_rings(&socket, pool, &layout).context("cannot make the rings")?;
        rings::fill(&mut set, &layout);

        let mode = if abilities.zero_copy { libc::XDP_ZEROCOPY } else { libc::XDP_COPY };
        let flags = mode | libc::XDP_USE_NEED_WAKEUP | if layout.multi_buffer { libc::XDP_USE_SG } else { 0 };
        let mut retries = 0..BUSY_RETRIES;
        while let Err(error) = bind_to(&socket, device, queue, flags) {
            if error.raw_os_error() != Some(libc::EBUSY) {
                return Err(error.into());
            } else if retries.next().is_none() {
                return Err(error).context("another AF_XDP socket holds the queue");
            }
            std::thread::sleep(BUSY_PAUSE);
        }

        let fd = socket.as_raw_fd();
        // In copy mode each frame in flight counts against this buffer.
        let in_flight = (layout.send_frames * layout.send_stride).cast_signed();
        sockopt::grow_buffer(fd, libc::SO_SNDBUFFORCE, libc::SO_SNDBUF, in_flight)?;
        if abilities.busy_poll {
            prefer_busy_polling(fd).context("cannot turn on busy polling")?;
        }
        Ok(Rings::new(set, Xsk { socket, allowance }, layout, abilities))
    }
}

fn errno_of(result: isize) -> Result<(), i32> {
    checked(result).map(drop).map_err(|error| error.raw_os_error().unwrap_or(libc::EIO))
}

impl Kernel for Xsk {
    fn kick(&mut self) -> Result<(), i32> {
        // SAFETY: an empty send touches no memory.
        errno_of(unsafe { libc::send(self.socket.as_raw_fd(), std::ptr::null(), 0, libc::MSG_DONTWAIT) })
    }

    fn wake_receiver(&mut self) -> Result<(), i32> {
        // SAFETY: an empty receive touches no memory. It only runs the driver.
        errno_of(unsafe { libc::recv(self.socket.as_raw_fd(), std::ptr::null_mut(), 0, libc::MSG_DONTWAIT) })
    }

    #[inline]
    fn allow(&mut self, room: impl FnOnce() -> u32) {
        self.allowance.renew(room);
    }

    fn descriptor(&self) -> Option<RawFd> {
        Some(self.socket.as_raw_fd())
    }
}

impl AsFd for Xsk {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
