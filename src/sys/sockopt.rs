//! Socket options.

use std::io;
use std::os::fd::RawFd;

use libc::c_int;

use super::checked;

pub fn set_struct<T>(socket: RawFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the pointer and length describe `value`.
    checked(unsafe { libc::setsockopt(socket, level, name, std::ptr::from_ref(value).cast(), len) }).map(drop)
}

/// # Safety
/// Any bytes must be a `T`.
pub unsafe fn get_struct<T>(socket: RawFd, level: c_int, name: c_int) -> io::Result<T> {
    let mut len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the caller vouches for the type, and the pointer and length describe `value`.
    unsafe {
        let mut value: T = std::mem::zeroed();
        checked(libc::getsockopt(socket, level, name, (&raw mut value).cast(), &raw mut len))?;
        Ok(value)
    }
}

pub fn set(socket: RawFd, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    set_struct(socket, level, name, &value)
}

pub fn get(socket: RawFd, level: c_int, name: c_int) -> io::Result<c_int> {
    // SAFETY: any bytes are an `int`.
    unsafe { get_struct(socket, level, name) }
}

/// Sets a buffer's size beyond the system's limit if we may, and else up to it.
pub fn grow_buffer(socket: RawFd, forced: c_int, limited: c_int, bytes: c_int) -> io::Result<()> {
    set(socket, libc::SOL_SOCKET, forced, bytes).or_else(|_| set(socket, libc::SOL_SOCKET, limited, bytes))
}
