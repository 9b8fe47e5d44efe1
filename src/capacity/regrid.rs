//! Builds a sent flow's sub-intervals on its test's time line. Each receiver begins its own when it likes,
//! and those of different flows cannot be added up.

use super::meter::Meter;
use super::trial::Trial;
use crate::session::journal::Journal;
use crate::session::params::TestParams;
use crate::session::records::Minima;
use crate::session::tally::{Spread, Tally};
use crate::units::{Moment, Nanos, ratio};
use crate::wire::load::Signals;

#[derive(Debug)]
pub(super) struct Regrid {
    pub meter: Meter,
    origin: Moment,
    trial_length: Nanos,
    /// The latest trial, and when it ended.
    latest: Option<(Trial, Moment)>,
    /// The trials before that one, since the receiver's latest sub-interval.
    unreconciled: Tally,
}

impl Regrid {
    pub fn new(params: &TestParams, origin: Moment, began: Moment) -> Self {
        let mut meter = Meter::new(params);
        meter.start(origin, began);
        Self { meter, origin, trial_length: params.trial(), latest: None, unreconciled: Tally::default() }
    }

    pub fn add(&mut self, trial: &Trial, ended: Moment, signals: Signals, journal: &Journal) {
        let began = ended.before(trial.elapsed);
        if let Some((before, gap_began)) = self.latest.filter(|(_, at)| *at < began) {
            // Reports were lost. The slower neighbour stands in for them, which is unlikely to inflate a sum.
            let pace = |trial: &Trial| ratio(trial.tally.bytes, trial.elapsed);
            let slower = if pace(&before) < pace(trial) { &before } else { trial };
            let guess = slower.tally.scaled(ratio(began.since(gap_began), slower.elapsed));
            let guess = Tally { rtt: Spread::default(), ..guess };
            self.spread(guess, gap_began, began.since(gap_began), trial.minima, signals, journal);
        }
        // A receiver that gets nothing falls silent. Its next report spans that time, but the packets came at its end.
        let was_starved = self.latest.is_some_and(|(before, _)| before.tally.datagrams == 0);
        let busy = if was_starved { trial.elapsed.min(self.trial_length) } else { trial.elapsed };
        self.spread(trial.tally, ended.before(busy), busy, trial.minima, signals, journal);
        if let Some((before, _)) = self.latest.replace((*trial, ended)) {
            self.unreconciled.merge(&before.tally);
        }
    }

    /// A receiver's sub-interval knows better than its trials did which losses were late arrivals, and which
    /// its host's drops.
    pub fn reconcile(&mut self, saved: &Tally) {
        let trials = std::mem::take(&mut self.unreconciled);
        self.meter.blame_host(saved.host_drops.saturating_sub(trials.host_drops));
        let too_many = (trials.lost + trials.host_drops).saturating_sub(saved.lost + saved.host_drops);
        self.meter.forgive(too_many.min(saved.reordered));
    }

    fn spread(
        &mut self,
        mut tally: Tally,
        mut from: Moment,
        elapsed: Nanos,
        minima: Minima,
        signals: Signals,
        journal: &Journal,
    ) {
        let end = from + elapsed;
        // The first flow's first trial may seem to begin a little early. Nothing was sent before the origin.
        from = from.max(self.origin);
        while self.meter.has_ended(end) {
            let boundary = self.meter.boundary();
            self.count(&tally.split_off(ratio(boundary.since(from), end.since(from))), signals);
            self.meter.advance(boundary, 0, minima, journal);
            self.meter.publish(Moment::NEVER, journal);
            from = from.max(boundary);
        }
        self.count(&tally, signals);
    }

    fn count(&mut self, part: &Tally, signals: Signals) {
        self.meter.fresh.merge(part);
        self.meter.said.add(signals, part.datagrams);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::units::MILLI;

    #[test]
    fn what_ends_a_receivers_silence_counts_when_it_came() {
        let params = TestParams::default();
        let journal = Journal::new(&params, true);
        let mut regrid = Regrid::new(&params, Moment(0), Moment(0));
        for (ended_ms, elapsed_ms, datagrams) in [(800, 50, 0), (1060, 260, 26), (2000, 940, 0)] {
            let tally = Tally { datagrams, bytes: 1000 * datagrams, ..Tally::default() };
            let trial = Trial {
                elapsed: elapsed_ms * MILLI,
                tally,
                minima: Minima::default(),
                detail: Default::default(),
            };
            regrid.add(&trial, Moment(ended_ms * MILLI), Signals::default(), &journal);
        }
        assert_eq!([0, 1].map(|index| journal.sub_interval(index).unwrap().tally.datagrams), [0, 26]);
    }
}
