//! Socket options whose value is an `int`.

use std::io;
use std::os::fd::RawFd;

use libc::c_int;

use super::checked;

const LEN: libc::socklen_t = size_of::<c_int>() as libc::socklen_t;

pub fn set(socket: RawFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    // SAFETY: the pointer and length describe `value`.
    checked(unsafe { libc::setsockopt(socket, level, name, (&raw const value).cast(), LEN) }).map(drop)
}

pub fn get(socket: RawFd, level: c_int, name: c_int) -> io::Result<c_int> {
    let mut value = 0;
    let mut len = LEN;
    // SAFETY: the pointer and length describe `value`.
    checked(unsafe { libc::getsockopt(socket, level, name, (&raw mut value).cast(), &raw mut len) })?;
    Ok(value)
}

/// Sets a buffer's size beyond the system's limit if we may, and else up to it.
pub fn grow_buffer(socket: RawFd, forced: c_int, limited: c_int, bytes: c_int) -> io::Result<()> {
    set(socket, libc::SOL_SOCKET, forced, bytes).or_else(|_| set(socket, libc::SOL_SOCKET, limited, bytes))
}
