//! Seeded draws from ranges.

use std::ops::Range;

use crate::units::{MILLI, Nanos};

pub(super) struct Draw(fastrand::Rng);

impl Draw {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed.wrapping_mul(0x9E37_79B9_7F4A_7C15)))
    }

    pub fn chance(&mut self, percent: u32) -> bool {
        self.0.u32(..100) < percent
    }

    /// Even on a logarithmic scale.
    pub fn within(&mut self, range: Range<f64>) -> f64 {
        range.start * (range.end / range.start).powf(self.0.f64())
    }

    pub fn millis(&mut self, range: Range<f64>) -> Nanos {
        (self.within(range) * MILLI as f64) as Nanos
    }

    /// Each choice has its weight beside it.
    pub fn pick<T: Copy, const N: usize>(&mut self, choices: [(T, u32); N]) -> T {
        let mut lot = self.0.u32(..choices.iter().map(|(_, weight)| weight).sum::<u32>());
        let chosen =
            choices.iter().find(|(_, weight)| lot.checked_sub(*weight).map(|rest| lot = rest).is_none());
        chosen.unwrap_or(&choices[0]).0
    }
}
