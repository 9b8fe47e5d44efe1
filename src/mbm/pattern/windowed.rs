//! A constant window, clocked by acknowledgements: sections 6.2 and 8.1.2.

use super::stream::{Flight, Stream, Want};
use crate::mbm::finding::Finding;
use crate::mbm::plan::Spec;
use crate::units::{Moment, Nanos, SECOND, TICK};

/// What the two ends' timers add to a round trip.
const TURNAROUND: Nanos = 4 * TICK;
const STRETCH: Nanos = SECOND;

#[derive(Clone, Copy)]
struct Round {
    began: Moment,
    highest: u32,
    marks: u32,
}

pub struct Windowed {
    spec: Spec,
    /// On a very short path even one packet in flight is far above the target, so a clock limits it too.
    next_send: Moment,
    /// The window was open when we last looked, so any lateness since is our host's.
    had_room: bool,
    slipped: Nanos,
    /// What the window has grown by, because round trips that vary are longer than the least.
    extra: u32,
    round: Option<Round>,
    /// When a target window was last delivered in a target RTT without a mark.
    last_full_rate: Option<Moment>,
    /// Jitter can put one round in time on a path that is a little too slow, but not many together.
    stretch: Option<Round>,
    kept_full_rate: bool,
    waiting_since: Moment,
}

impl Windowed {
    pub fn new(spec: Spec) -> Self {
        Self {
            spec,
            next_send: Moment(0),
            had_room: false,
            slipped: 0,
            extra: 0,
            round: None,
            last_full_rate: None,
            stretch: None,
            kept_full_rate: false,
            waiting_since: Moment::NEVER,
        }
    }

    /// It grows no further than the window that TCP would have over the target's RTT.
    fn window(&self, flight: &Flight) -> u32 {
        let least = self.spec.test_window(flight.rtt_min + TURNAROUND);
        (least + self.extra).min(self.spec.window).max(least)
    }

    fn is_in_time(&self, from: Round, to: Round) -> bool {
        to.began.since(from.began)
            <= u64::from(to.highest.saturating_sub(from.highest)) * self.spec.packet_interval()
    }

    /// A tenth faster than the target, which makes up for a window that is rounded to whole packets.
    fn shortest_interval(&self) -> Nanos {
        (self.spec.rtt / u64::from(self.spec.window) * 10 / 11).max(1)
    }
}

impl Stream for Windowed {
    fn want(&mut self, now: Moment, flight: &Flight) -> Want {
        let room = (self.window(flight) + 1).saturating_sub(flight.in_flight());
        if std::mem::replace(&mut self.had_room, room > 0) {
            self.slipped += now.before(TURNAROUND).since(self.next_send);
        }
        if room == 0 {
            return Want::nothing_until(Moment::NEVER);
        }
        self.next_send = self.next_send.max(now.before(TURNAROUND));
        if now < self.next_send {
            return Want::nothing_until(self.next_send);
        }
        Want {
            packets: room.min(1 + (now.since(self.next_send) / self.shortest_interval()) as u32),
            again: now,
        }
    }

    fn sent(&mut self, _now: Moment, packets: u32) {
        self.next_send += u64::from(packets) * self.shortest_interval();
    }

    fn slipped(&self) -> Nanos {
        self.slipped
    }

    fn judge(&mut self, now: Moment, flight: &Flight) -> Option<Finding> {
        let current = Round { began: now, highest: flight.ack.highest, marks: flight.ack.transfer.marks() };
        let round = *self.round.get_or_insert(current);
        self.waiting_since = self.waiting_since.min(now);
        let delivered = current.highest.saturating_sub(round.highest);
        if delivered >= self.spec.window {
            let in_time = self.is_in_time(round, current);
            if in_time && current.marks == round.marks {
                self.last_full_rate = Some(now);
            }
            self.extra = (self.extra + u32::from(!in_time)).min(self.spec.window);
            self.round = Some(current);
        }
        let stretch = *self.stretch.get_or_insert(current);
        if now.since(stretch.began) >= STRETCH {
            self.kept_full_rate |= self.is_in_time(stretch, current);
            self.stretch = Some(current);
        }
        let patience = 2 * u64::from(self.spec.window) * self.spec.rtt;
        if now.since(self.last_full_rate.unwrap_or(self.waiting_since)) > patience {
            return Some(Finding::RateNotReached);
        }
        flight.sequential_test(&self.spec).filter(|&finding| {
            finding != Finding::Met || (self.last_full_rate.is_some() && self.kept_full_rate)
        })
    }
}
