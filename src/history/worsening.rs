//! Which prefixes got worse: by enough to matter, and by more than chance explains.

use jiff::Timestamp;

use super::distribution::Distribution;
use super::grouping::{Dimension, Group, Grouping};
use super::sample::{Metric, Sample};
use crate::session::params::Direction;

/// The chance that an unchanged network shows any prefix at all.
const FALSE_ALARM: f64 = 0.05;

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Period {
    pub tests: usize,
    pub median: f32,
}

#[derive(Debug)]
pub struct Worsening {
    pub prefix: String,
    pub direction: Direction,
    pub metric: Metric,
    pub before: Period,
    pub after: Period,
    score: f64,
}

fn matters(metric: Metric, before: f32, after: f32) -> bool {
    match metric {
        Metric::CapacityMbps => after <= 0.9 * before,
        Metric::LossRatio => after >= before + 0.01,
        Metric::LoadedDelayMs => after >= before + 10.0,
        Metric::IdleRttMs => after >= before + 5.0,
    }
}

fn periods(group: &Group, metric: Metric, split: Timestamp) -> Option<(Distribution, Distribution)> {
    let period = |is_after: bool| {
        let is_in = |sample: &&Sample| (sample.unix_second >= split.as_second()) == is_after;
        Distribution::of(group.samples.iter().copied().filter(is_in), metric)
    };
    period(false).zip(period(true))
}

/// The score that chance gives any of so many comparisons with at most `FALSE_ALARM`, by Chernoff's bound on
/// the normal tail.
fn least_score(comparisons: usize) -> f64 {
    (2.0 * (comparisons as f64 / (2.0 * FALSE_ALARM)).ln()).sqrt()
}

/// Compares the tests from `split` on with those before. The surest come first.
pub fn find(samples: &[Sample], split: Timestamp) -> Vec<Worsening> {
    let mut found = Vec::new();
    let mut comparisons = 0;
    for group in Grouping::new(samples, Dimension::Prefix).groups() {
        for metric in Metric::ALL {
            let Some((earlier, later)) = periods(&group, metric, split) else { continue };
            comparisons += 1;
            let [before, after] =
                [&earlier, &later].map(|each| Period { tests: each.count(), median: each.percentile(50) });
            let rise = later.rank_score(&earlier);
            let score = if metric == Metric::CapacityMbps { -rise } else { rise };
            if matters(metric, before.median, after.median) && score >= least_score(comparisons) {
                let prefix = group.name.to_string();
                found.push(Worsening { prefix, direction: group.direction, metric, before, after, score });
            }
        }
    }
    found.retain(|each| each.score >= least_score(comparisons));
    found.sort_by(|one, other| other.score.total_cmp(&one.score));
    found
}
