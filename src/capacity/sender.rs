//! The end that sends Load PDUs, and learns the result from Status PDUs.

use std::sync::Arc;

use super::effort::Effort;
use super::own_port::OwnPort;
use super::pacer::Pacer;
use super::path_mtu::{FIRST_SILENCE, PathMtu};
use super::peer_report::{Arrival, PeerReports};
use super::search::Steering;
use super::trial::Trial;
use crate::session::course::Course;
use crate::session::journal::{Journal, SENDER_SLICE};
use crate::session::lifecycle::{Lifecycle, QUIET_AFTER, Step};
use crate::session::params::Terms;
use crate::session::shaper::largest_of;
use crate::session::timeline::Timeline;
use crate::session::{Datagram, HostNews, Now, Outlet, Session, Wake};
use crate::units::{MILLI, Moment, Nanos, WallClock};
use crate::wire::Reject;
use crate::wire::load::{HEADER_LEN, Load, LoadBurst, LoadStyle, Signals, Stamp, action, echo};
use crate::wire::sending_rate::SendingRate;
use crate::wire::status::{EcnReport, Status};

/// The load begins this long after the handshake, so that it does not crowd out the PDUs that end it,
/// its own or those of the test's other flows.
pub const LEAD_IN: Nanos = 10 * MILLI;
/// A catch-up burst adds at most one part in this many to a sub-interval.
const CATCH_UP_SHARE: Nanos = 250;
const LONGEST_CATCH_UP: Nanos = 4 * MILLI;

/// The fields that each burst touches come first, to share cache lines.
#[repr(C)]
pub struct LoadSender {
    next_chores: Moment,
    /// When we last asked to be run.
    expected: Moment,
    catch_up: Nanos,
    clock: WallClock,
    /// The next Load PDU.
    load: Load,
    /// From when the response delay counts: the arrival of the latest Status PDU, less the wait that lies
    /// ahead in our own port. `None` where the dialect has no such field, or no Status PDU has come.
    delay_from: Option<Moment>,
    sent: u64,
    slice_bytes: u64,
    ip_overhead: u32,
    style: LoadStyle,
    extensions: bool,
    running: bool,
    pacer: Pacer,
    lifecycle: Lifecycle,
    terms: Terms,
    steering: Steering,
    reports: PeerReports,
    /// `None` where the simulator plays a sender that keeps its sizes.
    mtu: Option<PathMtu>,
    port: OwnPort,
    /// All that holds, of which the peer may understand only some.
    signals: Signals,
    began: Moment,
    /// Of the test's time line, from which slices count.
    origin: Moment,
    slice: u64,
    effort_at_slice: Effort,
    status_sequence: u32,
    /// When the next lost Status PDU is declared (RFC 9097 section 8.1).
    back_off_at: Moment,
}

impl LoadSender {
    pub fn new(now: Moment, terms: Terms, steering: Steering, journal: Arc<Journal>) -> Self {
        let catch_up = (terms.params.sub_interval() / CATCH_UP_SHARE).clamp(MILLI, LONGEST_CATCH_UP);
        let mut lifecycle = Lifecycle::new(now, &terms, journal);
        lifecycle.course = Course::new(&terms.params);
        Self {
            next_chores: now,
            expected: Moment::NEVER,
            catch_up,
            clock: terms.clock,
            load: Load { sequence: 1, ..Load::default() },
            delay_from: None,
            sent: 0,
            slice_bytes: 0,
            ip_overhead: terms.ip_overhead,
            style: terms.load_style(),
            extensions: terms.extensions,
            running: false,
            pacer: Pacer::new(terms.ip_overhead, catch_up, now.0),
            lifecycle,
            mtu: Some(PathMtu::new(&terms)),
            terms,
            steering,
            reports: PeerReports::new(now),
            port: OwnPort::default(),
            signals: Signals::default(),
            began: now,
            origin: now,
            slice: 0,
            effort_at_slice: Effort::default(),
            status_sequence: 0,
            back_off_at: Moment::NEVER,
        }
    }

    /// `round_trip` is the idle path's.
    pub fn on_timeline(mut self, timeline: &Timeline, round_trip: Nanos) -> Self {
        self.origin = timeline.begin(self.began);
        self.slice = self.began.since(self.origin) / SENDER_SLICE;
        if timeline.is_shared {
            self.reports.share_timeline(timeline, self.origin, round_trip, &self.terms);
        }
        self
    }

    #[cfg(feature = "internals")]
    pub fn with_fixed_sizes(self) -> Self {
        Self { mtu: None, ..self }
    }

    fn effort(&self) -> Effort {
        Effort { sent: self.sent, unsent: self.pacer.unsent }
    }

    fn update_signals(&mut self, now: Moment) {
        let silent = self.status_sequence > 0 && self.lifecycle.silence(now) > QUIET_AFTER / 2;
        self.signals = self
            .port
            .signal(self.signals)
            .with(Signals::AT_CEILING, self.steering.is_at_ceiling())
            .with(Signals::RX_STOPPED, silent);
        let understood = match (self.extensions, self.terms.params.detailed) {
            (true, true) => u8::MAX,
            (true, false) => Signals::RX_STOPPED | Signals::SENDER_SHORT | Signals::AT_CEILING,
            (false, _) => Signals::RX_STOPPED,
        };
        self.load.signals = Signals(self.signals.0 & understood);
    }

    fn sending_rate(&mut self, now: Moment) -> SendingRate {
        let wanted = self.steering.sending_rate(&self.terms);
        let Some(mtu) = &mut self.mtu else { return wanted };
        if self.status_sequence == 0 && now.since(self.began) >= FIRST_SILENCE {
            mtu.on_silence(now);
        }
        mtu.fit(wanted)
    }

    /// Readies the next Load PDUs to answer `status`.
    fn echo(&mut self, now: Moment, status: &Status, missed: u32) {
        let mut own_wait = if self.extensions { self.port.least_wait() } else { 0 };
        self.load.status_sent = status.sent;
        self.load.status_errors = u16::try_from(missed).unwrap_or(u16::MAX);
        if self.terms.params.detailed {
            let estimate = self.port.estimated_wait();
            own_wait = estimate.unwrap_or(own_wait);
            self.load.status_errors = self.load.status_errors.min(echo::COUNT)
                | (u16::from(estimate.is_some()) * echo::WAIT_ESTIMATED)
                | (u16::from(self.lifecycle.incidents.packet_limit.is_some()) * echo::NARROWED);
        }
        self.delay_from =
            Some(now.before(own_wait)).filter(|_| self.terms.envelope.dialect.has_response_delay());
    }

    fn note_incidents(&mut self, status: &Status, trial: &Trial, missed: u32) {
        let params = &self.terms.params;
        let incidents = &mut self.lifecycle.incidents;
        incidents.status_lost += u64::from(missed);
        incidents.peer_went_quiet |= status.signals.has(Signals::RX_STOPPED);
        incidents.ecn_bleached |= params.ce_thresh > 0 && status.ecn.flags & EcnReport::BLEACHED != 0;
        incidents.unassigned_drops |= trial.detail.unassigned_drops;
        incidents.note_dscp(trial.detail.dscp_arrived, params.tos >> 2);
        let ordered =
            trial.detail.narrowed.then(|| largest_of(&status.sending_rate)).filter(|&size| size > 0);
        incidents.packet_limit =
            self.mtu.as_ref().and_then(PathMtu::limit).or(incidents.packet_limit.max(ordered));
    }

    /// Everything but the load itself. Gives false when the session is over.
    #[cold]
    fn chores(&mut self, now: Moment, outlet: &mut dyn Outlet) -> bool {
        let slice = now.since(self.origin) / SENDER_SLICE;
        if slice > self.slice {
            self.lifecycle.journal.record_sent(self.slice, std::mem::take(&mut self.slice_bytes));
            self.signals = self
                .signals
                .with(Signals::SENDER_SHORT, self.effort().fell_short_since(self.effort_at_slice));
            self.port.close_slice();
            self.slice = slice;
            self.effort_at_slice = self.effort();
        }
        if now >= self.back_off_at {
            self.steering.on_lost_status(now, &self.terms);
            self.back_off_at = now + self.terms.params.trial();
        }
        self.update_signals(now);

        let step = self.lifecycle.step(now);
        self.running = step == Step::Run;
        let rate = if self.running { self.sending_rate(now) } else { SendingRate::default() };
        self.pacer.set_rate(now, &rate);
        if matches!(step, Step::SignalStop | Step::End { confirm: true, .. }) {
            let sent = Stamp::new(self.clock.at(now));
            let stop = Load { action: action::STOP, payload_len: HEADER_LEN as u16, sent, ..self.load };
            self.load.sequence =
                stop.sequence.wrapping_add(outlet.send_loads(&LoadBurst::new(&stop, 1, self.style)));
        }
        if let Step::End { ending, .. } = step {
            self.lifecycle.incidents.unsent = self.pacer.unsent;
            self.lifecycle.incidents.send_wait = self.port.total;
            self.lifecycle.conclude(now, ending);
            return false;
        }
        let next_slice = self.origin + (self.slice + 1) * SENDER_SLICE;
        self.next_chores = next_slice.min(self.back_off_at).min(self.lifecycle.deadline(now));
        true
    }

    /// Whether a peer that keeps to its interval could have sent this many Status PDUs by `now`.
    fn is_plausible(&self, sequence: u32, now: Moment) -> bool {
        u64::from(sequence) <= 2 * now.since(self.began) / self.terms.params.trial() + 40
    }
}

impl Session for LoadSender {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        let now = datagram.arrived;
        let status: Status = self.terms.envelope.open(datagram.payload, self.clock.at(now).unix_seconds())?;
        if status.action > action::STOP {
            return Err(Reject::Malformed);
        }
        if status.sequence <= self.status_sequence || !self.is_plausible(status.sequence, now) {
            return Err(Reject::Replay);
        }
        let missed = status.sequence - self.status_sequence - 1;
        self.status_sequence = status.sequence;
        self.lifecycle.heard(now);
        let trial = Trial::of(&status, &self.terms.params);
        if let Some(mtu) = &mut self.mtu {
            mtu.on_trial(now, &trial);
        }
        self.note_incidents(&status, &trial, missed);
        self.echo(now, &status, missed);
        let arrival = Arrival {
            now,
            status: &status,
            trial: &trial,
            missed,
            effort: self.effort(),
            signals: self.signals,
        };
        self.reports.take(&arrival, &self.terms, &mut self.lifecycle);
        if status.action == action::TEST {
            let spoiled = self.mtu.as_ref().is_some_and(PathMtu::spoils_feedback);
            self.steering.on_status(now, &status, spoiled, self.signals.has(Signals::PORT_FULL), &self.terms);
            let params = &self.terms.params;
            self.back_off_at = now + Nanos::from(params.upper_thresh_ms) * MILLI + 2 * params.trial();
        } else {
            self.lifecycle.peer_stopped(now);
        }
        self.next_chores = Moment(0);
        Ok(Wake::Now)
    }

    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment> {
        let Now { time: now, crowded, .. } = now;
        if now.since(self.expected) > self.catch_up && self.running {
            self.lifecycle.incidents.stalls += 1;
        }
        if now >= self.next_chores && !self.chores(now, outlet) {
            return None;
        }
        let waited = self.delay_from.map_or(0, |from| now.since(from));
        let mut load = Load {
            sent: Stamp::new(self.clock.at(now)),
            response_delay: Terms::response_delay(waited, self.extensions),
            ..self.load
        };
        let deadline = self.pacer.run(now, crowded, |payload_len, count| {
            load.payload_len = payload_len;
            let sent = outlet.send_loads(&LoadBurst::new(&load, count, self.style));
            load.sequence = load.sequence.wrapping_add(sent);
            self.sent += u64::from(sent);
            self.slice_bytes += u64::from(sent) * u64::from(u32::from(payload_len) + self.ip_overhead);
            sent
        });
        self.load.sequence = load.sequence;
        self.expected = deadline.min(self.next_chores);
        Some(self.expected)
    }

    fn hear(&mut self, news: HostNews) {
        match (news, &mut self.mtu) {
            (HostNews::PathMtu(size), Some(mtu)) => {
                mtu.hear(self.origin + self.slice * SENDER_SLICE, size);
                self.lifecycle.incidents.packet_limit = mtu.limit();
                self.next_chores = self.next_chores.min(self.began);
            }
            (HostNews::SendWait { waited, hardware }, _) => self.port.waited(waited, hardware),
            (HostNews::SendDrops(drops @ 1..), _) => {
                self.port.dropped();
                self.reports.dropped_here(drops);
            }
            _ => {}
        }
    }
}
