//! Setup and Activation at both ends, with keys and admission. No I/O: time is an argument.

pub mod admission;
pub mod coercion;
pub mod connections;
mod expiring;
pub mod gate;
pub mod grant;
pub mod handshake;
pub mod keys;
mod occupancy;
pub mod policy;
pub mod quota;
mod replay;
pub mod requester;
pub mod throttle;
