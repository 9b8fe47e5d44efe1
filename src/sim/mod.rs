//! Both real ends on a virtual clock, over a modelled path. Every run follows from its seed.

pub mod comparison;
mod connection;
mod handshakes;
mod host;
mod link;
mod network;
mod path;
mod stock;
pub mod sweep;
mod world;

pub use self::host::{HostModel, OwnPort, Stalls};
pub use self::link::Injected;
pub use self::path::{Aqm, Bursts, CrossTraffic, Jitter, Narrow, PathModel, Policer};
pub use self::world::{CLIENT_ADDRESS, Server, TestId, World};
