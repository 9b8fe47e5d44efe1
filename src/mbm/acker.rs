//! The receiving end of a test: it finds out what became of each packet and acknowledges.

use std::sync::Arc;

use super::gaps::Gaps;
use super::plan::{PREAMBLE, Spec};
use super::signing::Signing;
use crate::session::ending::Ending;
use crate::session::journal::Journal;
use crate::session::lifecycle::{Lifecycle, Step};
use crate::session::params::Terms;
use crate::session::sequence::{Order, SequenceWindow};
use crate::session::tally::narrow;
use crate::session::{Datagram, ECN_CE, Now, Outlet, Session, Wake};
use crate::units::{MILLI, Moment, Nanos, Rate, WallTime};
use crate::wire::Reject;
use crate::wire::dialect::Dialect;
use crate::wire::load::Load;
use crate::wire::mbm::{Ack, Evidence, Signed};

/// An acknowledgement goes out this often even when nothing new has come, in case the last was lost.
const KEEP_ALIVE: Nanos = 50 * MILLI;
const GAP_SAMPLES: usize = 15;

pub struct Acker {
    ack: Ack,
    keys: Signing,
    lifecycle: Lifecycle,
    window: SequenceWindow,
    gaps: Gaps,
    /// Of the highest packet.
    sent: WallTime,
    arrived: Moment,
    /// Recent spacings of packets that queued behind their predecessor.
    spacings: [Nanos; GAP_SAMPLES],
    spacing_count: usize,
    next_ack: Moment,
    expects_ecn: bool,
    began: Moment,
    ceiling: Rate,
    /// Bytes beyond the ceiling that bursts may add.
    slack: u64,
    received_bytes: u64,
}

impl Acker {
    pub fn new(now: Moment, spec: Spec, terms: &Terms, keys: Signing, journal: Arc<Journal>) -> Self {
        Self {
            ack: Ack { ident: keys.ident, ..Ack::default() },
            keys,
            lifecycle: Lifecycle::new(now, terms, journal),
            window: SequenceWindow::default(),
            gaps: Gaps::new(spec.window),
            sent: WallTime(0),
            arrived: now,
            spacings: [0; GAP_SAMPLES],
            spacing_count: 0,
            next_ack: Moment::NEVER,
            expects_ecn: terms.params.tos & ECN_CE != 0,
            began: now,
            ceiling: terms.ceiling,
            slack: 4 * u64::from((spec.window + PREAMBLE) * spec.mtu),
            received_bytes: 0,
        }
    }

    fn on_load(&mut self, load: &Load, datagram: &Datagram<'_>) {
        let sequence = load.sequence;
        let arrived = datagram.arrived;
        self.received_bytes += u64::from(datagram.len);
        self.gaps.expire(self.ack.highest, arrived);
        let transfer = &mut self.ack.transfer;
        match self.window.accept(sequence) {
            Order::Duplicate => return,
            Order::Late { .. } => {
                transfer.reordered = transfer.reordered.saturating_add(1);
                transfer.reorder_extent =
                    transfer.reorder_extent.max(self.ack.highest.wrapping_sub(sequence));
                self.gaps.fill(sequence);
            }
            Order::Ahead { skipped } => {
                transfer.host_drops =
                    transfer.host_drops.saturating_add(skipped.min(datagram.dropped_before));
                self.gaps.open(sequence.saturating_sub(skipped).max(PREAMBLE + 1)..sequence, arrived);
                let sent_gap = load.sent.time().0.saturating_sub(self.sent.0);
                let arrival_gap = arrived.since(self.arrived);
                if skipped == 0 && self.ack.highest > 0 && arrival_gap > sent_gap.saturating_add(sent_gap / 2)
                {
                    self.spacings[self.spacing_count % GAP_SAMPLES] = arrival_gap;
                    self.spacing_count += 1;
                }
                self.ack.highest = sequence;
                self.ack.echo = load.sent.0;
                self.sent = load.sent.time();
                self.arrived = arrived;
            }
        }
        self.ack.ecn_bleached |= self.expects_ecn && datagram.ecn == 0;
        if datagram.ecn == ECN_CE && sequence > PREAMBLE {
            self.ack.transfer.ce_marks = self.ack.transfer.ce_marks.saturating_add(1);
            self.ack.last_mark = self.ack.last_mark.max(sequence);
        }
    }

    fn acknowledge(&mut self, now: Now, stop: bool, outlet: &mut dyn Outlet) {
        self.gaps.expire(self.ack.highest, now.settled);
        let mut spacings = self.spacings;
        let spacings = &mut spacings[..self.spacing_count.min(GAP_SAMPLES)];
        spacings.sort_unstable();
        let ack = &mut self.ack;
        ack.bottleneck_gap = spacings.get(spacings.len() / 2).map_or(0, |&median| narrow(median));
        ack.transfer.judged = self.gaps.judged_through(ack.highest).saturating_sub(PREAMBLE);
        ack.transfer.lost = self.gaps.lost;
        ack.last_mark = ack.last_mark.max(self.gaps.last_lost);
        ack.number = ack.number.wrapping_add(1);
        ack.held = narrow(now.time.since(self.arrived));
        ack.stop = stop;
        outlet.send(&ack.seal(&self.keys.ours));
        self.next_ack = now.time + KEEP_ALIVE;
    }
}

impl Session for Acker {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        if let Ok(load) = Load::decode(Dialect::Rfc9946, datagram.payload) {
            self.on_load(&load, datagram);
            self.next_ack = Moment(0);
        } else {
            let evidence = Evidence::open(datagram.payload, &self.keys.theirs)?;
            if evidence.ident != self.keys.ident {
                return Err(Reject::Replay);
            }
            self.lifecycle.journal.record_evidence(evidence);
            self.lifecycle.peer_stopped(datagram.arrived);
        }
        self.lifecycle.heard(datagram.arrived);
        Ok(Wake::Now)
    }

    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment> {
        if self.received_bytes > 2 * self.ceiling.bytes_in(now.time.since(self.began)) + self.slack {
            self.lifecycle.stop(now.time, Ending::Overrun);
        }
        let step = self.lifecycle.step(now.time);
        let stop = matches!(step, Step::SignalStop | Step::End { confirm: true, .. });
        if stop || (step == Step::Run && now.time >= self.next_ack) {
            self.acknowledge(now, stop, outlet);
        }
        match step {
            Step::End { ending, .. } => {
                self.lifecycle.conclude(now.time, ending);
                None
            }
            Step::Run => Some(self.next_ack.min(self.lifecycle.deadline(now.time))),
            _ => Some(self.lifecycle.deadline(now.time)),
        }
    }
}
