//! Qualifies a search's maximum with fixed-rate phases (RFC 9097 section 8.2).

use super::analysis::Analysis;
use crate::units::{MILLI, Rate, millis, ratio};

/// The shares of the maximum to try, until one passes.
pub const STEPS: [f64; 5] = [0.995, 0.992, 0.98, 0.95, 0.9];

/// The share of packets that a verifying phase may lose.
const MAX_LOSS: f64 = 0.001;
/// How much the minimum delay may grow from the first sub-interval to the last. The wire's unit is 1 ms.
const MAX_DELAY_GROWTH: u64 = 2 * MILLI;
/// Two free clocks may differ in rate by one part in this many.
const CLOCKS_AGREE_TO: u64 = 10_000;
/// The last step, less the rounding of a rate.
const LEAST_SHARE: f64 = 0.895;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Qualification {
    Passed,
    Loss(f64),
    /// By this many milliseconds.
    DelayGrew(f64),
    /// A host fell short, so the path was not shown the rate.
    NotOffered,
    /// Only this share of the maximum ran, which confirms nothing.
    TooFarBelow(f64),
    /// The rate that follows a burst allowance holds. The maximum does not.
    OnlySustained,
}

impl Qualification {
    pub fn of(analysis: &Analysis, rate: Rate) -> Self {
        let Some(whole) = &analysis.whole else { return Self::NotOffered };
        let floors: Vec<_> = analysis.intervals.iter().map(|interval| interval.tally.delay.min()).collect();
        // A queue that is filling never empties again; the one that a passing stall leaves shrinks.
        let rising = floors.iter().rev().take(3).is_sorted_by(|later, earlier| later >= earlier);
        // The first sub-interval holds the packet that set the floor, so jitter alone can raise the later ones.
        // With no third to compare, the mean must have risen as well.
        let growth = match (&floors[..], &whole.first.tally.delay, &whole.last.tally.delay) {
            ([_, second, .., last], ..) => last.saturating_sub(*second),
            (_, first, last) => {
                last.min().saturating_sub(first.min()).min(last.mean().saturating_sub(first.mean()))
            }
        };
        let drift = whole.last.since_start.saturating_sub(whole.first.since_start) / CLOCKS_AGREE_TO;
        if whole.total.loss_ratio() > MAX_LOSS {
            Self::Loss(whole.total.loss_ratio())
        } else if rising && growth > MAX_DELAY_GROWTH.max(drift) {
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

    /// A server may grant less than was asked, and a flow may fail to start.
    pub fn near(self, ran: Rate, target: Rate) -> Self {
        let share = ratio(ran.0, target.0);
        if self == Self::Passed && share < LEAST_SHARE { Self::TooFarBelow(share) } else { self }
    }

    /// Whether a lower rate could show nothing more.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Passed | Self::TooFarBelow(_) | Self::OnlySustained)
    }

    pub fn describe(self) -> String {
        match self {
            Self::Passed => "passed".to_owned(),
            Self::Loss(ratio) => format!("failed: {:.2}% loss", ratio * 100.0),
            Self::DelayGrew(millis) => format!("failed: the minimum delay grew by {millis:.1} ms"),
            Self::NotOffered => "failed: the rate was not delivered".to_owned(),
            Self::TooFarBelow(share) => format!("failed: only {:.0}% of the maximum ran", share * 100.0),
            Self::OnlySustained => "this rate is sustained, and the maximum is not".to_owned(),
        }
    }
}
