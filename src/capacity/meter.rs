//! Sorts what arrives into trial intervals and sub-intervals, by arrival stamp.

use super::said::Said;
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
    /// Drops at our host that met no gap. Where packets overtake each other, the gap shows elsewhere.
    spare_drops: u64,
}

impl Open {
    /// Gives the tally, and the late arrivals for which it held no loss.
    fn close(&mut self) -> (Tally, u64) {
        let Self { mut tally, recovered, spare_drops } = std::mem::take(self);
        let taken = tally.lost.min(recovered);
        tally.lost -= taken;
        if tally.reordered > 0 {
            tally.blame_host(spare_drops);
        }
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
    pub said: Said,
    trial: Open,
    current: Open,
    ended: Option<Ended>,
    length: Nanos,
    remaining: usize,
    /// Those of the time line that were over before this flow began.
    missed: usize,
    published: usize,
    /// Drops at a host that the current sub-interval's losses have yet to be set against.
    host_drops: u64,
    /// The same for trial intervals.
    trial_host_drops: u64,
    /// Whether any loss was put down to such drops.
    pub blamed_host: bool,
    spoiled: bool,
}

impl Meter {
    pub fn new(params: &TestParams) -> Self {
        Self {
            boundary: Moment::NEVER,
            fresh: Tally::default(),
            said: Said::default(),
            trial: Open::default(),
            current: Open::default(),
            ended: None,
            length: params.sub_interval(),
            remaining: params.sub_interval_count(),
            missed: 0,
            published: 0,
            host_drops: 0,
            trial_host_drops: 0,
            blamed_host: false,
            spoiled: false,
        }
    }

    /// Sub-intervals count from `origin`, however much later this flow begins.
    pub fn start(&mut self, origin: Moment, began: Moment) {
        self.missed = ((began.since(origin) / self.length) as usize).min(self.remaining);
        self.remaining -= self.missed;
        if self.remaining > 0 {
            self.boundary = origin + (self.missed as u64 + 1) * self.length;
        }
    }

    pub fn boundary(&self) -> Moment {
        self.boundary
    }

    #[inline]
    pub fn has_ended(&self, at: Moment) -> bool {
        at >= self.boundary
    }

    pub fn published(&self) -> usize {
        self.published
    }

    /// The `number`th that this flow published, from 1.
    pub fn sub_interval<'a>(&self, number: usize, journal: &'a Journal) -> Option<&'a SubInterval> {
        journal.sub_interval(self.missed + number.checked_sub(1)?)
    }

    /// A host dropped this many packets that may be this flow's. They explain only losses of about now.
    pub fn blame_host(&mut self, mut drops: u64) {
        self.trial_host_drops = self.trial_host_drops.saturating_add(drops);
        if let Some(ended) = &mut self.ended {
            let taken = ended.sub_interval.tally.blame_host(drops);
            self.blamed_host |= taken > 0;
            drops -= taken;
        }
        self.host_drops = self.host_drops.saturating_add(drops);
    }

    /// This many datagrams that were counted as lost have proved to be late.
    pub fn forgive(&mut self, late: u64) {
        self.current.recovered = self.current.recovered.saturating_add(late);
    }

    /// The current sub-interval rests on a report that cannot be true.
    pub fn spoil(&mut self) {
        self.spoiled = true;
    }

    #[inline]
    pub fn count(&mut self, order: Order, sequence: u32, len: u32, dropped_before: u32) {
        let skipped = if let Order::Ahead { skipped } = order { skipped } else { 0 };
        let ours = skipped.min(dropped_before);
        self.fresh.host_drops += u64::from(ours);
        self.fresh.lost += u64::from(skipped - ours);
        self.trial.spare_drops += u64::from(dropped_before - ours);
        self.current.spare_drops += u64::from(dropped_before - ours);
        match order {
            Order::Ahead { .. } => {}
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
        let (mut tally, unmatched) = self.trial.close();
        self.trial_host_drops -= tally.blame_host(self.trial_host_drops);
        self.trial.recovered = unmatched;
        tally
    }

    /// Ends every sub-interval that is over at `at`.
    pub fn advance(&mut self, at: Moment, last_sequence: u32, minima: Minima, journal: &Journal) {
        while self.has_ended(at) && self.remaining > 0 {
            self.publish(Moment::NEVER, journal);
            self.fold();
            let (mut tally, unmatched) = self.current.close();
            // Their loss is already published. The next loss is forgiven instead, to keep the total true.
            self.current.recovered = unmatched;
            self.blamed_host |= tally.blame_host(std::mem::take(&mut self.host_drops)) > 0;
            self.trial_host_drops = 0;
            let impossible = std::mem::take(&mut self.spoiled);
            let tally = if impossible { Tally::default() } else { tally };
            let measured = SubInterval {
                ended: self.boundary,
                elapsed: self.length,
                tally,
                impossible,
                minima,
                ..SubInterval::default()
            };
            let sub_interval = self.said.close(measured);
            self.ended = Some(Ended { sub_interval, last_sequence });
            self.remaining -= 1;
            self.boundary = if self.remaining == 0 { Moment::NEVER } else { self.boundary + self.length };
        }
    }

    /// Publishes the sub-interval that is held back, if it ended by `cutoff`.
    pub fn publish(&mut self, cutoff: Moment, journal: &Journal) {
        if let Some(ended) = self.ended.take_if(|ended| ended.sub_interval.ended <= cutoff) {
            journal.record(self.missed + self.published, ended.sub_interval);
            self.published += 1;
        }
    }
}
