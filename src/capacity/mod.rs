//! The data phase of RFC 9097: the two ends, and the searches for the rate.

mod delay;
mod effort;
mod meter;
mod overrun;
mod own_port;
mod pacer;
mod path_mtu;
mod peer_report;
pub mod receiver;
mod regrid;
mod said;
pub mod search;
pub mod sender;
mod trial;
