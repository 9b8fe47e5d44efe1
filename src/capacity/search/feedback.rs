//! What one Status PDU tells a search.

use crate::capacity::trial::Trial;
use crate::session::params::Terms;
use crate::session::tally::{Spread, whole_millis};
use crate::units::{Nanos, Rate};
use crate::wire::status::Status;

/// A trial interval against the thresholds of RFC 9097 section 8.1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Judgement {
    Clear,
    /// The delay lies between the thresholds, or is not known.
    Hold,
    Congested,
}

#[derive(Clone, Copy, Debug)]
pub struct Feedback {
    pub judgement: Judgement,
    pub sub_interval: u32,
    pub elapsed: Nanos,
    pub delivered: Rate,
    pub datagrams: u64,
    /// Losses, with reordered and duplicated datagrams if the test counts them.
    pub errors: u64,
    /// CE marks are above the test's threshold.
    pub marked: bool,
    pub delay: Spread,
    pub rtt_min: Option<Nanos>,
}

impl Feedback {
    #[cfg(feature = "internals")]
    pub fn new(status: &Status, terms: &Terms) -> Self {
        Self::of_sender(status, terms, false)
    }

    /// Round trips leave out the wait in the sender's port, so while that is full the one-way delay counts too.
    pub fn of_sender(status: &Status, terms: &Terms, port_full: bool) -> Self {
        let params = &terms.params;
        let trial = Trial::of(status, params);
        let tally = &trial.tally;
        let marked =
            params.ce_thresh > 0 && tally.ce_marks * 255 > u64::from(params.ce_thresh - 1) * tally.datagrams;
        let by_one_way = params.one_way_delay || (port_full && tally.delay.mean() > tally.rtt.mean());
        let signal = if by_one_way { &tally.delay } else { &tally.rtt };
        let judgement = match (!signal.is_empty()).then(|| whole_millis(signal.mean())) {
            _ if trial.is_lossy(params) || marked => Judgement::Congested,
            Some(delay) if delay > params.upper_thresh_ms.into() => Judgement::Congested,
            Some(delay) if delay < params.low_thresh_ms.into() => Judgement::Clear,
            _ => Judgement::Hold,
        };
        Self {
            judgement,
            sub_interval: status.sub_interval,
            elapsed: trial.elapsed,
            delivered: Rate::of(tally.bytes_with(terms.ip_overhead), trial.elapsed),
            datagrams: tally.datagrams,
            errors: trial.errors(params),
            marked,
            delay: tally.delay,
            rtt_min: trial.minima.round_trip,
        }
    }
}
