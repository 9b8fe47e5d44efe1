//! The courses of a test's flows, added up step by step on its time line.

use std::collections::BTreeMap;

use crate::result::measurement::Measurement;
use crate::session::course::{Course, Sample};
use crate::units::{Nanos, millis, seconds};

/// A flow's report is missing for at most this many steps before the flow counts as absent.
const LONGEST_GAP: u64 = 4;
/// Two free clocks drift apart by at most this many milliseconds a second.
const DRIFT: f64 = 0.1;
/// Milliseconds, more than an idle way back adds.
const BUSY_WAY_BACK: f64 = 10.0;

/// About 50 ms of all flows. Rates are Mbps, and delays are milliseconds above each flow's own floor.
#[derive(Clone, Copy, Debug, Default)]
pub struct Step {
    /// Its middle, from the start of the first sub-interval.
    pub at: Nanos,
    pub delivered: f64,
    pub datagrams: f64,
    pub lost: f64,
    pub ce_marks: f64,
    pub least: f64,
    pub mean: f64,
    pub most: f64,
    /// Of the round trip, the part that the way back added, and the whole.
    pub way_back: f64,
    pub round_trip: f64,
    /// The share of the flows whose loss was enough to slow their search.
    pub lossy: f64,
    flows: f64,
}

impl Step {
    fn add(&mut self, sample: &Sample) {
        let millis = |units: u16| millis(Nanos::from(units) * Sample::DELAY_UNIT);
        let datagrams = f64::from(sample.datagrams);
        let round_trip = sample.round_trip().map(millis);
        // Drift raises one-way delays and leaves round trips alone. One that the way back fills confirms nothing.
        let confirmed = round_trip.filter(|&whole| whole < 2.0 * millis(sample.most_delay) + BUSY_WAY_BACK);
        let unconfirmed = (millis(sample.least_delay) - confirmed.unwrap_or(0.0)).max(0.0);
        let drift = unconfirmed.min(DRIFT * seconds(self.at));
        self.delivered += f64::from(sample.kbps) / 1000.0;
        self.datagrams += datagrams;
        self.lost += f64::from(sample.lost);
        self.ce_marks += datagrams * f64::from(sample.marked) / 255.0;
        self.least += datagrams * (millis(sample.least_delay) - drift);
        self.mean += datagrams * (millis(sample.mean_delay) - drift);
        self.most += datagrams * (millis(sample.most_delay) - drift);
        self.way_back += round_trip.map_or(0.0, |whole| (whole - millis(sample.most_delay)).max(0.0));
        self.round_trip += round_trip.unwrap_or(0.0);
        self.lossy += f64::from(u8::from(sample.lossy));
        self.flows += 1.0;
    }

    /// Turns the sums over flows into means.
    fn averaged(self) -> Self {
        let datagrams = self.datagrams.max(1.0);
        Self {
            least: self.least / datagrams,
            mean: self.mean / datagrams,
            most: self.most / datagrams,
            way_back: self.way_back / self.flows,
            round_trip: self.round_trip / self.flows,
            lossy: self.lossy / self.flows,
            ..self
        }
    }

    pub fn sent(&self) -> f64 {
        self.datagrams + self.lost
    }

    /// What would have been delivered without the loss.
    pub fn offered(&self) -> f64 {
        self.delivered * self.sent() / self.datagrams.max(1.0)
    }

    /// A flow's least and greatest delay differ only if it has several packets.
    pub fn shows_jitter(&self) -> bool {
        self.datagrams >= 5.0 * self.flows
    }

    pub fn one_packet(&self) -> f64 {
        self.delivered / self.datagrams.max(1.0)
    }
}

/// Up to `end`.
pub fn of(measurement: &Measurement, end: Nanos) -> Vec<Step> {
    let courses: Vec<&Course> =
        measurement.flows().iter().filter_map(|flow| Some(&flow.journal.conclusion()?.course)).collect();
    let length = courses.first().map_or(0, |course| course.step());
    let numbers = courses.iter().flat_map(|course| course.samples().map(|(number, _)| number));
    let mut steps: BTreeMap<u64, Step> = numbers
        .map(|number| (number, Step { at: number * length + length / 2, ..Step::default() }))
        .collect();
    for course in courses.iter().filter(|course| course.step() == length) {
        let mut samples = course.samples().peekable();
        while let Some((number, sample)) = samples.next() {
            let next = samples.peek().map(|&(next, _)| next).filter(|next| next - number <= LONGEST_GAP);
            steps.range_mut(number..next.unwrap_or(number + 1)).for_each(|(_, step)| step.add(sample));
        }
    }
    steps.into_values().filter(|step| step.at < end && step.flows > 0.0).map(Step::averaged).collect()
}

/// The value that `share` of the others lie below; `None` of none.
pub fn quantile(values: impl Iterator<Item = f64>, share: f64) -> Option<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(((values.len() as f64 - 1.0) * share).round() as usize).copied()
}

pub fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    quantile(values, 0.5)
}

pub fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// The share of `steps` for which `holds`.
pub fn share(steps: &[Step], holds: impl Fn(&Step) -> bool) -> f64 {
    steps.iter().filter(|step| holds(step)).count() as f64 / steps.len().max(1) as f64
}

pub fn later_half<T>(steps: &[T]) -> &[T] {
    &steps[steps.len() / 2..]
}
