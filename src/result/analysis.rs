//! The metrics of RFC 9097 sections 5 and 6, from a measurement's sub-intervals.

use std::ops::Range;

use super::measurement::{Interval, Measurement};
use crate::session::tally::Tally;
use crate::units::{Nanos, Rate, ratio};

/// What a sub-interval must meet to count towards the maximum (RFC 9097 section 6.3).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Criteria {
    pub max_loss: f64,
    /// On the largest round-trip time above the minimum.
    pub max_delay: Option<Nanos>,
    pub max_reordering: Option<f64>,
}

impl Default for Criteria {
    fn default() -> Self {
        Self { max_loss: 0.05, max_delay: None, max_reordering: None }
    }
}

impl Criteria {
    pub fn are_met(&self, tally: &Tally) -> bool {
        tally.datagrams > 0
            && tally.loss_ratio() <= self.max_loss
            && self.max_delay.is_none_or(|max| tally.rtt.max() <= max)
            && self.max_reordering.is_none_or(|max| ratio(tally.reordered, tally.sent()) <= max)
    }
}

/// How to tell the modes of a link that changes speed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Split {
    #[default]
    None,
    /// The first mode lasts this many sub-intervals.
    After(usize),
    Detect,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Method {
    pub criteria: Criteria,
    pub split: Split,
    /// The first sub-intervals, which wake the path and are left out of every result.
    pub preamble: usize,
    /// The watched interface's rate picks the maximum, not the test's own.
    pub interface_decides: bool,
}

/// The results of a run of sub-intervals.
#[derive(Clone, Debug, PartialEq)]
pub struct Mode {
    pub first: Interval,
    pub last: Interval,
    pub count: usize,
    pub total: Tally,
    pub mean_rate: Rate,
    pub mean_interface_rate: Option<Rate>,
    pub max: Interval,
    /// The maximum among the sub-intervals that meet the criteria.
    pub qualified_max: Option<Interval>,
}

impl Mode {
    fn new(intervals: &[Interval], method: &Method) -> Option<Self> {
        let height = |interval: &Interval| {
            interval.interface_rate.filter(|_| method.interface_decides).unwrap_or(interval.rate)
        };
        // Reversed, so that the earliest of equal maxima wins.
        let candidates = || intervals.iter().rev().copied();
        let mut total = Tally::default();
        intervals.iter().for_each(|interval| total.merge(&interval.tally));
        // As in OB-UDPST, each sub-interval's mean has the same weight.
        let delays =
            || intervals.iter().map(|interval| interval.tally.delay).filter(|delay| !delay.is_empty());
        let mean_delay = delays().map(|delay| delay.mean()).sum::<Nanos>() / delays().count().max(1) as u64;
        total.delay = total.delay.with_mean(mean_delay);
        let precision = intervals.first()?.precision;
        if precision.coarse_delay {
            total.delay = total.delay.coarse();
        }
        if precision.coarse_round_trip {
            total.rtt = total.rtt.coarse();
        }
        Some(Self {
            first: *intervals.first()?,
            last: *intervals.last()?,
            count: intervals.len(),
            total,
            mean_rate: mean(intervals.iter().map(|interval| interval.rate))?,
            mean_interface_rate: mean(intervals.iter().filter_map(|interval| interval.interface_rate)),
            max: candidates().max_by_key(height)?,
            qualified_max: candidates()
                .filter(|interval| method.criteria.are_met(&interval.tally))
                .max_by_key(height),
        })
    }
}

fn mean(rates: impl Iterator<Item = Rate>) -> Option<Rate> {
    let (sum, count) = rates.fold((0, 0), |(sum, count), rate| (sum + rate.0, count + 1));
    u64::checked_div(sum, count).map(Rate)
}

#[derive(Clone, Debug, PartialEq)]
pub struct Analysis {
    /// Those that count: after the preamble, and with counters that can be true.
    pub intervals: Vec<Interval>,
    pub impossible_intervals: usize,
    /// Over all of `intervals`; `None` if there are none.
    pub whole: Option<Mode>,
    /// Two where the link has two modes, else `whole` alone.
    pub modes: Vec<Mode>,
    /// The modes were found in the data, not asked for.
    modes_detected: bool,
}

impl Analysis {
    pub fn new(measurement: &Measurement, method: &Method) -> Self {
        let (impossible, mut intervals): (Vec<_>, Vec<_>) =
            measurement.intervals().into_iter().partition(|each| each.impossible);
        intervals.retain(|interval| interval.number > method.preamble);
        let split = match method.split {
            Split::None => None,
            Split::After(count) => Some(intervals.partition_point(|interval| interval.number <= count)),
            Split::Detect => detect_split(&intervals),
        };
        let (first, second) = intervals.split_at(split.unwrap_or(intervals.len()));
        let modes = [first, second].into_iter().filter_map(|part| Mode::new(part, method)).collect();
        Self {
            whole: Mode::new(&intervals, method),
            modes,
            modes_detected: method.split == Split::Detect,
            impossible_intervals: impossible.len(),
            intervals,
        }
    }

    /// The modes that the user asked for, or else the whole.
    pub fn stated_modes(&self) -> &[Mode] {
        if self.modes_detected { self.whole.as_slice() } else { &self.modes }
    }

    pub fn max_rate(&self) -> Option<Rate> {
        self.whole.as_ref().map(|whole| whole.max.rate)
    }
}

/// Whether the last three of these sub-intervals agree within 1%, on a path that seemed full.
pub fn has_settled(measurement: &Measurement, indexes: Range<usize>) -> bool {
    let last: Vec<Interval> = indexes.rev().take(3).filter_map(|index| measurement.interval(index)).collect();
    let top = last.iter().map(|interval| interval.rate).max().unwrap_or_default();
    last.len() == 3
        && last.iter().all(|interval| interval.rate > top.scaled(0.99))
        && last.iter().any(Interval::is_congested)
}

/// Finds a plateau that gives way to a clearly lower one, as after a "turbo" allowance. A rise is not taken
/// for a change of mode, because a search rises too.
fn detect_split(intervals: &[Interval]) -> Option<usize> {
    const LEVEL: f64 = 0.03;
    const DROP: f64 = 0.85;
    let rates: Vec<f64> = intervals.iter().map(|interval| interval.rate.as_mbps()).collect();
    let peak = |part: &[f64]| part.iter().copied().fold(0.0, f64::max);
    let near_peak = |part: &[f64]| {
        let least = peak(part) * (1.0 - LEVEL);
        part.iter().filter(|&&rate| rate >= least).count()
    };
    let top = peak(&rates);
    let high_end = rates.iter().rposition(|&rate| rate > top * DROP)? + 1;
    // The sub-interval in which the speed changed belongs to neither level, and must not top the second.
    (high_end..=high_end + 1).find(|&at| {
        let Some((first, second)) = rates.split_at_checked(at) else { return false };
        let path_bound = intervals[at..]
            .iter()
            .all(|each| each.is_congested() && !each.host_limited() && each.flows == intervals[0].flows);
        // A dip is no mode: the second level must last, and be level.
        near_peak(first) >= 2
            && near_peak(second) >= 3.max(2 * second.len() / 3)
            && peak(second) > 0.0
            && path_bound
    })
}
