//! How the results of searches are distributed, by direction and key.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::control::keys::{Key, KeyTable};
use crate::result::analysis::{Analysis, Method};
use crate::result::measurement::Measurement;
use crate::session::params::{Direction, Workload};
use crate::units::seconds;

/// Upper bounds. Lines are sold at round rates and often deliver a little less, so 900 stands beside 1000.
pub const CAPACITY_BOUNDS: [f64; 21] = [
    1e6, 2.5e6, 5e6, 10e6, 25e6, 50e6, 75e6, 100e6, 150e6, 250e6, 350e6, 500e6, 750e6, 900e6, 1e9, 1.5e9,
    2.5e9, 5e9, 10e9, 25e9, 100e9,
];
pub const LOSS_BOUNDS: [f64; 10] = [0.0, 0.0001, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25];
pub const DELAY_BOUNDS: [f64; 14] =
    [0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5];

const NO_KEY: &str = "none";
/// A table of up to so many keys has its series from the start, so that a rate sees the first result.
const FEW_KEYS: usize = 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Histogram {
    /// One for each bound, and one for all above. They are not cumulative.
    pub counts: Vec<u64>,
    pub sum: f64,
}

impl Histogram {
    fn new(bounds: &[f64]) -> Self {
        Self { counts: vec![0; bounds.len() + 1], sum: 0.0 }
    }

    fn observe(&mut self, bounds: &[f64], value: f64) {
        self.counts[bounds.partition_point(|&bound| bound < value)] += 1;
        self.sum += value;
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Distribution {
    pub direction: String,
    pub key: String,
    pub capacity_bits_per_second: Histogram,
    pub loss_ratio: Histogram,
    pub loaded_delay_seconds: Histogram,
}

/// It has at most two series for each key that the server holds now.
#[derive(Debug, Default)]
pub struct Histograms {
    series: BTreeMap<(String, &'static str), Distribution>,
    labels: BTreeSet<String>,
}

pub fn label_of(key: Option<&Key>) -> String {
    key.map_or_else(|| NO_KEY.to_owned(), |key| key.name.clone().unwrap_or_else(|| key.id.to_string()))
}

impl Histograms {
    pub fn follow(&mut self, keys: &KeyTable, serve_keyless: bool) {
        self.labels = keys.0.iter().map(|key| label_of(Some(key))).collect();
        self.labels.extend((serve_keyless || keys.0.is_empty()).then(|| label_of(None)));
        self.series.retain(|(label, _), _| self.labels.contains(label));
        if self.labels.len() <= FEW_KEYS {
            for label in self.labels.clone() {
                self.of(&label, Direction::Downstream);
                self.of(&label, Direction::Upstream);
            }
        }
    }

    fn of(&mut self, label: &str, direction: Direction) -> &mut Distribution {
        self.series.entry((label.to_owned(), direction.into())).or_insert_with(|| Distribution {
            direction: direction.to_string(),
            key: label.to_owned(),
            capacity_bits_per_second: Histogram::new(&CAPACITY_BOUNDS),
            loss_ratio: Histogram::new(&LOSS_BOUNDS),
            loaded_delay_seconds: Histogram::new(&DELAY_BOUNDS),
        })
    }

    /// A fixed rate says nothing of a line's capacity, so only a search counts.
    pub fn observe(&mut self, label: &str, test: &Measurement) {
        if !matches!(test.params().workload, Workload::Search { .. }) || !self.labels.contains(label) {
            return;
        }
        let analysis = Analysis::new(test, &Method::default());
        let Some(whole) = analysis.whole.as_ref().filter(|_| analysis.impossible_intervals == 0) else {
            return;
        };
        let series = self.of(label, test.params().direction);
        series.capacity_bits_per_second.observe(&CAPACITY_BOUNDS, whole.max.rate.0 as f64);
        series.loss_ratio.observe(&LOSS_BOUNDS, whole.total.loss_ratio());
        series.loaded_delay_seconds.observe(&DELAY_BOUNDS, seconds(whole.max.tally.delay.mean()));
    }

    pub fn all(&self) -> Vec<Distribution> {
        self.series.values().cloned().collect()
    }
}
