//! What the data path must know of a flow in order to place it.

use crate::session::params::Terms;
use crate::units::{MILLI, Moment, Nanos};

#[derive(Clone, Copy, Debug)]
pub struct FlowSpec {
    pub tos: u8,
    pub sends_load: bool,
    pub largest_packet: u32,
    /// The device on which the peer's packets arrive, if it is known.
    pub ingress: Option<u32>,
    /// As the handshake showed it.
    pub round_trip: Option<Nanos>,
    trial: Nanos,
}

impl FlowSpec {
    pub fn new(terms: &Terms, ingress: Option<u32>) -> Self {
        Self {
            tos: terms.params.tos,
            sends_load: terms.sends_load(),
            largest_packet: terms.shaper.largest_packet(),
            ingress,
            round_trip: None,
            trial: terms.params.trial(),
        }
    }

    /// By when a sender must have had its first Status PDU, unless its frames go nowhere.
    pub(super) fn answer_due(&self, now: Moment) -> Moment {
        const USUAL_ROUND_TRIP: Nanos = 200 * MILLI;
        const SLACK: Nanos = 250 * MILLI;
        if !self.sends_load {
            return Moment::NEVER;
        }
        now + self.round_trip.unwrap_or(USUAL_ROUND_TRIP) * 3 / 2 + self.trial + SLACK
    }
}
