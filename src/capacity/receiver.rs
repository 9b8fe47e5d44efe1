//! The end that receives Load PDUs, measures them and answers with Status PDUs.

use std::sync::Arc;

use super::delay::DelayGauge;
use super::meter::Meter;
use super::overrun::OverrunGuard;
use super::search::{Feedback, RateControl};
use crate::session::ending::Ending;
use crate::session::journal::{Journal, Trace};
use crate::session::lifecycle::{Lifecycle, QUIET_AFTER, Step};
use crate::session::params::Terms;
use crate::session::records::{RoundTrip, TraceRecord};
use crate::session::sequence::{Order, SequenceWindow};
use crate::session::tally::{Tally, narrow, whole_millis};
use crate::session::{Datagram, ECN_CE, Now, Outlet, Session, Wake};
use crate::units::{MICRO, MILLI, Moment, Nanos, Rate, WallClock};
use crate::wire::Reject;
use crate::wire::dialect::Dialect;
use crate::wire::load::{Load, Signals, Stamp, action};
use crate::wire::status::{EcnReport, SavedSubInterval, Status};

/// The fields that each datagram touches come first, to share cache lines.
#[repr(C, align(64))]
pub struct LoadReceiver {
    dialect: Dialect,
    counts_ecn: bool,
    /// Neither ECN nor a trace asks for more of each datagram.
    measures_only: bool,
    clock: WallClock,
    tmax: Nanos,
    /// The lifecycle learns of it at the next poll.
    last_arrival: Moment,
    window: SequenceWindow,
    gauge: DelayGauge,
    meter: Meter,
    /// `None` until the first Load PDU.
    next_status: Option<Moment>,
    trace: Option<(Arc<Trace>, u8)>,
    lifecycle: Lifecycle,
    terms: Terms,
    /// At the server, which tells the client its rate.
    control: Option<RateControl>,
    guard: OverrunGuard,
    trial_began: Moment,
    last_rtt_variation: Option<Nanos>,
    status_sequence: u32,
    /// How many sub-intervals Status PDUs have carried. One at a time, so that the sender misses none.
    reported: usize,
}

impl LoadReceiver {
    pub fn new(now: Moment, terms: Terms, control: Option<RateControl>, journal: Arc<Journal>) -> Self {
        Self {
            dialect: terms.envelope.dialect,
            counts_ecn: terms.params.ce_thresh > 0,
            measures_only: terms.params.ce_thresh == 0,
            clock: terms.clock,
            tmax: terms.tmax.unwrap_or(Nanos::MAX),
            last_arrival: now,
            next_status: None,
            trace: None,
            window: SequenceWindow::default(),
            gauge: DelayGauge::default(),
            meter: Meter::new(&terms.params),
            lifecycle: Lifecycle::new(now, &terms, journal),
            terms,
            control,
            guard: OverrunGuard::default(),
            trial_began: now,
            last_rtt_variation: None,
            status_sequence: 0,
            reported: 0,
        }
    }

    pub fn with_trace(self, trace: Option<Arc<Trace>>, flow: u8) -> Self {
        let measures_only = self.measures_only && trace.is_none();
        Self { trace: trace.map(|trace| (trace, flow)), measures_only, ..self }
    }

    fn advance(&mut self, to: Moment) {
        self.meter.advance(to, self.window.highest(), self.gauge.minima, &self.lifecycle.journal);
    }

    #[inline(always)]
    fn measure(&mut self, load: &Load, order: Order, datagram: &Datagram<'_>) {
        self.last_arrival = datagram.arrived;
        self.meter.count(order, load.sequence, datagram.len, datagram.dropped_before);
        if order == Order::Duplicate {
            // It loads the path like any other.
            self.guard.add(datagram.len);
            return;
        }
        let in_order = matches!(order, Order::Ahead { .. });
        let delay = self.gauge.one_way(load.sent.time(), self.clock.at(datagram.arrived), in_order);
        if delay > self.tmax {
            std::hint::cold_path();
            self.meter.count_as_lost(datagram.len);
        }
        self.meter.fresh.delay.add(delay);
    }

    #[inline(never)]
    fn receive_any(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        let load = Load::decode(self.dialect, datagram.payload)?;
        let mut wake = Wake::AsPlanned;
        if self.meter.has_ended(datagram.arrived) {
            self.advance(datagram.arrived);
        }
        if load.action != action::TEST {
            self.meter.publish(Moment::NEVER, &self.lifecycle.journal);
            self.last_arrival = datagram.arrived;
            self.lifecycle.peer_stopped();
            return Ok(Wake::Now);
        }
        if self.next_status.is_none() {
            self.meter.start(datagram.arrived);
            self.trial_began = datagram.arrived;
            self.next_status = Some(datagram.arrived + self.terms.params.trial());
            self.lifecycle
                .wait_for(datagram.arrived + self.terms.params.duration() + self.terms.params.trial());
            wake = Wake::Now;
        }

        let order = self.window.accept(load.sequence);
        self.measure(&load, order, datagram);
        let is_echo = matches!(order, Order::Ahead { .. }) && self.gauge.is_new_echo(&load);
        let round_trip = if is_echo { self.sample_round_trip(&load, datagram.arrived) } else { None };
        if load.signals != Signals(0) {
            self.note_signals(load.signals);
        }
        if self.counts_ecn {
            self.meter.fresh.ce_marks += u64::from(datagram.ecn == ECN_CE);
            self.lifecycle.incidents.ecn_bleached |= datagram.ecn == 0;
        }
        if let Some((trace, flow)) = &self.trace {
            let sequence = load.sequence;
            let payload_len = datagram.len;
            let ecn = datagram.ecn;
            let sent = load.sent.time();
            let arrived = self.clock.at(datagram.arrived);
            trace.record(TraceRecord { flow: *flow, sequence, payload_len, ecn, sent, arrived, round_trip });
        }
        Ok(wake)
    }

    #[cold]
    fn sample_round_trip(&mut self, load: &Load, arrived: Moment) -> Option<RoundTrip> {
        let (sample, variation) =
            self.gauge.round_trip(load, self.clock.at(arrived), self.terms.response_delay_unit())?;
        self.meter.fresh.rtt.add(variation);
        self.last_rtt_variation = Some(variation);
        // All ones stands for one Status PDU out of order.
        self.lifecycle.incidents.status_lost +=
            if load.status_errors == u16::MAX { 1 } else { load.status_errors.into() };
        Some(sample)
    }

    fn note_signals(&mut self, signals: Signals) {
        self.lifecycle.incidents.peer_went_quiet |= signals.has(Signals::RX_STOPPED);
        if self.terms.extensions {
            self.meter.said_short += u64::from(signals.has(Signals::SENDER_SHORT));
            self.meter.said_at_ceiling += u64::from(signals.has(Signals::AT_CEILING));
        }
    }

    fn send_status(&mut self, now: Now, action: u8, outlet: &mut dyn Outlet) {
        let cutoff = now.settled.before(self.terms.params.trial() / 2);
        self.advance(cutoff);
        self.meter.publish(cutoff, &self.lifecycle.journal);
        self.reported = self.meter.published().min(self.reported + 1);

        let trial = self.meter.close_trial();
        let elapsed = now.settled.since(self.trial_began);
        self.trial_began = self.trial_began.max(now.settled);
        let mut status = self.describe(&trial, elapsed);
        status.action = action;
        status.sequence = self.status_sequence.wrapping_add(1);
        let silent = self.next_status.is_some() && self.lifecycle.silence(now.time) > QUIET_AFTER / 2;
        status.signals = status.signals.with(Signals::RX_STOPPED, silent);

        if let Some(control) = &mut self.control {
            let overrun =
                self.guard.is_exceeded(control.rate(), elapsed, trial.bytes_with(self.terms.ip_overhead));
            control.on_feedback(now.time, &Feedback::new(&status, &self.terms));
            status.sending_rate = self.terms.shaper.shape(if overrun { Rate(0) } else { control.rate() });
            status.signals =
                status.signals.with(Signals::AT_CEILING, self.terms.extensions && control.is_at_ceiling());
            if overrun {
                self.lifecycle.stop(now.time, Ending::Overrun);
            }
        }
        let wall = self.clock.at(now.time);
        status.sent = Stamp::new(wall);
        if outlet.send(&self.terms.envelope.seal(status, wall.unix_seconds())) {
            self.status_sequence = status.sequence;
        }
    }

    fn describe(&mut self, trial: &Tally, elapsed: Nanos) -> Status {
        let minima = self.gauge.minima;
        let mut status = Status {
            sub_interval: self.reported as u32,
            // The search must slow down for a full ring as for a full queue, so here both count as loss.
            errors: Tally { lost: trial.lost + trial.host_drops, ..*trial }.errors(),
            clock_delta_min: minima.one_way.map_or(0, |delta| (delta as f64 / MILLI as f64).round() as i32),
            delay: trial.delay.to_wire(),
            rtt_min: minima.round_trip.map(whole_millis),
            rtt_variation: self.last_rtt_variation.take().map(whole_millis),
            minimum_updated: std::mem::take(&mut self.gauge.minimum_updated),
            trial_us: narrow(elapsed / MICRO),
            trial_datagrams: narrow(trial.datagrams),
            trial_bytes: narrow(trial.bytes),
            ..Status::default()
        };
        status.ecn.trial_marks = narrow(trial.ce_marks);
        status.ecn.flags = u8::from(self.lifecycle.incidents.ecn_bleached) * EcnReport::BLEACHED;
        if let Some(saved) =
            self.reported.checked_sub(1).and_then(|index| self.lifecycle.journal.sub_interval(index))
        {
            let tally = &saved.tally;
            let rtt = saved.tally.rtt.to_wire();
            status.saved = SavedSubInterval {
                datagrams: narrow(tally.datagrams),
                bytes: tally.bytes,
                elapsed_us: narrow(saved.elapsed / MICRO),
                errors: tally.errors(),
                delay: tally.delay.to_wire(),
                rtt_variation_min: rtt.min,
                rtt_variation_max: rtt.max,
                accumulated_ms: whole_millis(saved.elapsed * self.reported as u64),
            };
            status.ecn.saved_marks = narrow(tally.ce_marks);
            if self.terms.extensions {
                status.saved_host_drops = narrow(tally.host_drops).min(Status::MAX_HOST_DROPS);
            }
        }
        status
    }
}

impl Session for LoadReceiver {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        // Nearly every datagram is the next in its sub-interval and has no news, and so needs only measuring.
        if let Some(load) = Load::decode_plain(datagram.payload)
            && self.measures_only
            && !self.meter.has_ended(datagram.arrived)
            && !self.gauge.is_new_echo(&load)
            && self.window.accept_next(load.sequence)
        {
            self.measure(&load, Order::Ahead { skipped: 0 }, datagram);
            return Ok(Wake::AsPlanned);
        }
        self.receive_any(datagram)
    }

    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment> {
        self.lifecycle.heard(self.last_arrival);
        let mut next_status = Moment::NEVER;
        match (self.lifecycle.step(now.time), self.next_status) {
            (Step::Run, Some(due)) if now.time >= due => {
                self.send_status(now, action::TEST, outlet);
                let trial = self.terms.params.trial();
                // Ticks that a stall swallowed are skipped, and so is one that would follow at once.
                next_status = due + ((now.time.since(due) + trial / 4) / trial + 1) * trial;
                self.next_status = Some(next_status);
            }
            (Step::Run, Some(due)) => next_status = due,
            (Step::Run | Step::Wait, _) => {}
            (Step::SignalStop, _) => self.send_status(now, action::STOP, outlet),
            (Step::End { ending, confirm }, _) => {
                if confirm {
                    self.send_status(now, action::STOP, outlet);
                }
                self.meter.publish(Moment::NEVER, &self.lifecycle.journal);
                self.lifecycle.conclude(now.time, ending);
                return None;
            }
        }
        Some(next_status.min(self.lifecycle.deadline(now.time)))
    }
}
