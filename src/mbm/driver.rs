//! The sending end of a test: it sends the pattern within the rate limit, and judges the acknowledgements.

use std::sync::Arc;

use super::finding::Finding;
use super::pattern::{Flight, Stream, Want, stream_for};
use super::plan::{PREAMBLE, Spec};
use super::signing::Signing;
use crate::session::ending::Ending;
use crate::session::journal::Journal;
use crate::session::lifecycle::{Lifecycle, Step};
use crate::session::params::Terms;
use crate::session::{Datagram, Now, Outlet, Session, Wake};
use crate::units::{MILLI, Moment, Nanos, SECOND, WallClock};
use crate::wire::Reject;
use crate::wire::load::{Load, LoadBurst, LoadStyle, Stamp};
use crate::wire::mbm::{Ack, Evidence, Signed};

/// After this long without a packet, one goes out regardless: it finds a lost tail, and keeps the peer awake.
const PROBE_AFTER: Nanos = 400 * MILLI;
/// The pattern counts as accurate while the sender is behind it for no more than this share of the time.
const SLIP_DIVISOR: u64 = 10;

pub struct Driver {
    spec: Spec,
    keys: Signing,
    lifecycle: Lifecycle,
    clock: WallClock,
    style: LoadStyle,
    payload_len: u16,
    pattern: Box<dyn Stream + Send>,
    flight: Flight,
    /// When the preamble ended.
    test_began: Option<Moment>,
    budget_end: Moment,
    last_sent: Moment,
    /// The time that one packet costs at the server's rate limit, and up to when the packets sent have used it.
    packet_cost: Nanos,
    paid_until: Moment,
    evidence: Evidence,
}

impl Driver {
    pub fn new(now: Moment, spec: Spec, terms: &Terms, keys: Signing, journal: Arc<Journal>) -> Self {
        Self {
            evidence: Evidence { ident: keys.ident, ..Evidence::default() },
            spec,
            keys,
            lifecycle: Lifecycle::new(now, terms, journal),
            clock: terms.clock,
            style: terms.load_style(),
            payload_len: (spec.mtu - terms.ip_overhead) as u16,
            pattern: stream_for(spec),
            flight: Flight::default(),
            test_began: None,
            budget_end: now + terms.params.duration(),
            last_sent: now,
            packet_cost: (u64::from(spec.mtu) * 8 * SECOND / terms.ceiling.0.max(1)).max(1),
            paid_until: now,
        }
    }

    /// One packet alone, for the path's round-trip time. Then pairs, for the bottleneck's speed.
    fn preamble(&self, now: Moment) -> Want {
        let sent = self.flight.sent;
        let (packets, headway) = self.spec.rhythm();
        let due = self.last_sent + 2 * (headway / u64::from(packets)).min(100 * MILLI);
        match sent {
            0 if now < self.last_sent => Want::nothing_until(self.last_sent),
            0 => Want { packets: 1, again: now },
            _ if sent >= PREAMBLE || self.flight.ack.highest == 0 => Want::nothing_until(Moment::NEVER),
            _ if now < due => Want::nothing_until(due),
            _ => Want { packets: 2.min(PREAMBLE - sent), again: now },
        }
    }

    fn send(&mut self, now: Moment, outlet: &mut dyn Outlet) -> Moment {
        let in_test = self.test_began.is_some();
        let want = if in_test { self.pattern.want(now, &self.flight) } else { self.preamble(now) };
        let probe_at = self.last_sent + PROBE_AFTER;
        let packets = want.packets.max((now >= probe_at).into());
        if packets == 0 {
            return want.again.min(probe_at);
        }
        // The limit is on the mean rate: a full window may leave at once.
        let credit = u64::from(self.spec.window + PREAMBLE) * self.packet_cost + MILLI;
        self.paid_until = self.paid_until.max(now.before(credit));
        let allowed = (now.since(self.paid_until) / self.packet_cost).min(packets.into()) as u32;
        if allowed == 0 {
            return self.paid_until + self.packet_cost;
        }
        let sequence = self.flight.sent.wrapping_add(1);
        let sent = Stamp::new(self.clock.at(now));
        let load = Load { sequence, payload_len: self.payload_len, sent, ..Load::default() };
        let taken = outlet.send_loads(&LoadBurst::new(&load, allowed, self.style));
        self.flight.sent = self.flight.sent.saturating_add(taken);
        self.paid_until += u64::from(taken) * self.packet_cost;
        self.last_sent = now;
        if in_test {
            self.pattern.sent(now, taken.min(want.packets));
        }
        self.evidence.largest_window = self.evidence.largest_window.max(self.flight.in_flight());
        now
    }

    fn judge(&mut self, now: Moment) -> Option<Finding> {
        let flight = &self.flight;
        if flight.ack.transfer.host_drops > 0 {
            return Some(Finding::HostDrops);
        }
        if flight.ack.ecn_bleached {
            return Some(Finding::EcnUnavailable);
        }
        if self.test_began.is_none() {
            self.test_began = (flight.ack.highest >= PREAMBLE).then_some(now);
            // Allow for the packet's own time on a bottleneck that is only as fast as the target.
            let too_far =
                self.test_began.is_some() && flight.rtt_min > self.spec.rtt + self.spec.packet_interval();
            return too_far.then_some(Finding::PathRttAboveTarget);
        }
        let finding = self.pattern.judge(now, flight)?;
        Some(self.unless_inaccurate(now, finding))
    }

    fn unless_inaccurate(&self, now: Moment, finding: Finding) -> Finding {
        let elapsed = self.test_began.map_or(0, |began| now.since(began));
        if self.pattern.slipped() > elapsed / SLIP_DIVISOR { Finding::PatternInaccurate } else { finding }
    }

    fn finish(&mut self, now: Moment, finding: Finding) {
        if self.evidence.finding != 0 {
            return;
        }
        self.evidence = Evidence {
            finding: finding as u8,
            transfer: self.flight.ack.transfer,
            sent: self.flight.sent.saturating_sub(PREAMBLE),
            elapsed: self.test_began.map_or(0, |began| now.since(began)),
            slipped: self.pattern.slipped(),
            rtt_min: self.flight.rtt_min,
            bottleneck_gap: self.flight.ack.bottleneck_gap,
            figures: self.pattern.figures(),
            ..self.evidence
        };
        self.lifecycle.journal.record_evidence(self.evidence);
    }
}

impl Session for Driver {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject> {
        let ack = Ack::open(datagram.payload, &self.keys.theirs)?;
        let now = datagram.arrived;
        if ack.ident != self.keys.ident
            || ack.number <= self.flight.ack.number
            || ack.highest > self.flight.sent
        {
            return Err(Reject::Replay);
        }
        self.lifecycle.heard(now);
        let rtt = now.since(self.clock.moment_of(Stamp(ack.echo).time())).saturating_sub(ack.held.into());
        self.flight.acknowledge(ack, rtt);
        self.evidence.rtt_max = self.evidence.rtt_max.max(self.flight.rtt);
        if ack.stop {
            self.lifecycle.peer_stopped(now);
        } else if let Some(finding) = self.judge(now) {
            self.finish(now, finding);
            self.lifecycle.stop(now, Ending::Completed);
        }
        Ok(Wake::Now)
    }

    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment> {
        let now = now.time;
        if now >= self.budget_end {
            self.finish(now, self.unless_inaccurate(now, self.pattern.unfinished()));
            self.lifecycle.stop(now, Ending::Completed);
        }
        let step = self.lifecycle.step(now);
        let next =
            if step == Step::Run { self.send(now, outlet).min(self.budget_end) } else { Moment::NEVER };
        if matches!(step, Step::SignalStop | Step::End { .. }) {
            self.finish(now, Finding::Interrupted);
        }
        if matches!(step, Step::SignalStop | Step::End { confirm: true, .. }) {
            outlet.send(&self.evidence.seal(&self.keys.ours));
        }
        if let Step::End { ending, .. } = step {
            self.lifecycle.conclude(now, ending);
            return None;
        }
        Some(next.min(self.lifecycle.deadline(now)))
    }
}
