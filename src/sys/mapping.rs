//! Memory that is shared with the kernel.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

#[derive(Debug)]
pub struct Mapping {
    start: *mut u8,
    len: usize,
}

// SAFETY: it only owns the pages. Whoever reads or writes through `at` answers for that.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Always shared: after a fork, private pages would no longer be those that the kernel has pinned.
    fn new(len: usize, flags: i32, fd: i32, offset: libc::off_t) -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the kernel picks the address, so nothing of ours is replaced.
        let start =
            unsafe { libc::mmap(std::ptr::null_mut(), len, access, libc::MAP_SHARED | flags, fd, offset) };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        Ok(Self { start: start.cast(), len })
    }

    pub fn zeroed(len: usize, huge_pages: bool) -> io::Result<Self> {
        const HUGE_PAGE: usize = 2 << 20;
        let flags = libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
        if huge_pages {
            Self::new(len.next_multiple_of(HUGE_PAGE), flags | libc::MAP_HUGETLB, -1, 0)
        } else {
            Self::new(len, flags, -1, 0)
        }
    }

    pub fn of(descriptor: BorrowedFd<'_>, offset: libc::off_t, len: usize) -> io::Result<Self> {
        Self::new(len, libc::MAP_POPULATE, descriptor.as_raw_fd(), offset)
    }

    /// The place of `count` values at `offset`, which must lie within the mapping and be aligned.
    #[inline(always)]
    pub fn at<T>(&self, offset: usize, count: usize) -> *mut T {
        assert!(offset + count * size_of::<T>() <= self.len && offset.is_multiple_of(align_of::<T>()));
        self.start.wrapping_add(offset).cast()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: these are the pages that `new` mapped, and their users keep this alive.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
