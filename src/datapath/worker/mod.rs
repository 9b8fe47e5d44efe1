//! The packet loop, and what it shares with the control thread. It never allocates, locks, logs or blocks.

pub mod clock_fit;
pub mod counters;
mod event_loop;
pub mod exchange;
pub mod flow;
mod flow_table;
mod frame_reader;
mod frame_writer;
pub mod memory;
mod socket_io;
mod stamp_source;
mod wheel;

pub use self::event_loop::{Pause, Worker};
pub use self::stamp_source::StampSource;
