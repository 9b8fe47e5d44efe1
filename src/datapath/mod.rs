//! Carries sessions' packets: the control thread's side, the keeper of the ports, and the workers.

mod carrier;
mod flow_spec;
mod manager;
mod next_hops;
pub mod ports;
mod routing;
mod settings;
mod summary;
pub mod topology;
pub mod worker;

pub use self::carrier::Carrier;
pub use self::flow_spec::FlowSpec;
pub use self::manager::{Capabilities, Carriage, Datapath, Finished};
pub use self::settings::{Mode, Settings};
pub use self::summary::Summary;
pub use self::worker::StampSource;
