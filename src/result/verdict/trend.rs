//! Where the rate was heading.

use std::ops::Range;

use super::steps::{Step, later_half, mean};
use crate::result::measurement::Interval;
use crate::units::{Nanos, SECOND};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    Climbing,
    Level,
    Erratic,
}

pub fn of(intervals: &[Interval], steps: &[Step]) -> Trend {
    let offered = |each: &Interval| each.rate.as_mbps() / (1.0 - each.tally.loss_ratio()).max(0.01);
    let span = (steps.len() / 3).min(20);
    let mut spans =
        steps.rchunks(span.max(1)).map(|span| mean(span.iter().map(Step::offered)).unwrap_or(0.0));
    let (last, before) = match intervals {
        [.., _, before, last] if last.since_start - before.since_start >= SECOND / 2 => {
            (offered(last), offered(before))
        }
        _ => (spans.next().unwrap_or(0.0), spans.next().unwrap_or(0.0)),
    };
    let best = intervals.iter().filter(|each| each.tally.loss_ratio() < 0.1).map(offered).fold(0.0, f64::max);
    let halves = Vec::from_iter(steps.rchunks(10).take(2).map(|half| mean(half.iter().map(Step::offered))));
    let ended_flat = matches!(halves[..], [Some(last), Some(before)] if (last / before - 1.0).abs() < 0.006);
    let peaked_before =
        matches!(intervals, [earlier @ .., _, last] if earlier.iter().any(|each| each.rate >= last.rate));
    if last > 1.015 * before && last >= 0.99 * best && !ended_flat && !peaked_before {
        Trend::Climbing
    } else if (0.985..=1.015).contains(&(last / before)) && last >= 0.98 * best {
        Trend::Level
    } else {
        Trend::Erratic
    }
}

/// Whether most of them delivered one rate.
pub fn is_pinned(intervals: &[Interval]) -> bool {
    const NEAR: f64 = 0.004;
    // Sorted, because a long test has tens of thousands.
    let mut rates = Vec::from_iter(intervals.iter().map(|each| each.rate.as_mbps()));
    rates.sort_by(f64::total_cmp);
    rates.iter().any(|rate| {
        let near = rates.partition_point(|other| other / rate - 1.0 <= NEAR)
            - rates.partition_point(|other| other / rate - 1.0 < -NEAR);
        near >= 3 && 2 * near > rates.len()
    })
}

/// Whether the second half of `span`, the maximum's, was offered clearly more than the whole. Batches can make it
/// seem so, but then several others are nearly as fast.
pub fn holds_ramp(intervals: &[Interval], steps: &[Step], span: Range<Nanos>) -> bool {
    let top = intervals.iter().map(|each| each.rate).max().unwrap_or_default();
    if intervals.iter().filter(|each| each.rate >= top.scaled(0.9)).count() > 2 {
        return false;
    }
    let offered = Vec::from_iter(steps.iter().filter(|step| span.contains(&step.at)).map(Step::offered));
    let at_end = mean(later_half(&offered).iter().copied());
    mean(offered.iter().copied()).zip(at_end).is_some_and(|(whole, at_end)| whole < 0.98 * at_end)
}
