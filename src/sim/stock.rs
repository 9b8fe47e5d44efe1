//! A peer with OB-UDPST's timing and counting, as recordings of it show them.
//!
//! Its receiver counts duplicates among the datagrams, closes sub-intervals only when it sends a Status PDU,
//! and stops on time whatever it has reported. Its sender is ours, without any care for the path's MTU.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::capacity::search::{Feedback, RateControl, Steering};
use crate::capacity::sender::{LEAD_IN, LoadSender};
use crate::session::ending::Ending;
use crate::session::journal::Journal;
use crate::session::lifecycle::{Lifecycle, Step};
use crate::session::params::Terms;
use crate::session::tally::{Tally, coarse, narrow, whole_millis};
use crate::session::{Datagram, Now, Outlet, Session, Wake};
use crate::units::{MICRO, MILLI, Moment, Nanos, TICK};
use crate::wire::Reject;
use crate::wire::envelope::Side;
use crate::wire::load::{Load, Stamp, action};
use crate::wire::status::{SavedSubInterval, Status};

/// A duplicate is known as one only among this many latest datagrams.
const MEMORY: usize = 32;

/// The session of a server, or of a client that receives.
pub(super) fn session(now: Moment, terms: &Terms, journal: Arc<Journal>) -> Box<dyn Session> {
    let control = RateControl::new(now, terms);
    if terms.sends_load() {
        return Box::new(
            LoadSender::new(now + LEAD_IN, terms.clone(), Steering::Server(control), journal)
                .with_fixed_sizes(),
        );
    }
    Box::new(Receiver {
        control: (terms.envelope.side == Side::Server).then_some(control),
        lifecycle: Lifecycle::new(now, terms, journal),
        terms: terms.clone(),
        next_status: now + terms.params.trial(),
        trial_began: now,
        sub_interval_began: None,
        highest: 0,
        recent: VecDeque::new(),
        tallies: Default::default(),
        least_delta: None,
        least_round_trip: None,
        echoed: Stamp(0),
        status: Status::default(),
    })
}

struct Receiver {
    terms: Terms,
    lifecycle: Lifecycle,
    control: Option<RateControl>,
    next_status: Moment,
    trial_began: Moment,
    sub_interval_began: Option<Moment>,
    highest: u32,
    recent: VecDeque<u32>,
    /// Of the trial interval, and of the sub-interval.
    tallies: [Tally; 2],
    least_delta: Option<i64>,
    least_round_trip: Option<Nanos>,
    echoed: Stamp,
    /// The latest that was sent.
    status: Status,
}

impl Receiver {
    fn delays(&mut self, load: &Load, arrived: Moment) -> Tally {
        let mut found = Tally::default();
        let wall = self.terms.clock.at(arrived).0;
        let delta =
            (wall.wrapping_sub(load.sent.time().0).cast_signed() as f64 / MILLI as f64).round() as i64;
        let least = *self.least_delta.insert(self.least_delta.unwrap_or(delta).min(delta));
        found.delay.add(delta.abs_diff(least) * MILLI);
        if std::mem::replace(&mut self.echoed, load.status_sent) != load.status_sent {
            let whole = coarse(wall.saturating_sub(load.status_sent.time().0));
            let round_trip = whole.saturating_sub(Nanos::from(load.response_delay) * MILLI);
            let least =
                *self.least_round_trip.insert(self.least_round_trip.unwrap_or(round_trip).min(round_trip));
            found.rtt.add(round_trip - least);
        }
        found
    }

    fn send_status(&mut self, now: Moment, action: u8, outlet: &mut dyn Outlet) {
        let trial = std::mem::take(&mut self.tallies[0]);
        let wall = self.terms.clock.at(now);
        self.status = Status {
            action,
            sequence: self.status.sequence + 1,
            errors: trial.errors(),
            clock_delta_min: self.least_delta.unwrap_or(0) as i32,
            delay: trial.delay.to_wire(MILLI),
            rtt_min: self.least_round_trip.map(whole_millis),
            rtt_variation: trial.rtt.to_wire(MILLI).min,
            trial_us: narrow(now.since(std::mem::replace(&mut self.trial_began, now)) / MICRO),
            trial_datagrams: narrow(trial.datagrams),
            trial_bytes: narrow(trial.bytes),
            sent: Stamp::new(wall),
            ..self.status
        };
        if let Some(control) = &mut self.control {
            control.on_feedback(now, &Feedback::new(&self.status, &self.terms));
            self.status.sending_rate = self.terms.shaper.shape(control.rate());
        }
        outlet.send(&self.terms.envelope.seal(self.status, wall.unix_seconds()));
        self.close_sub_interval(now);
    }

    /// The next Status PDU is the first to carry it.
    fn close_sub_interval(&mut self, now: Moment) {
        let params = &self.terms.params;
        let elapsed = self.sub_interval_began.map(|began| now.since(began));
        if elapsed.is_some_and(|elapsed| elapsed + params.trial() / 2 <= params.sub_interval()) {
            return;
        }
        let tally = std::mem::take(&mut self.tallies[1]);
        self.sub_interval_began = Some(now);
        let Some(elapsed) = elapsed else { return };
        let rtt = tally.rtt.to_wire(MILLI);
        self.status.sub_interval += 1;
        self.status.saved = SavedSubInterval {
            datagrams: narrow(tally.datagrams),
            bytes: tally.bytes,
            elapsed_us: narrow(elapsed / MICRO),
            errors: tally.errors(),
            delay: tally.delay.to_wire(MILLI),
            rtt_variation_min: rtt.min,
            rtt_variation_max: rtt.max,
            accumulated_ms: self.status.saved.accumulated_ms + whole_millis(elapsed),
        };
    }
}

impl Session for Receiver {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        let load = Load::decode(self.terms.envelope.dialect, datagram.payload)?;
        self.lifecycle.heard(datagram.arrived);
        if load.action != action::TEST {
            self.lifecycle.peer_stopped(datagram.arrived);
            return Ok(Wake::Now);
        }
        let is_ahead = load.sequence > self.highest;
        let is_duplicate = !is_ahead && self.recent.contains(&load.sequence);
        let mut found = if is_ahead { self.delays(&load, datagram.arrived) } else { Tally::default() };
        found.datagrams = 1;
        found.bytes = datagram.len.into();
        found.lost = load.sequence.saturating_sub(self.highest + 1).into();
        found.duplicated = is_duplicate.into();
        found.reordered = (!is_ahead && !is_duplicate).into();
        for tally in &mut self.tallies {
            tally.merge(&found);
            tally.lost = tally.lost.saturating_sub(found.reordered);
        }
        self.highest = self.highest.max(load.sequence);
        if !is_duplicate {
            self.recent.truncate(MEMORY - 1);
            self.recent.push_front(load.sequence);
        }
        Ok(Wake::AsPlanned)
    }

    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment> {
        let now = now.time;
        let step = self.lifecycle.step(now);
        if let Step::End { ending, confirm } = step {
            if confirm {
                self.send_status(now, action::STOP, outlet);
            }
            self.lifecycle.conclude(now, if self.highest > 0 { ending } else { Ending::PeerSilent });
            return None;
        }
        let is_due = now >= self.next_status;
        if step == Step::SignalStop {
            self.send_status(now, action::STOP, outlet);
        } else if is_due && self.highest > 0 && !self.lifecycle.journal.is_stopping() {
            self.send_status(now, action::TEST, outlet);
        }
        if is_due {
            // Each timer is set when the last has fired, so they drift.
            self.next_status = now + self.terms.params.trial() + TICK;
        }
        Some(self.next_status.min(self.lifecycle.deadline(now)))
    }
}
