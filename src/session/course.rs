//! How a flow fared from one Status PDU to the next. Both ends can know that, whoever made the other one,
//! and sub-intervals are too long to show why a rate went no higher.

use super::params::TestParams;
use super::tally::{Tally, in_units, narrow};
use crate::units::{MICRO, MILLI, Nanos, Rate};

const SHORTEST_STEP: Nanos = 50 * MILLI;
const MOST_SAMPLES: u64 = 240;
/// A longer test keeps these first steps, which hold the ramp, and runs of the later ones.
const FIRST_STEPS: u64 = 96;
const RUN: u64 = 12;

/// One step of a flow, kept small because a server holds thousands of courses. Delays lie above the flow's
/// own floor, and count `Sample::DELAY_UNIT`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    pub kbps: u32,
    pub datagrams: u32,
    pub lost: u32,
    pub least_delay: u16,
    pub mean_delay: u16,
    pub most_delay: u16,
    /// Zero without a sample, else one more than it.
    round_trip: u16,
    /// In 255ths of the datagrams, rounded up.
    pub marked: u8,
    /// The loss was enough to slow a search down.
    pub lossy: bool,
    reported: bool,
}

impl Sample {
    pub const DELAY_UNIT: Nanos = 50 * MICRO;

    pub fn round_trip(&self) -> Option<u16> {
        self.round_trip.checked_sub(1)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Course {
    samples: Box<[Sample]>,
    step: Nanos,
    /// From the start of one later run to the next, in steps.
    stride: u64,
    next_step: u64,
    /// Trial intervals that do not yet fill a step.
    open: Tally,
    open_for: Nanos,
    open_lossy: bool,
}

impl Course {
    pub fn new(params: &TestParams) -> Self {
        let trial = params.trial().max(MILLI);
        let step = trial * SHORTEST_STEP.div_ceil(trial);
        let steps = params.measured_time() / step;
        let runs = (MOST_SAMPLES - FIRST_STEPS) / RUN;
        Self {
            samples: vec![Sample::default(); steps.min(MOST_SAMPLES) as usize].into(),
            step,
            stride: (steps.saturating_sub(FIRST_STEPS) / runs).max(RUN),
            ..Self::default()
        }
    }

    pub fn step(&self) -> Nanos {
        self.step
    }

    /// `ended` counts from the origin of the test's time line.
    pub fn record(&mut self, ended: Nanos, elapsed: Nanos, trial: &Tally, lossy: bool, ip_overhead: u32) {
        self.open.merge(trial);
        self.open_for += elapsed;
        self.open_lossy |= lossy;
        if self.samples.is_empty() || self.open_for + elapsed / 2 < self.step {
            return;
        }
        let tally = std::mem::take(&mut self.open);
        let elapsed = std::mem::take(&mut self.open_for);
        let lossy = std::mem::take(&mut self.open_lossy);
        let step = (ended.saturating_sub(elapsed / 2) / self.step).max(self.next_step);
        self.next_step = step + 1;
        let Some(sample) = self.place_of(step).and_then(|place| self.samples.get_mut(place)) else { return };
        let units = |delay: Nanos| u16::try_from(in_units(delay, Sample::DELAY_UNIT)).unwrap_or(u16::MAX);
        *sample = Sample {
            kbps: narrow(Rate::of(tally.bytes_with(ip_overhead), elapsed).0 / 1000),
            datagrams: narrow(tally.datagrams),
            lost: narrow(tally.lost),
            least_delay: units(tally.delay.min()),
            mean_delay: units(tally.delay.mean()),
            most_delay: units(tally.delay.max()),
            round_trip: if tally.rtt.is_empty() { 0 } else { units(tally.rtt.mean()).saturating_add(1) },
            marked: (tally.ce_marks * 255).div_ceil(tally.datagrams.max(1)).min(255) as u8,
            lossy,
            reported: true,
        };
    }

    fn place_of(&self, step: u64) -> Option<usize> {
        let Some(later) = step.checked_sub(FIRST_STEPS) else { return Some(step as usize) };
        let within = later % self.stride;
        (within < RUN).then_some((FIRST_STEPS + later / self.stride * RUN + within) as usize)
    }

    /// Each sample that was reported, with the number of its step.
    pub fn samples(&self) -> impl Iterator<Item = (u64, &Sample)> {
        let step_of = |place: u64| match place.checked_sub(FIRST_STEPS) {
            Some(later) => FIRST_STEPS + later / RUN * self.stride + later % RUN,
            None => place,
        };
        (0..).map(step_of).zip(&self.samples).filter(|(_, sample)| sample.reported)
    }
}
