//! The host's ports: XDP on those that are named, and the clocks and counters of all.
//!
//! One thread keeps them, because attaching can take seconds and needs capabilities that the rest gives up.

mod attachment;
pub mod driver;
mod keeper;
mod port;
mod state;
mod thread;
pub mod trust;
mod workers;

pub use self::keeper::Keeper;
pub use self::state::PortsState;
pub use self::thread::{KeeperThread, Request};
