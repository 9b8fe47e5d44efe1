//! What the data path must know of a flow in order to place it.

use crate::session::params::Terms;

#[derive(Clone, Copy, Debug)]
pub struct FlowSpec {
    pub tos: u8,
    pub sends_load: bool,
    pub largest_packet: u32,
    /// The device on which the peer's packets arrive, if it is known.
    pub ingress: Option<u32>,
}

impl FlowSpec {
    pub fn new(terms: &Terms, ingress: Option<u32>) -> Self {
        Self {
            tos: terms.params.tos,
            sends_load: terms.sends_load(),
            largest_packet: terms.shaper.largest_packet(),
            ingress,
        }
    }
}
