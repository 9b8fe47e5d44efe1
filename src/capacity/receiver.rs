//! The end that receives Load PDUs, measures them and answers with Status PDUs.

use std::sync::Arc;

use super::delay::DelayGauge;
use super::meter::Meter;
use super::overrun::OverrunGuard;
use super::path_mtu::{FIRST_SILENCE, PathMtu};
use super::search::{Feedback, RateControl};
use super::trial::Trial;
use crate::session::course::Course;
use crate::session::ending::Ending;
use crate::session::journal::{Journal, Trace};
use crate::session::lifecycle::{Lifecycle, QUIET_AFTER, Step};
use crate::session::params::Terms;
use crate::session::records::{RoundTrip, TraceRecord};
use crate::session::sequence::{Order, SequenceWindow};
use crate::session::tally::{Spread, Tally, in_units, narrow, whole_millis};
use crate::session::timeline::Timeline;
use crate::session::{Datagram, ECN_CE, HostNews, Now, Outlet, Session, Wake};
use crate::units::{MICRO, MILLI, Moment, Nanos, Rate, WallClock};
use crate::wire::Reject;
use crate::wire::dialect::Dialect;
use crate::wire::load::{Load, Signals, Stamp, action, echo};
use crate::wire::status::{Detail, EcnReport, SavedSubInterval, Status};

/// A flow whose first packet comes this soon was under way before its session listened.
const ALREADY_FLOWING: Nanos = 2 * MILLI;
/// No flow sends more before its first arrival, since it stops after a second without an answer.
const MOST_LOST_AT_FIRST: u32 = 1 << 26;

/// The fields that each datagram touches come first, to share cache lines.
#[repr(C, align(64))]
pub struct LoadReceiver {
    dialect: Dialect,
    counts_ecn: bool,
    /// Neither ECN nor a trace asks for more of each datagram.
    measures_only: bool,
    largest_payload: u32,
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
    mtu: PathMtu,
    /// The sender says that it has made its packets smaller.
    sender_narrowed: bool,
    /// It has said so in this trial interval.
    sender_port_full: bool,
    guard: OverrunGuard,
    timeline: Timeline,
    /// When the session first ran.
    listening_since: Moment,
    /// When to speak first, if no packet has come by then.
    speak_at: Moment,
    trial_began: Moment,
    last_rtt_variation: Option<Nanos>,
    status_sequence: u32,
    /// How many sub-intervals Status PDUs have carried. One at a time, so that the sender misses none.
    reported: usize,
}

impl LoadReceiver {
    pub fn new(now: Moment, terms: Terms, control: Option<RateControl>, journal: Arc<Journal>) -> Self {
        let mut lifecycle = Lifecycle::new(now, &terms, journal);
        lifecycle.course = Course::new(&terms.params);
        let mut mtu = PathMtu::new(&terms);
        if let Some(control) = &control {
            mtu.fit(terms.shaper.shape(control.rate()));
        }
        Self {
            largest_payload: 0,
            mtu,
            sender_narrowed: false,
            sender_port_full: false,
            timeline: Timeline::new(1),
            listening_since: Moment::NEVER,
            speak_at: if control.is_some() { now + FIRST_SILENCE } else { Moment::NEVER },
            dialect: terms.envelope.dialect,
            counts_ecn: terms.params.ce_thresh > 0,
            measures_only: terms.params.ce_thresh == 0,
            clock: terms.clock,
            tmax: terms.tmax.unwrap_or(Nanos::MAX),
            last_arrival: now,
            next_status: None,
            trace: None,
            window: SequenceWindow::for_rate(terms.params.fixed_rate(terms.options).unwrap_or(terms.ceiling)),
            gauge: DelayGauge::default(),
            meter: Meter::new(&terms.params),
            lifecycle,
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

    pub fn on_timeline(self, timeline: &Timeline) -> Self {
        Self { timeline: timeline.clone(), ..self }
    }

    #[cold]
    fn begin(&mut self, first: &Load, arrived: Moment) {
        let params = &self.terms.params;
        self.meter.start(self.timeline.begin(arrived), arrived);
        self.trial_began = arrived;
        self.next_status = Some(arrived + params.trial());
        self.lifecycle.wait_for(arrived + params.duration() + params.trial());
        // Numbers begin at 1. A server listens before it answers, but a client may miss the first packets.
        let heard_all = self.control.is_some() || arrived.since(self.listening_since) > ALREADY_FLOWING;
        if heard_all && (2..MOST_LOST_AT_FIRST).contains(&first.sequence) {
            self.window.accept(0);
        }
    }

    fn advance(&mut self, to: Moment) {
        self.meter.advance(to, self.window.highest(), self.gauge.minima, &self.lifecycle.journal);
    }

    #[inline(always)]
    fn measure(&mut self, load: &Load, order: Order, datagram: &Datagram<'_>) {
        self.last_arrival = datagram.arrived;
        self.largest_payload = self.largest_payload.max(datagram.len);
        self.meter.count(order, load.sequence, datagram.len, datagram.dropped_before);
        if order == Order::Duplicate {
            // It loads the path like any other.
            self.guard.add(datagram.len);
            return;
        }
        if datagram.coarse {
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
            self.lifecycle.peer_stopped(datagram.arrived);
            return Ok(Wake::Now);
        }
        if self.next_status.is_none() {
            self.begin(&load, datagram.arrived);
            wake = Wake::Now;
        }

        let order = self.window.accept(load.sequence);
        self.measure(&load, order, datagram);
        let is_echo =
            matches!(order, Order::Ahead { .. }) && !datagram.coarse && self.gauge.is_new_echo(&load);
        let round_trip = if is_echo { self.sample_round_trip(&load, datagram.arrived) } else { None };
        if load.signals != Signals(0) {
            self.note_signals(load.signals, 1);
        }
        self.lifecycle.incidents.note_dscp(datagram.dscp, self.terms.params.tos >> 2);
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
        let flags = if self.terms.params.detailed { load.status_errors & !echo::COUNT } else { 0 };
        let load = Load { status_errors: load.status_errors & !flags, ..*load };
        let estimated = flags & echo::WAIT_ESTIMATED != 0;
        let (sample, variation) = self.gauge.round_trip(
            &load,
            self.clock.at(arrived),
            self.terms.response_delay_unit(),
            estimated,
        )?;
        self.meter.fresh.rtt.add(variation);
        self.last_rtt_variation = Some(variation);
        if flags & echo::NARROWED != 0 && !std::mem::replace(&mut self.sender_narrowed, true) {
            self.largest_payload = 0;
        }
        // All ones stands for one Status PDU out of order.
        self.lifecycle.incidents.status_lost +=
            if load.status_errors == u16::MAX { 1 } else { load.status_errors.into() };
        Some(sample)
    }

    fn note_signals(&mut self, signals: Signals, datagrams: u64) {
        self.lifecycle.incidents.peer_went_quiet |= signals.has(Signals::RX_STOPPED);
        if self.terms.extensions {
            self.meter.said.add(signals, datagrams);
            self.sender_port_full |= signals.has(Signals::PORT_FULL);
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

        let reported = Trial::of(&status, &self.terms.params);
        if let Some(origin) = self.timeline.origin().filter(|_| self.next_status.is_some()) {
            let lossy = reported.is_lossy(&self.terms.params);
            self.lifecycle.course.record(
                now.settled.since(origin),
                elapsed,
                &trial,
                lossy,
                self.terms.ip_overhead,
            );
        }
        self.steer(now.time, &mut status, &reported);
        let wall = self.clock.at(now.time);
        status.sent = Stamp::new(wall);
        if outlet.send(&self.terms.envelope.seal(status, wall.unix_seconds())) {
            self.status_sequence = status.sequence;
        }
    }

    /// At the server, puts the client's next rate into `status`.
    fn steer(&mut self, now: Moment, status: &mut Status, trial: &Trial) {
        let Some(control) = &mut self.control else { return };
        let overrun = self.guard.is_exceeded(
            control.rate(),
            trial.elapsed,
            trial.tally.bytes_with(self.terms.ip_overhead),
        );
        let port_full = std::mem::take(&mut self.sender_port_full);
        self.mtu.on_trial(now, trial);
        if self.mtu.spoils_feedback() {
            control.forget_loss();
        } else {
            control.on_feedback(now, &Feedback::of_sender(status, &self.terms, port_full));
        }
        let shaper = &self.terms.shaper;
        status.sending_rate =
            if overrun { shaper.shape(Rate(0)) } else { self.mtu.fit(shaper.shape(control.rate())) };
        status.signals =
            status.signals.with(Signals::AT_CEILING, self.terms.extensions && control.is_at_ceiling());
        self.meter
            .said
            .add(Signals(0).with(Signals::AT_CEILING, control.is_at_ceiling()), trial.tally.datagrams);
        if overrun {
            self.lifecycle.stop(now, Ending::Overrun);
        }
    }

    /// No packet has come. If that may be because all are too large, tells the client to try others.
    fn speak_first(&mut self, now: Now, outlet: &mut dyn Outlet) {
        self.mtu.on_silence(now.time);
        self.speak_at = Moment::NEVER;
        if self.mtu.is_probing() {
            self.send_status(now, action::TEST, outlet);
            self.speak_at = now.time + self.terms.params.trial();
        }
    }

    fn conclude(&mut self, now: Moment, ending: Ending) {
        self.meter.publish(Moment::NEVER, &self.lifecycle.journal);
        let incidents = &mut self.lifecycle.incidents;
        incidents.largest_arrived = self.largest_payload + self.terms.ip_overhead;
        incidents.packet_limit =
            self.mtu.limit().or(self.sender_narrowed.then_some(incidents.largest_arrived));
        incidents.unassigned_drops = self.meter.blamed_host;
        self.lifecycle.conclude(now, ending);
    }

    fn describe(&mut self, trial: &Tally, elapsed: Nanos) -> Status {
        let minima = self.gauge.minima;
        let unit = self.terms.params.delay_unit();
        let one_way = minima.one_way.unwrap_or(0);
        let one_way_ms = (one_way as f64 / MILLI as f64).round() as i32;
        let mut status = Status {
            sub_interval: self.reported as u32,
            // The search must slow down for a full ring as for a full queue, so here both count as loss.
            errors: Tally { lost: trial.lost + trial.host_drops, ..*trial }.errors(),
            clock_delta_min: one_way_ms,
            delay: trial.delay.to_wire(unit),
            rtt_min: minima.round_trip.map(|least| in_units(least, unit)),
            rtt_variation: self.last_rtt_variation.take().map(|variation| in_units(variation, unit)),
            minimum_updated: std::mem::take(&mut self.gauge.minimum_updated),
            trial_us: narrow(elapsed / MICRO),
            trial_datagrams: narrow(trial.datagrams),
            trial_bytes: narrow(trial.bytes),
            ..Status::default()
        };
        status.ecn.trial_marks = narrow(trial.ce_marks);
        status.ecn.flags = u8::from(self.lifecycle.incidents.ecn_bleached) * EcnReport::BLEACHED;
        if let Some(saved) = self.meter.sub_interval(self.reported, &self.lifecycle.journal) {
            let tally = &saved.tally;
            let rtt = saved.tally.rtt.to_wire(unit);
            status.saved = SavedSubInterval {
                datagrams: narrow(tally.datagrams),
                bytes: tally.bytes,
                elapsed_us: narrow(saved.elapsed / MICRO),
                errors: tally.errors(),
                delay: tally.delay.to_wire(unit),
                rtt_variation_min: rtt.min,
                rtt_variation_max: rtt.max,
                accumulated_ms: whole_millis(saved.elapsed * self.reported as u64),
            };
            status.ecn.saved_marks = narrow(tally.ce_marks);
            if self.terms.extensions {
                status.saved_host_drops = narrow(tally.host_drops).min(Status::MAX_HOST_DROPS);
            }
        }
        if self.terms.params.detailed {
            let remainder = one_way.saturating_sub(i64::from(one_way_ms) * MILLI as i64);
            let detail = Detail {
                clock_delta_us: (remainder as f64 / MICRO as f64).round() as i16,
                dscp_arrived: self.lifecycle.incidents.dscp_arrived,
                unassigned_drops: self.meter.blamed_host,
                narrowed: self.mtu.limit().is_some(),
            };
            status.saved.accumulated_ms = detail.to_word();
            status.trial_host_drops = narrow(trial.host_drops).min(Status::MAX_HOST_DROPS);
        }
        status
    }
}

impl Session for LoadReceiver {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        // Nearly every datagram is the next in its sub-interval and has no news, and so needs only measuring.
        if let Some(load) = Load::decode_plain(datagram.payload)
            && self.measures_only
            && datagram.dropped_before == 0
            && !self.meter.has_ended(datagram.arrived)
            && !self.gauge.is_new_echo(&load)
            && self.window.accept_next(load.sequence)
        {
            self.measure(&load, Order::Ahead { skipped: 0 }, datagram);
            return Ok(Wake::AsPlanned);
        }
        self.receive_any(datagram)
    }

    fn receive_followers(&mut self, first: &Datagram<'_>, arrivals: &[Moment]) -> bool {
        let (Some(load), [earliest, .., latest]) = (Load::decode_unchecksummed(first.payload), arrivals)
        else {
            return false;
        };
        let is_plain = self.measures_only && self.tmax == Nanos::MAX && !first.coarse;
        if !is_plain
            || load.action != action::TEST
            || !arrivals.is_sorted()
            || self.meter.has_ended(*latest)
            || self.gauge.is_new_echo(&load)
            || !self.window.accept_after(load.sequence, arrivals.len() as u32)
        {
            return false;
        }
        // They were sent at once, so their delays differ as their arrivals do.
        let least = self.gauge.one_way(load.sent.time(), self.clock.at(*earliest), true);
        let most = self.gauge.one_way(load.sent.time(), self.clock.at(*latest), true);
        let count = arrivals.len() as u64;
        let lags: Nanos = arrivals.iter().map(|arrived| arrived.0 - earliest.0).sum();
        let fresh = &mut self.meter.fresh;
        fresh.delay.merge(&Spread::new(least..=most, count * least + lags, count));
        fresh.datagrams += count;
        fresh.bytes += count * u64::from(first.len);
        self.last_arrival = *latest;
        self.note_signals(load.signals, count);
        true
    }

    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment> {
        self.lifecycle.heard(self.last_arrival);
        self.listening_since = self.listening_since.min(now.time);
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
            (Step::Run, None) => {
                if now.time >= self.speak_at {
                    self.speak_first(now, outlet);
                }
                next_status = self.speak_at;
            }
            (Step::Wait, _) => {}
            (Step::SignalStop, _) => self.send_status(now, action::STOP, outlet),
            (Step::End { ending, confirm }, _) => {
                if confirm {
                    self.send_status(now, action::STOP, outlet);
                }
                self.conclude(now.time, ending);
                return None;
            }
        }
        Some(next_status.min(self.lifecycle.deadline(now.time)))
    }

    fn hear(&mut self, news: HostNews) {
        if let HostNews::PortDrops(drops) = news {
            self.meter.blame_host(drops);
        }
    }
}
