//! Carries sessions' packets: workers, over AF_XDP rings, UDP sockets, or rings in memory.

pub mod clock_fit;
pub mod counters;
pub mod exchange;
pub mod flow;
mod frame_reader;
mod frame_writer;
pub mod interface;
mod manager;
pub mod memory;
mod next_hops;
mod ports;
mod roster;
mod settings;
mod socket_io;
pub mod topology;
mod wheel;
pub mod worker;

pub use self::manager::{Carriage, Datapath, FlowSpec};
pub use self::ports::Summary;
pub use self::settings::{Mode, Settings};

/// How a flow's packets travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Carrier {
    Socket,
    XdpCopy,
    XdpZerocopy,
}

/// Who stamped a packet's arrival, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum StampSource {
    User,
    Kernel,
    Hardware,
}
