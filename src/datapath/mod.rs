//! Carries sessions' packets: workers, over AF_XDP rings, UDP sockets, or rings in memory.

mod carrier;
mod flow_spec;
pub mod interface;
mod manager;
mod next_hops;
mod ports;
mod settings;
pub mod topology;
pub mod worker;

pub use self::flow_spec::FlowSpec;
pub use self::manager::{Carriage, Datapath};
pub use self::ports::Summary;
pub use self::settings::{Mode, Settings};

pub use self::carrier::Carrier;
pub use self::worker::StampSource;
