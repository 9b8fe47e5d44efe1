//! What limited a result, as far as the evidence goes.

mod bottleneck;
mod cause;
mod discount;
mod evidence;
mod loss;
mod steps;
mod trend;
mod words;

pub use self::cause::{Cause, Limit};
use self::evidence::Evidence;
use self::words::Reader;
use super::analysis::Analysis;
use super::measurement::Measurement;
use crate::units::Rate;
use crate::wire::envelope::Side;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub limit: Limit,
    pub cause: Cause,
    /// What the path keeps up, where that is less than the maximum.
    pub sustained: Option<Rate>,
    pub explanation: String,
    pub advice: &'static str,
}

impl Verdict {
    /// `None` when nothing was measured. `side` is the end that we are, and `verifies` whether it was told to.
    pub fn new(measurement: &Measurement, analysis: &Analysis, side: Side, verifies: bool) -> Option<Self> {
        let evidence = Evidence::gather(measurement, analysis, side)?;
        let (limit, cause) = cause::decide(&evidence);
        let reader = Reader { side, sent_the_load: measurement.first().sent_here, verifies };
        Some(Self {
            limit,
            cause,
            sustained: evidence.sustained(),
            explanation: words::explanation(limit, cause, &evidence, reader),
            advice: words::advice(cause, &evidence, reader),
        })
    }
}
