//! The real program on Debian's kernels and on real NIC drivers, in QEMU. These need root.

mod changes;
mod checks;
mod fail_safe;
mod lab;
mod matrix;
mod mbm;
mod netem;
mod overload;
mod package;
mod stacks;
mod stamps;
#[path = "../support/mod.rs"]
mod support;
