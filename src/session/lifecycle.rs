//! How a data phase ends: the graceful stop and the watchdogs (draft -07 section 8).

use std::sync::Arc;

use super::course::Course;
use super::ending::{Ending, STOP_DELAY};
use super::journal::Journal;
use super::params::Terms;
use super::records::{Conclusion, Incidents};
use crate::units::{MILLI, Moment, Nanos, SECOND};
use crate::wire::envelope::Side;

/// After this much silence from the peer, we send nothing (RFC 9097 table 1).
pub const QUIET_AFTER: Nanos = SECOND;
/// After this much, we forget the connection.
pub const GIVE_UP_AFTER: Nanos = 3 * SECOND;

const STOP_REPEAT: Nanos = 50 * MILLI;
const SERVER_PATIENCE: Nanos = SECOND;
/// Short, because other servers never confirm a client's stop.
const CLIENT_PATIENCE: Nanos = 300 * MILLI;

#[derive(Clone, Copy, Debug)]
enum Phase {
    Running,
    Stopping {
        ending: Ending,
        next_signal: Moment,
        until: Moment,
    },
    /// The peer has stopped; `confirm` says that it still waits to hear so.
    Closing {
        ending: Ending,
        confirm: bool,
    },
}

/// What a session may do now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Run,
    Wait,
    SignalStop,
    /// Send one last stop indication if `confirm`, then conclude.
    End {
        ending: Ending,
        confirm: bool,
    },
}

#[derive(Debug)]
pub struct Lifecycle {
    last_heard: Moment,
    phase: Phase,
    side: Side,
    /// When the duration is over.
    due_at: Moment,
    stop_at: Moment,
    pub incidents: Incidents,
    pub course: Course,
    pub journal: Arc<Journal>,
}

impl Lifecycle {
    pub fn new(now: Moment, terms: &Terms, journal: Arc<Journal>) -> Self {
        let side = terms.envelope.side;
        // The stop is the server's to signal. A client ends by itself only if that does not come.
        let grace = if side == Side::Client { STOP_DELAY } else { 0 };
        let due_at = now + terms.params.duration();
        Self {
            last_heard: now,
            phase: Phase::Running,
            side,
            due_at,
            stop_at: due_at + STOP_DELAY + grace,
            incidents: Incidents::default(),
            course: Course::default(),
            journal,
        }
    }

    #[inline]
    pub fn heard(&mut self, at: Moment) {
        self.last_heard = self.last_heard.max(at);
    }

    /// Puts the stop off until a receiver's last sub-interval is done, which on a long path is late. The
    /// delay is bounded, so that a client cannot lengthen its test by starting slowly.
    pub fn wait_for(&mut self, last_report: Moment) {
        self.stop_at = last_report.clamp(self.stop_at, self.stop_at + STOP_DELAY);
    }

    pub fn silence(&self, now: Moment) -> Nanos {
        now.since(self.last_heard)
    }

    /// OB-UDPST stops on time whatever it has reported, so a stop after the duration completes a flow too.
    pub fn peer_stopped(&mut self, now: Moment) {
        self.journal.mark_stopping();
        self.phase = match self.phase {
            Phase::Running if now >= self.due_at || self.journal.reached_end() => {
                Phase::Closing { ending: Ending::Completed, confirm: true }
            }
            Phase::Running => Phase::Closing { ending: Ending::StoppedByPeer, confirm: true },
            Phase::Stopping { ending, .. } => Phase::Closing { ending, confirm: false },
            closing @ Phase::Closing { .. } => closing,
        };
    }

    pub fn stop(&mut self, now: Moment, ending: Ending) {
        if matches!(self.phase, Phase::Running) {
            self.journal.mark_stopping();
            let patience = if self.side == Side::Client { CLIENT_PATIENCE } else { SERVER_PATIENCE };
            self.phase = Phase::Stopping { ending, next_signal: now, until: now + patience };
        }
    }

    pub fn step(&mut self, now: Moment) -> Step {
        self.journal.note_heard(self.last_heard);
        let quiet = self.silence(now) >= QUIET_AFTER;
        if now >= self.stop_at {
            self.stop(now, if quiet { Ending::PeerSilent } else { Ending::Completed });
        } else if self.journal.stop_requested() {
            self.stop(now, Ending::StoppedHere);
        }
        let gone = self.silence(now) >= GIVE_UP_AFTER || self.journal.is_given_up();
        match &mut self.phase {
            Phase::Running if gone => Step::End { ending: Ending::PeerSilent, confirm: false },
            Phase::Running if quiet => {
                self.incidents.went_quiet = true;
                Step::Wait
            }
            Phase::Running => Step::Run,
            Phase::Stopping { ending, until, .. } if now >= *until || quiet => {
                Step::End { ending: *ending, confirm: false }
            }
            Phase::Stopping { next_signal, .. } if now >= *next_signal => {
                *next_signal = now + STOP_REPEAT;
                Step::SignalStop
            }
            Phase::Stopping { .. } => Step::Wait,
            Phase::Closing { ending, confirm } => Step::End { ending: *ending, confirm: *confirm },
        }
    }

    /// When `step` must run next. A request to stop is seen then, so it is never far off.
    pub fn deadline(&self, now: Moment) -> Moment {
        match self.phase {
            Phase::Running if self.silence(now) >= QUIET_AFTER => self.stop_at.min(now + STOP_REPEAT),
            Phase::Running => self.stop_at.min(self.last_heard + QUIET_AFTER).min(now + 2 * STOP_REPEAT),
            Phase::Stopping { next_signal, until, .. } => next_signal.min(until),
            Phase::Closing { .. } => now,
        }
    }

    pub fn conclude(&mut self, ended: Moment, ending: Ending) {
        let course = std::mem::take(&mut self.course);
        self.journal.conclude(Conclusion { ending, ended, incidents: self.incidents, course });
    }
}
