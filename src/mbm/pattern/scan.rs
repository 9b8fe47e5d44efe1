//! A window that grows through the onsets of queuing and of loss: sections 6.3 and 8.2.

use super::onset::{Onset, onset};
use super::stream::{Flight, Stream, Want};
use crate::mbm::finding::Finding;
use crate::mbm::plan::PREAMBLE;
use crate::mbm::plan::{Spec, Test};
use crate::units::{MILLI, Moment, Nanos};
use crate::wire::mbm::Figures;

/// A rise in RTT must last this many windows in a row, so that one stall of a host fails nothing.
const PERSISTENCE: u32 = 3;

/// The round trips of the packets sent with one window.
#[derive(Clone, Copy, Default)]
struct Step {
    window: u32,
    rtt_sum: Nanos,
    samples: u64,
}

#[derive(Clone, Copy)]
struct FirstMark {
    sequence: u32,
    window: u32,
}

pub struct Scan {
    spec: Spec,
    step: Step,
    best_power: f64,
    /// The mean queue of the last complete step.
    queue: Nanos,
    steps_over_limit: u32,
    first_mark: Option<FirstMark>,
    figures: Figures,
}

impl Scan {
    pub fn new(spec: Spec) -> Self {
        Self {
            spec,
            step: Default::default(),
            best_power: 0.0,
            queue: 0,
            steps_over_limit: 0,
            first_mark: None,
            figures: Default::default(),
        }
    }

    /// The window starts at one, and grows by one for every two target windows of packets.
    fn window_at(&self, sequence: u32) -> u32 {
        1 + sequence.saturating_sub(PREAMBLE) / (2 * self.spec.window)
    }

    fn sequence_at(&self, window: u32) -> u32 {
        PREAMBLE.saturating_add(window.saturating_sub(1).saturating_mul(2 * self.spec.window))
    }

    fn has_queue(&self, flight: &Flight) -> bool {
        self.queue > flight.rtt_min / 10 + MILLI
    }

    fn close_step(&mut self, flight: &Flight) {
        let Step { window, rtt_sum, samples } = self.step;
        let Some(rtt) = rtt_sum.checked_div(samples).filter(|_| self.first_mark.is_none()) else { return };
        // Power is rate over RTT, and the rate is the window over RTT.
        let power = f64::from(window) / (rtt as f64).powi(2);
        if power > self.best_power {
            self.best_power = power;
            self.figures.onset_window = window;
        }
        self.queue = rtt.saturating_sub(flight.rtt_min);
        self.figures.queue_at_mark = self.queue;
        let expected = flight.rtt_min.max(u64::from(window) * u64::from(flight.ack.bottleneck_gap));
        let excess = rtt.saturating_sub(expected);
        self.figures.excess_rtt = self.figures.excess_rtt.max(excess);
        let over_limit = if self.spec.test == Test::Duplex {
            excess >= self.spec.rtt / 2
        } else {
            self.queue > 2 * self.spec.rtt
        };
        self.steps_over_limit = if over_limit { self.steps_over_limit + 1 } else { 0 };
    }

    /// The packets delivered from the onset of queuing to `sequence`. Without a queue, from the test window.
    fn run_to(&mut self, sequence: u32, flight: &Flight) -> u32 {
        let onset = if self.has_queue(flight) {
            self.figures.onset_window
        } else {
            self.spec.test_window(flight.rtt_min)
        };
        self.figures.packets_before_mark = sequence.saturating_sub(self.sequence_at(onset));
        self.figures.packets_before_mark
    }

    /// Judges the round trip that follows the first mark, once all of it is known.
    fn judge_onset(&mut self, mark: FirstMark, flight: &Flight) -> Option<Finding> {
        let increase = mark.window.div_ceil(2 * self.spec.window);
        if flight.ack.last_mark < mark.sequence.saturating_add(mark.window)
            || self.figures.marks_at_onset == 0
        {
            self.figures.marks_at_onset = flight.ack.transfer.marks();
        }
        if self.figures.marks_at_onset > increase + 1 {
            return Some(Finding::LossTooHeavy);
        }
        (flight.ack.transfer.judged.saturating_add(PREAMBLE) >= mark.sequence.saturating_add(mark.window))
            .then_some(Finding::Met)
    }
}

impl Stream for Scan {
    fn want(&mut self, _now: Moment, flight: &Flight) -> Want {
        Want { packets: self.window_at(flight.sent).saturating_sub(flight.in_flight()), again: Moment::NEVER }
    }

    fn judge(&mut self, _now: Moment, flight: &Flight) -> Option<Finding> {
        let window = self.window_at(flight.ack.highest);
        if window != self.step.window {
            self.close_step(flight);
            self.step = Step { window, ..Step::default() };
        }
        if flight.advanced {
            self.step.rtt_sum += flight.rtt;
            self.step.samples += 1;
        }
        if self.first_mark.is_none() && flight.ack.transfer.marks() > 0 {
            let sequence = flight.ack.last_mark;
            self.first_mark = Some(FirstMark { sequence, window: self.window_at(sequence) });
        }
        let run = self.run_to(self.first_mark.map_or(flight.ack.highest, |mark| mark.sequence), flight);
        let persistent = self.steps_over_limit >= PERSISTENCE;
        let long_enough = run > self.spec.run_length;
        let finding = match (self.spec.test, self.first_mark) {
            (Test::CongestionAvoidance, Some(_)) => {
                Some(if long_enough { Finding::Met } else { Finding::LossTooEarly })
            }
            (Test::CongestionAvoidance, None) => {
                (long_enough && self.has_queue(flight)).then_some(Finding::Met)
            }
            (Test::NonExcessiveLoss, mark) => self.judge_onset(mark?, flight),
            (Test::Bufferbloat, mark) if persistent || (mark.is_some() && self.steps_over_limit > 0) => {
                Some(Finding::QueueTooLong)
            }
            (Test::Duplex, _) if persistent => Some(Finding::AcksHeldBack),
            (Test::Duplex, None) => {
                (self.steps_over_limit == 0 && self.queue > 2 * self.spec.rtt).then_some(Finding::Met)
            }
            (_, mark) => mark.map(|_| Finding::Met),
        };
        // These three pass on the word of the first mark, which a random loss must not give.
        let rests_on_mark = finding == Some(Finding::Met) && self.spec.test != Test::CongestionAvoidance;
        let Some(mark) = self.first_mark.filter(|_| rests_on_mark) else { return finding };
        let transfer = &flight.ack.transfer;
        let before = mark.sequence.saturating_sub(PREAMBLE);
        match onset(before, transfer.judged.saturating_sub(before), transfer.marks().saturating_sub(1)) {
            Onset::OfTheQueue => finding,
            Onset::Random => Some(Finding::BackgroundLoss),
            Onset::Undecided => None,
        }
    }

    fn figures(&self) -> Figures {
        self.figures
    }
}
