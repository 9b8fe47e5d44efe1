//! QEMU guests with Debian's kernels and the real drivers of emulated NICs. They need root.
//!
//! A test runs itself again inside its guest, where the clock advances 1 ns for each instruction. So the
//! host's load moves no result, and there are no second tries.

#![allow(dead_code, reason = "the tests and the benchmark each use their own part of this")]

pub mod machine;
pub mod network;
pub mod service;
