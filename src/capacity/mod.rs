//! The data phase of RFC 9097: the two ends, and the searches for the rate.

mod delay;
mod effort;
mod meter;
mod overrun;
mod pacer;
mod peer_report;
pub mod receiver;
pub mod search;
pub mod sender;
