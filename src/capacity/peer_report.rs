//! The sub-intervals that a receiver reports in its Status PDUs, checked before they are believed.

use super::effort::Effort;
use crate::session::journal::Journal;
use crate::session::params::Terms;
use crate::session::records::{Minima, SubInterval};
use crate::session::tally::{Spread, Tally, from_millis};
use crate::units::{MICRO, MILLI, Moment, Nanos, Rate};
use crate::wire::status::Status;

#[derive(Debug, Default)]
pub(super) struct PeerReports {
    latest: u32,
    effort: Effort,
    /// The datagrams that the reports so far account for.
    accounted: u64,
    /// The wire gives a sub-interval's range of round trips, but not their mean.
    rtt: Spread,
}

impl PeerReports {
    pub fn take(
        &mut self,
        now: Moment,
        status: &Status,
        terms: &Terms,
        effort: Effort,
        at_ceiling: bool,
        journal: &Journal,
    ) {
        if let Some(variation) = status.rtt_variation {
            self.rtt.add(from_millis(variation));
        }
        if status.sub_interval <= self.latest {
            return;
        }
        let saved = &status.saved;
        let rtt = std::mem::take(&mut self.rtt);
        let mut sub_interval = SubInterval {
            ended: now,
            elapsed: Nanos::from(saved.elapsed_us) * MICRO,
            tally: Tally {
                datagrams: saved.datagrams.into(),
                bytes: saved.bytes,
                delay: Spread::from_wire(&saved.delay),
                lost: saved.errors.lost.into(),
                reordered: saved.errors.reordered.into(),
                duplicated: saved.errors.duplicated.into(),
                host_drops: if terms.extensions { status.saved_host_drops.into() } else { 0 },
                ce_marks: if terms.params.ce_thresh > 0 { status.ecn.saved_marks.into() } else { 0 },
                rtt: saved.rtt_variation_min.map_or_else(Spread::default, |min| {
                    rtt.with_range(from_millis(min), from_millis(saved.rtt_variation_max))
                }),
            },
            sender_short: effort.fell_short_since(self.effort),
            at_ceiling,
            impossible: false,
            minima: Minima {
                one_way: Some(i64::from(status.clock_delta_min) * MILLI as i64),
                round_trip: status.rtt_min.map(from_millis),
            },
        };
        let accounted = self.accounted + sub_interval.tally.sent();
        // Other receivers count a duplicate, or a late datagram, twice.
        if accounted <= 2 * effort.sent && is_consistent(&sub_interval, terms) {
            self.accounted = accounted;
        } else {
            let elapsed = terms.params.sub_interval();
            sub_interval = SubInterval { ended: now, elapsed, impossible: true, ..SubInterval::default() };
        }
        journal.record(status.sub_interval as usize - 1, sub_interval);
        self.latest = status.sub_interval;
        self.effort = effort;
    }
}

fn is_consistent(sub_interval: &SubInterval, terms: &Terms) -> bool {
    let tally = &sub_interval.tally;
    sub_interval.elapsed >= terms.params.sub_interval() / 4
        && tally.bytes <= tally.datagrams * u64::from(terms.shaper.largest_packet())
        && sub_interval.rate(terms.ip_overhead) <= Rate::MAX.scaled(1.1)
}
