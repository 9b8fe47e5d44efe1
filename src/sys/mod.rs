//! The kernel's interfaces, made safe. This is the only module that may use `unsafe`.

#![allow(unsafe_code)]

pub mod clock;
pub mod control_socket;
pub mod cpu;
pub mod flow_map;
pub mod guard;
pub mod mapping;
pub mod netdev;
pub mod netlink;
pub mod nic;
pub mod process;
mod sockopt;
pub mod steering;
pub mod summing;
pub mod udp;
pub mod udp_batch;
pub mod wait;
pub mod xsk;

/// A system call's result, with `errno` if it is negative.
fn checked<T: Default + PartialOrd>(result: T) -> std::io::Result<T> {
    if result < T::default() { Err(std::io::Error::last_os_error()) } else { Ok(result) }
}
