//! Both real ends on a virtual clock, over a modelled path. Every run follows from its seed.

pub mod comparison;
mod host;
mod link;
mod world;

pub use self::host::{HostModel, Stalls};
pub use self::link::{Aqm, Injected, PathModel, Policer};
pub use self::world::{CLIENT_ADDRESS, TestId, World};
