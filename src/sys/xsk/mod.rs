//! AF_XDP: a queue's frame pool and rings, over a socket or over a device in memory.

mod batch;
mod layout;
pub mod memory;
mod ring;
mod rings;
mod send_limit;
mod send_stamps;
pub mod socket;

pub use self::batch::{Batch, Frame};
pub use self::layout::{HEADROOM, Layout};
#[cfg(feature = "internals")]
pub use self::ring::Descriptor;
pub use self::rings::{Abilities, ChecksumRequest, Kernel, RECEIVE_BATCH, Rings, TxFrame};
pub use self::send_stamps::{SendClock, SendStamp};
