//! The sequential probability ratio test of RFC 8337 section 7.2.

/// Between one mark in a run length and four. Its lines are `slope * n - h1` and `slope * n + h2`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sprt {
    pub h1: f64,
    pub h2: f64,
    pub slope: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Accept,
    Reject,
}

impl Sprt {
    /// Four marks in a shorter run would be no probability.
    pub const MIN_RUN_LENGTH: u32 = 5;

    pub fn new(run_length: u32, alpha: f64, beta: f64) -> Self {
        let p0 = 1.0 / f64::from(run_length);
        let p1 = 4.0 * p0;
        let survival = (-p0).ln_1p() - (-p1).ln_1p();
        let k = (p1 / p0).ln() + survival;
        Self { h1: ((1.0 - alpha) / beta).ln() / k, h2: ((1.0 - beta) / alpha).ln() / k, slope: survival / k }
    }

    pub fn decide(&self, packets: u32, marks: u32) -> Option<Decision> {
        let excess = f64::from(marks) - self.slope * f64::from(packets);
        if excess >= self.h2 {
            Some(Decision::Reject)
        } else {
            (excess <= -self.h1).then_some(Decision::Accept)
        }
    }

    /// The packets that a path without any mark needs to pass.
    pub fn shortest_pass(&self) -> u64 {
        (self.h1 / self.slope).ceil() as u64
    }
}
