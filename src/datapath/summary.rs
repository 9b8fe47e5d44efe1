//! What the data path says of itself.

use super::worker::flow::XdpFault;
use super::{Carrier, StampSource};
use crate::sys::steering::AttachMode;

/// The data path in use; with several ports, the least that all of them offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub carrier: Carrier,
    pub stamps: StampSource,
    /// `None` on sockets.
    pub xdp_mode: Option<AttachMode>,
    /// Why it is sockets, unless they were asked for.
    pub fallback: Option<String>,
    /// Only a sample of the payloads that come through XDP is read for the UDP checksum.
    pub sampled_checksums: bool,
}

/// What the data path holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub flows: usize,
    pub map_entries: usize,
    pub frames_in_flight: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Health {
    /// Why no test can work.
    pub failure: Option<String>,
    /// XDP fails flows on a port, or has moved to a safer mode there.
    pub degraded: bool,
    /// The flows that got no packets through XDP.
    pub xdp_faults: Vec<(XdpFault, u64)>,
    /// What our NICs dropped while flows ran.
    pub nic_drops: u64,
}
