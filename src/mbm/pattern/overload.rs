//! Continuous slowstart until the first mark, several times over: section 8.3.2.

use super::stream::{Flight, SLOWSTART_GROUP, Stream, Want, slowstart_headway};
use crate::mbm::finding::Finding;
use crate::mbm::plan::PREAMBLE;
use crate::mbm::plan::{AQM_ROUNDS, Spec};
use crate::units::{Moment, Nanos, TICK};
use crate::wire::mbm::Figures;

#[derive(Clone, Copy)]
enum Phase {
    Loading {
        first: u32,
        marks_before: u32,
        due: Moment,
    },
    /// Sends nothing but single packets, until the fate of all up to `last` is known and the queue is empty.
    Draining {
        last: u32,
        marks_before: u32,
        probe_due: Moment,
    },
}

pub struct Overload {
    spec: Spec,
    phase: Phase,
    headway: Nanos,
    rounds: u32,
    totals: Figures,
}

impl Overload {
    pub fn new(spec: Spec) -> Self {
        let phase = Phase::Loading { first: PREAMBLE, marks_before: 0, due: Moment(0) };
        Self { spec, phase, headway: 0, rounds: 0, totals: Figures::default() }
    }
}

impl Stream for Overload {
    fn want(&mut self, now: Moment, flight: &Flight) -> Want {
        let (due, packets) = match &mut self.phase {
            Phase::Loading { due, .. } => {
                self.headway = slowstart_headway(flight);
                (due, SLOWSTART_GROUP)
            }
            Phase::Draining { probe_due, .. } => {
                self.headway = self.spec.rtt / 2;
                (probe_due, 1)
            }
        };
        *due = (*due).max(now.before(2 * TICK));
        if now >= *due { Want { packets, again: now } } else { Want::nothing_until(*due) }
    }

    fn sent(&mut self, _now: Moment, packets: u32) {
        let (Phase::Loading { due, .. } | Phase::Draining { probe_due: due, .. }) = &mut self.phase;
        *due += if packets > 0 { self.headway } else { 0 };
    }

    fn judge(&mut self, now: Moment, flight: &Flight) -> Option<Finding> {
        let marks = flight.ack.transfer.marks();
        let totals = &mut self.totals;
        match self.phase {
            Phase::Loading { first, marks_before, .. } if flight.ack.last_mark > first => {
                totals.packets_before_mark =
                    totals.packets_before_mark.saturating_add(flight.ack.last_mark.saturating_sub(first));
                totals.queue_at_mark += flight.queue_delay();
                self.rounds += 1;
                self.phase = Phase::Draining { last: flight.sent, marks_before, probe_due: now + flight.rtt };
            }
            Phase::Draining { last, marks_before, .. }
                if flight.ack.transfer.judged.saturating_add(PREAMBLE) > last
                    && flight.queue_delay() < self.spec.rtt / 10 =>
            {
                totals.marks_at_onset =
                    totals.marks_at_onset.saturating_add(marks.saturating_sub(marks_before));
                self.phase = Phase::Loading { first: flight.sent, marks_before: marks, due: now };
                return (self.rounds >= AQM_ROUNDS).then_some(Finding::NoCriterion);
            }
            _ => {}
        }
        None
    }

    /// The means of the rounds.
    fn figures(&self) -> Figures {
        let rounds = self.rounds.max(1);
        Figures {
            packets_before_mark: self.totals.packets_before_mark / rounds,
            marks_at_onset: self.totals.marks_at_onset / rounds,
            queue_at_mark: self.totals.queue_at_mark / u64::from(rounds),
            ..self.totals
        }
    }
}
