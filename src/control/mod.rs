//! Setup and Activation at both ends, with keys and admission. No I/O: time is an argument.

pub mod admission;
pub mod coercion;
pub mod gate;
pub mod grant;
pub mod handshake;
pub mod keys;
pub mod policy;
mod replay;
pub mod requester;
