//! The packet loop, and what it shares with other threads. It never allocates, locks, logs or blocks.

pub mod clock_fit;
pub mod counters;
mod event_loop;
pub mod exchange;
pub mod flow;
mod flow_table;
mod frame_reader;
mod frame_writer;
mod inlet;
pub mod nic_time;
pub mod queue;
mod review;
mod socket_limit;
pub mod socket_link;
mod socket_reader;
mod socket_writer;
pub mod split;
mod stamp_source;
mod token;
mod wheel;

pub use self::event_loop::{Pause, Worker};
pub use self::frame_reader::Checksums;
pub use self::stamp_source::StampSource;
pub use self::token::Token;
