//! Sleeping until a descriptor is readable or a time has come.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::units::{MILLI, Nanos, SECOND};

/// Wakes another thread. Ringing never blocks.
#[derive(Debug)]
pub struct Bell(EventFd);

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?))
    }

    pub fn ring(&self) {
        let _ = self.0.write(1);
    }

    pub fn silence(&self) {
        let _ = self.0.read();
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

fn awaiting_input(fd: RawFd) -> libc::pollfd {
    libc::pollfd { fd, events: libc::POLLIN, revents: 0 }
}

/// Says whether any descriptor is ready. Its timeout is finer than a millisecond.
fn poll(descriptors: &mut [libc::pollfd], timeout: Option<Nanos>) -> bool {
    let timeout =
        timeout.map(|span| libc::timespec { tv_sec: (span / SECOND) as _, tv_nsec: (span % SECOND) as _ });
    let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    let count = descriptors.len();
    // SAFETY: `count` entries exist, and the timeout outlives the call.
    unsafe { libc::ppoll(descriptors.as_mut_ptr(), count as libc::nfds_t, timeout, std::ptr::null()) > 0 }
}

/// What ended a sleep, apart from frames and time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Woken {
    pub bell: bool,
    pub sockets: bool,
}

/// Where a worker waits for its bell, its rings and its sockets.
#[derive(Debug)]
pub struct Sleeper {
    /// The bell, the sockets, and the rings.
    descriptors: Vec<libc::pollfd>,
}

impl Sleeper {
    pub fn new(bell: &Bell, most_rings: usize) -> Self {
        let mut descriptors = Vec::with_capacity(2 + SocketSet::POLLED + most_rings);
        descriptors.push(awaiting_input(bell.as_fd().as_raw_fd()));
        Self { descriptors }
    }

    pub fn sleep(
        &mut self,
        sockets: &SocketSet,
        rings: impl Iterator<Item = RawFd>,
        timeout: Option<Nanos>,
    ) -> Woken {
        self.descriptors.truncate(1);
        self.descriptors.extend(sockets.polled.iter().map(|polled| awaiting_input(polled.fd)));
        self.descriptors.extend(rings.map(awaiting_input));
        if !poll(&mut self.descriptors, timeout) {
            return Woken::default();
        }
        Woken {
            bell: self.descriptors[0].revents != 0,
            sockets: self.descriptors[1..=sockets.polled.len()].iter().any(|polled| polled.revents != 0),
        }
    }
}

/// A short sleep that nothing ends. Polling a zero-copy socket instead would interrupt its NIC's processor.
pub fn nap(span: Nanos) {
    std::thread::sleep(std::time::Duration::from_nanos(span));
}

/// Sockets that carry load. For a socket in an epoll set, the kernel takes a lock at each packet that comes or
/// goes, which is a tenth of its work. So the first few are polled instead.
#[derive(Debug)]
pub struct SocketSet {
    /// The watchlist that has all the others, and then the few.
    polled: Vec<libc::pollfd>,
    keys: Vec<u64>,
    others: Watchlist,
    readable: Vec<u64>,
}

impl SocketSet {
    const POLLED: usize = 4;

    pub fn new() -> io::Result<Self> {
        let others = Watchlist::new()?;
        let mut polled = Vec::with_capacity(1 + Self::POLLED);
        polled.push(awaiting_input(others.epoll.0.as_raw_fd()));
        let keys = Vec::with_capacity(Self::POLLED);
        let readable = Vec::with_capacity(Self::POLLED + Watchlist::BATCH);
        Ok(Self { polled, keys, others, readable })
    }

    /// The socket must stay open until it is removed.
    pub fn add(&mut self, socket: impl AsFd, key: u64) -> io::Result<()> {
        if self.keys.len() == Self::POLLED {
            return self.others.add(socket, key);
        }
        self.polled.push(awaiting_input(socket.as_fd().as_raw_fd()));
        self.keys.push(key);
        Ok(())
    }

    /// For a socket that is expected to stay silent, and so costs nothing in the epoll set.
    pub fn add_quiet(&mut self, socket: impl AsFd, key: u64) -> io::Result<()> {
        self.others.add(socket, key)
    }

    pub fn remove(&mut self, socket: impl AsFd) {
        match self.polled[1..].iter().position(|polled| polled.fd == socket.as_fd().as_raw_fd()) {
            Some(index) => _ = (self.polled.remove(1 + index), self.keys.remove(index)),
            None => self.others.remove(socket),
        }
    }

    /// The keys of the readable sockets, at once. With `Watchlist::BATCH` or more, there may be others.
    pub fn readable(&mut self) -> &[u64] {
        self.readable.clear();
        if poll(&mut self.polled, Some(0)) {
            let few = self.polled[1..].iter().zip(&self.keys).filter(|(polled, _)| polled.revents != 0);
            self.readable.extend(few.map(|(_, key)| key));
            if self.polled[0].revents != 0 {
                self.readable.extend(self.others.wait(0));
            }
        }
        &self.readable
    }
}

/// Any number of descriptors, each known by a key.
#[derive(Debug)]
pub struct Watchlist {
    epoll: Epoll,
    events: Vec<EpollEvent>,
}

impl Watchlist {
    /// The most that one `wait` reports.
    pub const BATCH: usize = 256;

    pub fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            events: vec![EpollEvent::empty(); Self::BATCH],
        })
    }

    pub fn add(&self, descriptor: impl AsFd, key: u64) -> io::Result<()> {
        Ok(self.epoll.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, key))?)
    }

    pub fn remove(&self, descriptor: impl AsFd) {
        let _ = self.epoll.delete(descriptor);
    }

    /// The keys of the readable descriptors.
    pub fn wait(&mut self, timeout: Nanos) -> impl ExactSizeIterator<Item = u64> {
        let timeout = EpollTimeout::from(u16::try_from(timeout.div_ceil(MILLI)).unwrap_or(u16::MAX));
        let ready = self.epoll.wait(&mut self.events, timeout).unwrap_or(0);
        self.events[..ready].iter().map(EpollEvent::data)
    }
}
