//! What a sender's host tells it about its own port: how long packets wait there, and how many it drops.

use crate::session::records::SendWait;
use crate::units::{MICRO, MILLI, Nanos};
use crate::wire::load::Signals;

/// If no packet of a slice waited less, a queue stands at the port.
const STANDING: Nanos = MILLI;
/// A wait that is no further above the least is not worth an estimate.
const NEGLIGIBLE: Nanos = 50 * MICRO;
/// A software stamp is taken when the NIC's completion is handled, which may be this much after the sending.
const SOFTWARE_LATENESS: Nanos = 500 * MICRO;
/// News comes in samples, so it holds for this many slices.
const SLICES_VALID: u32 = 6;

#[derive(Debug, Default)]
pub(super) struct OwnPort {
    pub total: SendWait,
    /// These two leave out what a late stamp may have added.
    least: Option<Nanos>,
    latest: Nanos,
    least_of_slice: Option<Nanos>,
    is_full: bool,
    wait_valid_for: u32,
    drops_valid_for: u32,
}

impl OwnPort {
    pub fn waited(&mut self, waited: Nanos, hardware: bool) {
        self.total.waits.add(waited);
        self.total.software |= !hardware;
        self.latest = waited.saturating_sub(if hardware { 0 } else { SOFTWARE_LATENESS });
        self.least = Some(self.least.map_or(self.latest, |least| least.min(self.latest)));
        self.least_of_slice = Some(self.least_of_slice.map_or(waited, |least| least.min(waited)));
        self.wait_valid_for = SLICES_VALID;
    }

    pub fn dropped(&mut self) {
        self.drops_valid_for = SLICES_VALID;
    }

    pub fn close_slice(&mut self) {
        self.wait_valid_for = self.wait_valid_for.saturating_sub(1);
        self.drops_valid_for = self.drops_valid_for.saturating_sub(1);
        let standing = self.least_of_slice.take().map_or(self.is_full, |least| least >= STANDING);
        self.is_full = standing && self.wait_valid_for > 0;
    }

    pub fn signal(&self, signals: Signals) -> Signals {
        signals.with(Signals::PORT_FULL, self.is_full).with(Signals::PORT_DROPS, self.drops_valid_for > 0)
    }

    /// What every packet has waited at least.
    pub fn least_wait(&self) -> Nanos {
        self.least.unwrap_or(0)
    }

    /// What the next packet will probably wait, if that is noticeably more.
    pub fn estimated_wait(&self) -> Option<Nanos> {
        let is_queued = self.is_full || self.latest > self.least_wait() + NEGLIGIBLE;
        (self.wait_valid_for > 0 && is_queued).then_some(self.latest)
    }
}
