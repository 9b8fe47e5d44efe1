//! Algorithm B (RFC 9097 section 8.1) and algorithm C (TR-471), which differs only in how it speeds up.

use super::feedback::{Feedback, Judgement};
use crate::session::params::{Algorithm, TestParams};
use crate::session::rate_table::Row;
use crate::units::{Rate, ratio};

/// Algorithm C tries doubling again after this many single steps, and waits as many longer each time.
const RETRY_STEPS: u32 = 5;
/// Up to here, one step is at least a tenth of the rate.
const COARSE_ROWS: Row = Row(10);

#[derive(Clone, Copy, Debug)]
struct Doubling {
    /// Every second clear interval doubles.
    due: bool,
    single_steps: u32,
    retry_after: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct StandardSearch {
    row: u16,
    top: u16,
    stride: u16,
    /// Congested intervals; at `confirmed_at` the fast phase is over.
    strikes: u32,
    confirmed_at: u32,
    doubling: Option<Doubling>,
}

impl StandardSearch {
    pub fn new(params: &TestParams, start: Row, ceiling: Rate) -> Self {
        let below = Row::at_most(ceiling);
        Self {
            row: start.0,
            top: below.0 + u16::from(below.rate() < ceiling),
            stride: params.high_speed_delta.into(),
            strikes: 0,
            confirmed_at: params.slow_adjust_thresh.into(),
            doubling: (params.algorithm == Algorithm::C).then_some(Doubling {
                due: false,
                single_steps: 0,
                retry_after: RETRY_STEPS,
            }),
        }
    }

    pub fn row(&self) -> Row {
        Row(self.row)
    }

    /// Reports lag, so a search goes on stepping down after it is slow enough. On a slow link each step is a
    /// large share of the rate, and the RFC's algorithm leaves the link idle in every second. There, unlike
    /// the RFC, we take no step below a rate that the report shows the path to deliver.
    pub fn on_feedback(&mut self, feedback: &Feedback) {
        let before = self.row();
        self.adjust(feedback.judgement);
        let one_more_datagram = 1.0 + ratio(1, feedback.datagrams);
        let delivered = Row::at_most(feedback.delivered.scaled(one_more_datagram));
        if before <= COARSE_ROWS {
            self.row = self.row.max(delivered.min(before).0);
        }
    }

    pub fn adjust(&mut self, judgement: Judgement) {
        let below_gigabit = self.row() < Row::GIGABIT;
        match judgement {
            Judgement::Hold => {}
            Judgement::Clear if below_gigabit && self.strikes < self.confirmed_at => {
                self.row = self.leap().min(Row::GIGABIT.0).min(self.top);
                self.strikes = 0;
            }
            Judgement::Clear => self.step_to((self.row + 1).min(self.top)),
            Judgement::Congested => {
                self.strikes = self.strikes.saturating_add(1);
                if below_gigabit && self.strikes == self.confirmed_at {
                    self.row = self.row.saturating_sub(3 * self.stride);
                } else {
                    self.step_to(self.row.saturating_sub(1));
                }
            }
        }
    }

    fn leap(&mut self) -> u16 {
        let Some(doubling) = &mut self.doubling else { return self.row + self.stride };
        let row = self.row.max(1);
        if 2 * row > Row::GIGABIT.0 {
            return Row::GIGABIT.0;
        }
        doubling.due = !doubling.due;
        if doubling.due { row } else { 2 * row }
    }

    fn step_to(&mut self, row: u16) {
        let from = std::mem::replace(&mut self.row, row);
        let Some(doubling) = self.doubling.as_mut().filter(|_| row != from) else { return };
        doubling.single_steps += 1;
        if doubling.single_steps >= doubling.retry_after {
            self.strikes = 0;
            doubling.single_steps = 0;
            doubling.retry_after += if row > from { RETRY_STEPS } else { 0 };
        }
    }
}
