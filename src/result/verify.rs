//! Qualifies a search's maximum with fixed-rate phases (RFC 9097 section 8.2).

use super::analysis::Analysis;
use crate::units::{MILLI, Rate, millis};

/// The shares of the maximum to try, until one passes.
pub const STEPS: [f64; 5] = [0.995, 0.992, 0.98, 0.95, 0.9];

/// The share of packets that a verifying phase may lose.
const MAX_LOSS: f64 = 0.001;
/// How much the minimum delay may grow from the first sub-interval to the last. The wire's unit is 1 ms.
const MAX_DELAY_GROWTH: u64 = 2 * MILLI;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Qualification {
    Passed,
    Loss(f64),
    /// By this many milliseconds.
    DelayGrew(f64),
    /// A host fell short, so the path was not shown the rate.
    NotOffered,
}

impl Qualification {
    pub fn of(analysis: &Analysis, rate: Rate) -> Self {
        let Some(whole) = &analysis.whole else { return Self::NotOffered };
        let floors: Vec<_> = analysis.intervals.iter().map(|interval| interval.tally.delay.min()).collect();
        // A queue that is filling never empties again; the one that a passing stall leaves shrinks.
        let rising = floors.iter().rev().take(3).is_sorted_by(|later, earlier| later >= earlier);
        let growth = whole.last.tally.delay.min().saturating_sub(whole.first.tally.delay.min());
        if whole.total.loss_ratio() > MAX_LOSS {
            Self::Loss(whole.total.loss_ratio())
        } else if rising && growth > MAX_DELAY_GROWTH {
            Self::DelayGrew(millis(growth))
        } else if whole.max.rate < rate.scaled(0.99)
            || whole.mean_rate < rate.scaled(0.98)
            || analysis.impossible_intervals > 0
        {
            Self::NotOffered
        } else {
            Self::Passed
        }
    }

    pub fn describe(self) -> String {
        match self {
            Self::Passed => "passed".to_owned(),
            Self::Loss(ratio) => format!("failed: {:.2}% loss", ratio * 100.0),
            Self::DelayGrew(millis) => format!("failed: the minimum delay grew by {millis:.1} ms"),
            Self::NotOffered => "failed: the rate was not delivered".to_owned(),
        }
    }
}
