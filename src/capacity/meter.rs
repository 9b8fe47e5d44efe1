//! Sorts what arrives into trial intervals and sub-intervals, by arrival stamp.

use crate::session::journal::Journal;
use crate::session::params::TestParams;
use crate::session::records::{Minima, SubInterval};
use crate::session::sequence::Order;
use crate::session::tally::Tally;
use crate::units::{Moment, Nanos};

/// A tally whose losses may yet turn out to be late arrivals.
#[derive(Clone, Copy, Debug, Default)]
struct Open {
    tally: Tally,
    recovered: u64,
}

impl Open {
    /// Gives the tally, and the late arrivals for which it held no loss.
    fn close(&mut self) -> (Tally, u64) {
        let Self { mut tally, recovered } = std::mem::take(self);
        let taken = tally.lost.min(recovered);
        tally.lost -= taken;
        (tally, recovered - taken)
    }
}

/// A sub-interval that has ended. It is held back briefly, so that its stragglers do not count as lost.
#[derive(Clone, Copy, Debug)]
struct Ended {
    sub_interval: SubInterval,
    last_sequence: u32,
}

#[derive(Debug)]
#[repr(C)]
pub struct Meter {
    boundary: Moment,
    /// The only tally that a datagram touches. It joins both others when either closes.
    pub fresh: Tally,
    /// Datagrams of this sub-interval that said their sender was falling short, or was held at a limit.
    pub said_short: u64,
    pub said_at_ceiling: u64,
    trial: Open,
    current: Open,
    ended: Option<Ended>,
    length: Nanos,
    remaining: usize,
    published: usize,
}

impl Meter {
    pub fn new(params: &TestParams) -> Self {
        Self {
            boundary: Moment::NEVER,
            fresh: Tally::default(),
            said_short: 0,
            said_at_ceiling: 0,
            trial: Open::default(),
            current: Open::default(),
            ended: None,
            length: params.sub_interval(),
            remaining: params.sub_interval_count(),
            published: 0,
        }
    }

    pub fn start(&mut self, first_arrival: Moment) {
        self.boundary = first_arrival + self.length;
    }

    #[inline]
    pub fn has_ended(&self, at: Moment) -> bool {
        at >= self.boundary
    }

    pub fn published(&self) -> usize {
        self.published
    }

    #[inline]
    pub fn count(&mut self, order: Order, sequence: u32, len: u32, dropped_before: u32) {
        match order {
            Order::Ahead { skipped: 0 } => {}
            Order::Ahead { skipped } => {
                let ours = skipped.min(dropped_before);
                self.fresh.host_drops += u64::from(ours);
                self.fresh.lost += u64::from(skipped - ours);
            }
            Order::Late { was_missing } => {
                self.fresh.reordered += 1;
                if was_missing {
                    self.recover(sequence);
                }
            }
            Order::Duplicate => {
                self.fresh.duplicated += 1;
                return;
            }
        }
        self.fresh.datagrams += 1;
        self.fresh.bytes += u64::from(len);
    }

    /// Takes back the datagram that was just counted.
    pub fn count_as_lost(&mut self, len: u32) {
        self.fresh.datagrams -= 1;
        self.fresh.bytes -= u64::from(len);
        self.fresh.lost += 1;
    }

    fn recover(&mut self, sequence: u32) {
        self.trial.recovered += 1;
        match &mut self.ended {
            Some(ended)
                if sequence.wrapping_sub(ended.last_sequence).cast_signed() < 0
                    && ended.sub_interval.tally.lost > 0 =>
            {
                ended.sub_interval.tally.lost -= 1;
            }
            _ => self.current.recovered += 1,
        }
    }

    fn fold(&mut self) {
        let fresh = std::mem::take(&mut self.fresh);
        self.trial.tally.merge(&fresh);
        self.current.tally.merge(&fresh);
    }

    pub fn close_trial(&mut self) -> Tally {
        self.fold();
        self.trial.close().0
    }

    /// Ends every sub-interval that is over at `at`.
    pub fn advance(&mut self, at: Moment, last_sequence: u32, minima: Minima, journal: &Journal) {
        while self.has_ended(at) && self.remaining > 0 {
            self.publish(Moment::NEVER, journal);
            self.fold();
            let (tally, unmatched) = self.current.close();
            // Their loss is already published. The next loss is forgiven instead, to keep the total true.
            self.current.recovered = unmatched;
            let often = |count: &mut u64| std::mem::take(count) * 4 > tally.datagrams;
            let sub_interval = SubInterval {
                ended: self.boundary,
                elapsed: self.length,
                tally,
                sender_short: often(&mut self.said_short),
                at_ceiling: often(&mut self.said_at_ceiling),
                impossible: false,
                minima,
            };
            self.ended = Some(Ended { sub_interval, last_sequence });
            self.remaining -= 1;
            self.boundary = if self.remaining == 0 { Moment::NEVER } else { self.boundary + self.length };
        }
    }

    /// Publishes the sub-interval that is held back, if it ended by `cutoff`.
    pub fn publish(&mut self, cutoff: Moment, journal: &Journal) {
        if let Some(ended) = self.ended.take_if(|ended| ended.sub_interval.ended <= cutoff) {
            journal.record(self.published, ended.sub_interval);
            self.published += 1;
        }
    }
}
