//! The data path at its seams, with synthetic frames, devices and clocks. This covers what a lab of veth
//! devices cannot: drivers' habits, NIC clocks and bonds.

mod allocation;
mod bursts;
mod clocks;
mod devices;
mod habits;
mod rig;
mod trust;
mod workers;
