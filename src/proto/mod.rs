//! The protocol's state machines. They do no I/O and read no clock: time is an argument.

pub mod admission;
pub mod applicant;
pub mod coercion;
mod delay;
pub mod gate;
pub mod grant;
pub mod handshake;
pub mod journal;
pub mod keys;
pub mod lifecycle;
mod meter;
mod overrun;
mod pacer;
pub mod params;
mod peer_report;
pub mod policy;
pub mod rate_table;
pub mod receiver;
mod replay;
pub mod search;
pub mod sender;
pub mod sequence;
pub mod session;
pub mod shaper;
pub mod tally;
