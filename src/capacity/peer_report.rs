//! What a receiver reports in its Status PDUs, checked before it is believed and placed in our own time.

use super::effort::Effort;
use super::regrid::Regrid;
use super::said::Said;
use super::trial::Trial;
use crate::session::lifecycle::{GIVE_UP_AFTER, Lifecycle};
use crate::session::params::Terms;
use crate::session::records::SubInterval;
use crate::session::tally::{Spread, Tally};
use crate::session::timeline::Timeline;
use crate::units::{MICRO, MILLI, Moment, Nanos, Rate, WallTime};
use crate::wire::load::Signals;
use crate::wire::status::Status;

const LATE_START: Nanos = 500 * MILLI;

/// A Status PDU, with what the sender knew when it came.
pub(super) struct Arrival<'a> {
    pub now: Moment,
    pub status: &'a Status,
    pub trial: &'a Trial,
    /// Status PDUs that were lost just before it.
    pub missed: u32,
    pub effort: Effort,
    pub signals: Signals,
}

#[derive(Debug)]
pub(super) struct PeerReports {
    origin: Moment,
    began: Moment,
    /// Where other flows share it, with the handshake's round trip.
    timeline: Option<(Timeline, Nanos)>,
    /// When the latest trial ended by our clock, and when the receiver reported it by its own.
    latest_trial: Option<(Moment, WallTime)>,
    /// Where other flows share the time line, trials make the sub-intervals.
    regrid: Option<Box<Regrid>>,
    latest: u32,
    effort: Effort,
    said: Said,
    /// The datagrams that the reports so far account for: of sub-intervals, and of trials.
    accounted: u64,
    accounted_by_trials: u64,
    /// The wire gives a sub-interval's range of round trips, but not their mean.
    rtt: Spread,
    /// By our own device, and not yet set against reported losses.
    own_drops: u64,
    /// Whether every sub-interval so far had exactly its length; `None` before the first.
    exact: Option<bool>,
}

impl PeerReports {
    pub fn new(began: Moment) -> Self {
        Self {
            origin: began,
            began,
            timeline: None,
            latest_trial: None,
            regrid: None,
            latest: 0,
            effort: Effort::default(),
            said: Said::default(),
            accounted: 0,
            accounted_by_trials: 0,
            rtt: Spread::default(),
            own_drops: 0,
            exact: None,
        }
    }

    pub fn share_timeline(&mut self, timeline: &Timeline, origin: Moment, round_trip: Nanos, terms: &Terms) {
        self.origin = origin;
        self.timeline = Some((timeline.clone(), round_trip));
        self.regrid = Some(Box::new(Regrid::new(&terms.params, origin, self.began)));
    }

    pub fn dropped_here(&mut self, drops: u64) {
        match &mut self.regrid {
            Some(regrid) => regrid.meter.blame_host(drops),
            None => self.own_drops = self.own_drops.saturating_add(drops),
        }
    }

    /// OB-UDPST counts duplicates among the datagrams, and udpstx does not. Without our extensions the two
    /// differ on the wire only in that it closes sub-intervals on a timer, and we to the microsecond.
    fn as_we_count(&self, tally: Tally, terms: &Terms) -> Tally {
        if terms.extensions || self.exact == Some(true) { tally } else { tally.without_duplicates() }
    }

    pub fn take(&mut self, arrival: &Arrival<'_>, terms: &Terms, lifecycle: &mut Lifecycle) {
        let status = arrival.status;
        self.take_trial(arrival, terms, lifecycle);
        if status.sub_interval <= self.latest {
            return;
        }
        let exact = Nanos::from(status.saved.elapsed_us) * MICRO == terms.params.sub_interval();
        self.exact = Some(exact && self.exact != Some(false));
        let mut sub_interval = self.saved(arrival, terms);
        let accounted = self.accounted + sub_interval.tally.sent();
        // Other receivers count a late datagram twice.
        if accounted <= 2 * arrival.effort.sent && is_consistent(&sub_interval, terms) {
            self.accounted = accounted;
        } else {
            let elapsed = terms.params.sub_interval();
            sub_interval =
                SubInterval { ended: arrival.now, elapsed, impossible: true, ..SubInterval::default() };
        }
        match &mut self.regrid {
            Some(regrid) if sub_interval.impossible => regrid.meter.spoil(),
            Some(regrid) => regrid.reconcile(&sub_interval.tally),
            None => lifecycle.journal.record(status.sub_interval as usize - 1, sub_interval),
        }
        self.latest = status.sub_interval;
        self.effort = arrival.effort;
    }

    fn take_trial(&mut self, arrival: &Arrival<'_>, terms: &Terms, lifecycle: &mut Lifecycle) {
        let params = &terms.params;
        let mut trial = Trial { tally: self.as_we_count(arrival.trial.tally, terms), ..*arrival.trial };
        // A first trial may count from the handshake.
        trial.elapsed =
            trial.elapsed.min(if self.latest_trial.is_some() { GIVE_UP_AFTER } else { params.trial() });
        let ended = self.place(arrival, trial.elapsed, terms);
        if let Some((timeline, _)) = &self.timeline
            && !self.began_late()
            && trial.tally.datagrams > 0
        {
            timeline.note_queue(trial.tally.delay.min());
        }
        self.rtt.merge(&trial.tally.rtt);
        self.said.add(arrival.signals, trial.tally.datagrams);
        lifecycle.course.record(
            ended.since(self.origin),
            trial.elapsed,
            &trial.tally,
            trial.is_lossy(params),
            terms.ip_overhead,
        );
        let Some(regrid) = &mut self.regrid else { return };
        let accounted = self.accounted_by_trials + trial.tally.sent();
        if accounted <= 2 * arrival.effort.sent && sizes_fit(&trial.tally, terms) {
            self.accounted_by_trials = accounted;
        } else {
            regrid.meter.spoil();
            trial.tally = Tally::default();
        }
        regrid.add(&trial, ended, arrival.signals, &lifecycle.journal);
    }

    /// When the trial's last packet passed a bottleneck near us. Later trials follow by the receiver's
    /// clock, since a queue on the way back delays their reports.
    fn place(&mut self, arrival: &Arrival<'_>, elapsed: Nanos, terms: &Terms) -> Moment {
        let reported = arrival.status.sent.time();
        let by_count = (u64::from(arrival.missed) + 1) * terms.params.trial();
        let ended = match (self.latest_trial, &self.timeline) {
            (None, Some((timeline, round_trip))) => {
                self.place_first(arrival, timeline.queue(), *round_trip, terms)
            }
            (None, None) => self.began + by_count,
            (Some((before, _)), _) if arrival.missed == 0 => before + elapsed,
            (Some((before, then)), _) => {
                let by_clock =
                    reported.0.checked_sub(then.0).filter(|&span| span <= by_count + GIVE_UP_AFTER);
                before + by_clock.unwrap_or(by_count).max(elapsed)
            }
        };
        self.latest_trial = Some((ended, reported));
        ended
    }

    fn began_late(&self) -> bool {
        self.began.since(self.origin) >= LATE_START
    }

    /// The least one-way delay places it too early by the queue that the flow found, which for a late flow the
    /// others know. The report's arrival is the second choice: a queue either way misleads it.
    fn place_first(&self, arrival: &Arrival<'_>, queue: Nanos, round_trip: Nanos, terms: &Terms) -> Moment {
        let found_queue = if self.began_late() { queue } else { 0 };
        let by_delay = arrival.trial.minima.one_way.map(|least| {
            terms.clock.moment_of(WallTime(arrival.status.sent.time().0.wrapping_sub(least.cast_unsigned())))
        });
        match by_delay.filter(|at| (self.began..arrival.now).contains(at)) {
            Some(at) => (at + found_queue).min(arrival.now),
            None => arrival.now.before(round_trip),
        }
    }

    fn saved(&mut self, arrival: &Arrival<'_>, terms: &Terms) -> SubInterval {
        let status = arrival.status;
        let saved = &status.saved;
        let unit = terms.params.delay_unit();
        let rtt = std::mem::take(&mut self.rtt);
        let reported = Tally {
            datagrams: saved.datagrams.into(),
            bytes: saved.bytes,
            delay: Spread::from_wire(&saved.delay, unit).with_count(saved.datagrams.into()),
            lost: saved.errors.lost.into(),
            reordered: saved.errors.reordered.into(),
            duplicated: saved.errors.duplicated.into(),
            host_drops: if terms.extensions { status.saved_host_drops.into() } else { 0 },
            ce_marks: if terms.params.ce_thresh > 0 { status.ecn.saved_marks.into() } else { 0 },
            rtt: saved.rtt_variation_min.map_or_else(Spread::default, |min| {
                rtt.with_range(Nanos::from(min) * unit, Nanos::from(saved.rtt_variation_max) * unit)
            }),
        };
        let mut tally = self.as_we_count(reported, terms);
        // The report lags, so what it does not cover belongs to the next.
        self.own_drops -= tally.blame_host(self.own_drops);
        let elapsed = Nanos::from(saved.elapsed_us) * MICRO;
        let measured = SubInterval {
            ended: arrival.now,
            elapsed,
            tally,
            minima: arrival.trial.minima,
            ..SubInterval::default()
        };
        SubInterval {
            sender_short: arrival.effort.fell_short_since(self.effort),
            ..self.said.close(measured)
        }
    }
}

fn sizes_fit(tally: &Tally, terms: &Terms) -> bool {
    tally.bytes <= tally.datagrams * u64::from(terms.shaper.largest_packet())
}

fn is_consistent(sub_interval: &SubInterval, terms: &Terms) -> bool {
    sub_interval.elapsed >= terms.params.sub_interval() / 4
        && sizes_fit(&sub_interval.tally, terms)
        && sub_interval.rate(terms.ip_overhead) <= Rate::MAX.scaled(1.1)
}
