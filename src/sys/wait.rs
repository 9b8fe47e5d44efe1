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

/// A few descriptors, watched with a timeout finer than a millisecond.
#[derive(Debug)]
pub struct Sleeper(Vec<libc::pollfd>);

impl Sleeper {
    pub fn new(descriptors: impl IntoIterator<Item = RawFd>) -> Self {
        Self(
            descriptors.into_iter().map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }).collect(),
        )
    }

    /// Watches only the first `watched` descriptors, and says whether the very first is readable.
    pub fn sleep(&mut self, watched: usize, timeout: Option<Nanos>) -> bool {
        let timeout = timeout
            .map(|span| libc::timespec { tv_sec: (span / SECOND) as _, tv_nsec: (span % SECOND) as _ });
        let timeout = timeout.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
        let count = watched.min(self.0.len());
        // SAFETY: `count` entries exist, and the timeout outlives the call.
        let ready =
            unsafe { libc::ppoll(self.0.as_mut_ptr(), count as libc::nfds_t, timeout, std::ptr::null()) };
        ready > 0 && self.0[0].revents != 0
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

impl AsRawFd for Watchlist {
    fn as_raw_fd(&self) -> RawFd {
        self.epoll.0.as_raw_fd()
    }
}
