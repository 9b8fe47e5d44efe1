//! The end that sends Load PDUs, and learns the result from Status PDUs.

use std::sync::Arc;

use super::effort::Effort;
use super::pacer::Pacer;
use super::peer_report::PeerReports;
use super::search::Steering;
use crate::session::journal::{Journal, SENDER_SLICE};
use crate::session::lifecycle::{Lifecycle, QUIET_AFTER, Step};
use crate::session::params::Terms;
use crate::session::{Datagram, Now, Outlet, Session, Wake};
use crate::units::{MILLI, Moment, Nanos, WallClock};
use crate::wire::Reject;
use crate::wire::load::{HEADER_LEN, Load, LoadBurst, LoadStyle, Signals, Stamp, action};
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
    /// `None` where the dialect has no response delay, or no Status PDU has come.
    status_arrived: Option<Moment>,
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
    began: Moment,
    slice: u64,
    effort_at_slice: Effort,
    status_sequence: u32,
    /// When the next lost Status PDU is declared (RFC 9097 section 8.1).
    back_off_at: Moment,
}

impl LoadSender {
    pub fn new(now: Moment, terms: Terms, steering: Steering, journal: Arc<Journal>) -> Self {
        let catch_up = (terms.params.sub_interval() / CATCH_UP_SHARE).clamp(MILLI, LONGEST_CATCH_UP);
        Self {
            next_chores: now,
            expected: Moment::NEVER,
            catch_up,
            clock: terms.clock,
            load: Load { sequence: 1, ..Load::default() },
            status_arrived: None,
            sent: 0,
            slice_bytes: 0,
            ip_overhead: terms.ip_overhead,
            style: terms.load_style(),
            extensions: terms.extensions,
            running: false,
            pacer: Pacer::new(terms.ip_overhead, catch_up, now.0),
            lifecycle: Lifecycle::new(now, &terms, journal),
            terms,
            steering,
            reports: PeerReports::default(),
            began: now,
            slice: 0,
            effort_at_slice: Effort::default(),
            status_sequence: 0,
            back_off_at: Moment::NEVER,
        }
    }

    fn effort(&self) -> Effort {
        Effort { sent: self.sent, unsent: self.pacer.unsent }
    }

    fn signal(&mut self, signal: u8, set: bool) {
        self.load.signals =
            self.load.signals.with(signal, set && (self.extensions || signal == Signals::RX_STOPPED));
    }

    /// Everything but the load itself. Gives false when the session is over.
    #[cold]
    fn chores(&mut self, now: Moment, outlet: &mut dyn Outlet) -> bool {
        let slice = now.since(self.began) / SENDER_SLICE;
        if slice > self.slice {
            self.lifecycle.journal.record_sent(self.slice, std::mem::take(&mut self.slice_bytes));
            self.signal(Signals::SENDER_SHORT, self.effort().fell_short_since(self.effort_at_slice));
            self.slice = slice;
            self.effort_at_slice = self.effort();
        }
        if now >= self.back_off_at {
            self.steering.on_lost_status(now, &self.terms);
            self.back_off_at = now + self.terms.params.trial();
        }
        self.signal(Signals::AT_CEILING, self.steering.is_at_ceiling());
        self.signal(
            Signals::RX_STOPPED,
            self.status_sequence > 0 && self.lifecycle.silence(now) > QUIET_AFTER / 2,
        );

        let step = self.lifecycle.step(now);
        self.running = step == Step::Run;
        let rate =
            if self.running { self.steering.sending_rate(&self.terms) } else { SendingRate::default() };
        self.pacer.set_rate(now, &rate);
        if matches!(step, Step::SignalStop | Step::End { confirm: true, .. }) {
            let sent = Stamp::new(self.clock.at(now));
            let stop = Load { action: action::STOP, payload_len: HEADER_LEN as u16, sent, ..self.load };
            self.load.sequence =
                stop.sequence.wrapping_add(outlet.send_loads(&LoadBurst::new(&stop, 1, self.style)));
        }
        if let Step::End { ending, .. } = step {
            self.lifecycle.incidents.unsent = self.pacer.unsent;
            self.lifecycle.conclude(now, ending);
            return false;
        }
        let next_slice = self.began + (self.slice + 1) * SENDER_SLICE;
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
        let incidents = &mut self.lifecycle.incidents;
        incidents.status_lost += u64::from(missed);
        incidents.peer_went_quiet |= status.signals.has(Signals::RX_STOPPED);
        incidents.ecn_bleached |=
            self.terms.params.ce_thresh > 0 && status.ecn.flags & EcnReport::BLEACHED != 0;

        self.load.status_errors = u16::try_from(missed).unwrap_or(u16::MAX);
        self.load.status_sent = status.sent;
        self.status_arrived = Some(now).filter(|_| self.terms.envelope.dialect.has_response_delay());
        let effort = self.effort();
        let at_ceiling = self.steering.is_at_ceiling();
        self.reports.take(now, &status, &self.terms, effort, at_ceiling, &self.lifecycle.journal);
        if status.action == action::TEST {
            self.steering.on_status(now, &status, &self.terms);
            let params = &self.terms.params;
            self.back_off_at = now + Nanos::from(params.upper_thresh_ms) * MILLI + 2 * params.trial();
        } else {
            self.lifecycle.peer_stopped();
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
        let waited = self.status_arrived.map_or(0, |arrived| now.since(arrived));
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
}
