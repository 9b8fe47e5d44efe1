//! What one Status PDU tells a search.

use crate::session::params::Terms;
use crate::session::tally::{Spread, from_millis};
use crate::units::{MICRO, MILLI, Nanos, Rate};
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
    pub fn new(status: &Status, terms: &Terms) -> Self {
        let params = &terms.params;
        let datagrams = u64::from(status.trial_datagrams);
        let delay = Spread::from_wire(&status.delay);
        let misordered = u64::from(status.errors.reordered) + u64::from(status.errors.duplicated);
        let errors = u64::from(status.errors.lost) + if params.ignore_reordering { 0 } else { misordered };
        let marked = params.ce_thresh > 0
            && u64::from(status.ecn.trial_marks) * 255 > u64::from(params.ce_thresh - 1) * datagrams;
        let signal_ms = if params.one_way_delay {
            (!delay.is_empty()).then(|| (delay.mean() + MILLI / 2) / MILLI)
        } else {
            status.rtt_variation.map(u64::from)
        };
        let judgement = match signal_ms {
            _ if errors > params.seq_err_thresh.into() || marked => Judgement::Congested,
            Some(delay) if delay > params.upper_thresh_ms.into() => Judgement::Congested,
            Some(delay) if delay < params.low_thresh_ms.into() => Judgement::Clear,
            _ => Judgement::Hold,
        };
        let elapsed = Nanos::from(status.trial_us) * MICRO;
        Self {
            judgement,
            sub_interval: status.sub_interval,
            elapsed,
            delivered: Rate::of(
                u64::from(status.trial_bytes) + datagrams * u64::from(terms.ip_overhead),
                elapsed,
            ),
            datagrams,
            errors,
            marked,
            delay,
            rtt_min: status.rtt_min.map(from_millis),
        }
    }
}
