//! How one figure is distributed over some tests.

use serde::Serialize;

use super::sample::{Metric, Sample};

/// Sorted, and never empty.
pub struct Distribution(Vec<f32>);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Quantiles {
    pub count: usize,
    pub min: f32,
    pub p10: f32,
    pub p25: f32,
    pub p50: f32,
    pub p75: f32,
    pub p90: f32,
    pub max: f32,
}

impl Distribution {
    pub fn of<'a>(samples: impl IntoIterator<Item = &'a Sample>, metric: Metric) -> Option<Self> {
        let mut values: Vec<f32> = samples.into_iter().filter_map(|sample| sample.value(metric)).collect();
        values.sort_unstable_by(f32::total_cmp);
        (!values.is_empty()).then_some(Self(values))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// The least value that at least this share of the tests do not exceed.
    pub fn percentile(&self, percent: usize) -> f32 {
        self.0[(self.count() * percent).div_ceil(100).clamp(1, self.count()) - 1]
    }

    pub fn quantiles(&self) -> Quantiles {
        let [min, p10, p25, p50, p75, p90, max] = [0, 10, 25, 50, 75, 90, 100].map(|at| self.percentile(at));
        Quantiles { count: self.count(), min, p10, p25, p50, p75, p90, max }
    }

    /// By how many standard deviations these values outrank `others`, in the Mann-Whitney test. Ties are not
    /// corrected for, which errs towards no difference.
    pub fn rank_score(&self, others: &Self) -> f64 {
        let wins = |value: &f32| {
            let below = others.0.partition_point(|other| other < value);
            let not_above = others.0.partition_point(|other| other <= value);
            (below + not_above) as f64 / 2.0
        };
        let pairs = self.count() as f64 * others.count() as f64;
        let deviation = (pairs * (self.count() + others.count() + 1) as f64 / 12.0).sqrt();
        (self.0.iter().map(wins).sum::<f64>() - pairs / 2.0) / deviation
    }
}
