//! One phase of a test, over all of its flows.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::session::ending::Ending;
use crate::session::journal::Journal;
use crate::session::params::{Terms, TestParams};
use crate::session::rate_table::MtuOptions;
use crate::session::records::{Incidents, Minima, SubInterval};
use crate::session::tally::{Tally, coarse};
use crate::units::{MILLI, Moment, Nanos, Rate, WallClock, WallTime, ratio};

/// Which figures are known only to the millisecond.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Precision {
    pub coarse_delay: bool,
    pub coarse_round_trip: bool,
}

#[derive(Clone, Debug)]
pub struct FlowRecord {
    /// As the server granted them.
    pub params: TestParams,
    pub options: MtuOptions,
    /// The peer is a udpstx end too.
    pub extensions: bool,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub journal: Arc<Journal>,
    pub ip_overhead: u32,
    /// Its server's place among the order's hosts.
    pub host: usize,
    /// This end sent the load.
    pub sent_here: bool,
    clock: WallClock,
    began: Moment,
}

impl FlowRecord {
    pub fn new(
        terms: &Terms,
        local: SocketAddr,
        remote: SocketAddr,
        began: Moment,
        journal: Arc<Journal>,
    ) -> Self {
        let Terms { params, options, extensions, ip_overhead, clock, .. } = *terms;
        Self {
            params,
            options,
            extensions,
            local,
            remote,
            journal,
            ip_overhead,
            host: 0,
            sent_here: terms.sends_load(),
            clock,
            began,
        }
    }

    pub fn of_host(self, host: usize) -> Self {
        Self { host, ..self }
    }

    /// Standard PDUs carry delays, and the time that a sender took to answer, in whole milliseconds.
    pub fn precision(&self) -> Precision {
        let coarse_delay = self.sent_here && !self.params.detailed;
        Precision { coarse_delay, coarse_round_trip: coarse_delay || !self.extensions }
    }

    /// `None` while it runs.
    pub fn ending(&self) -> Option<Ending> {
        self.journal.conclusion().map(|conclusion| conclusion.ending)
    }

    /// One that we stopped ourselves has not.
    pub fn has_failed(&self) -> bool {
        !matches!(self.ending(), None | Some(Ending::Completed | Ending::StoppedHere))
    }
}

/// A sub-interval of the test's time line, summed over the flows that reported it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Interval {
    /// From 1.
    pub number: usize,
    pub ended: WallTime,
    /// From the start of the first sub-interval to the end of this one.
    pub since_start: Nanos,
    pub flows: usize,
    pub rate: Rate,
    pub packets_per_second: f64,
    pub tally: Tally,
    pub minima: Minima,
    /// The extremes over all flows, each from its own floor.
    pub round_trip_range: Option<(Nanos, Nanos)>,
    pub least_one_way: Option<i64>,
    pub precision: Precision,
    pub sender_short: bool,
    pub port_full: bool,
    pub port_drops: bool,
    /// Every flow was.
    pub at_ceiling: bool,
    pub impossible: bool,
    /// All traffic on the watched interface, at the Ethernet layer.
    pub interface_rate: Option<Rate>,
}

impl Interval {
    fn add(&mut self, flow: &FlowRecord, part: &SubInterval) {
        let least = |ours: Option<i64>, theirs: Option<i64>| ours.into_iter().chain(theirs).min();
        let precision = flow.precision();
        let mut part = *part;
        if precision.coarse_delay {
            part.tally.delay = part.tally.delay.coarse();
        }
        if precision.coarse_round_trip {
            part.tally.rtt = part.tally.rtt.coarse();
            part.minima.round_trip = part.minima.round_trip.map(coarse);
        }
        self.precision.coarse_delay |= precision.coarse_delay;
        self.precision.coarse_round_trip |= precision.coarse_round_trip;
        if let Some(floor) = part.minima.round_trip.filter(|_| !part.tally.rtt.is_empty()) {
            let (least, most) = self.round_trip_range.unwrap_or((Nanos::MAX, 0));
            self.round_trip_range =
                Some((least.min(floor + part.tally.rtt.min()), most.max(floor + part.tally.rtt.max())));
        }
        let one_way = part.minima.one_way.map(|floor| floor.saturating_add_unsigned(part.tally.delay.min()));
        self.least_one_way = least(self.least_one_way, one_way);
        self.at_ceiling = part.at_ceiling && (self.at_ceiling || self.flows == 0);
        self.ended = self.ended.max(flow.clock.at(part.ended));
        self.flows += 1;
        self.rate.0 += part.rate(flow.ip_overhead).0;
        self.packets_per_second += ratio(part.tally.datagrams, part.elapsed) * 1e9;
        self.tally.merge(&part.tally);
        self.minima.one_way = least(self.minima.one_way, part.minima.one_way);
        self.minima.round_trip = self.minima.round_trip.into_iter().chain(part.minima.round_trip).min();
        self.sender_short |= part.sender_short;
        self.port_full |= part.port_full;
        self.port_drops |= part.port_drops;
        self.impossible |= part.impossible;
    }

    /// The rate with `framing` more bytes on each packet.
    pub fn rate_with(&self, framing: u32) -> Rate {
        Rate(self.rate.0 + (self.packets_per_second * f64::from(framing * 8)) as u64)
    }

    /// The least and the greatest round-trip time.
    pub fn round_trips(&self) -> (Nanos, Nanos) {
        let floor = self.minima.round_trip.unwrap_or(0);
        self.round_trip_range.unwrap_or((floor, floor))
    }

    /// In IP bytes.
    pub fn mean_packet(&self) -> u32 {
        (self.rate.0 as f64 / 8.0 / self.packets_per_second.max(f64::MIN_POSITIVE)).round() as u32
    }

    const LEAST_QUEUE: Nanos = 2 * MILLI;

    /// A hint that the path may be full. The verdict asks for more.
    pub fn is_congested(&self) -> bool {
        self.tally.delay.mean() >= Self::LEAST_QUEUE
            || self.tally.loss_ratio() > 0.0005
            || self.tally.ce_marks > 0
    }

    /// Whether a host, not the path, lost or withheld a noticeable part of it.
    pub fn host_limited(&self) -> bool {
        self.sender_short
            || self.port_full
            || self.port_drops
            || ratio(self.tally.host_drops, self.tally.sent()) > 0.002
    }
}

#[derive(Clone, Debug)]
pub struct Measurement {
    /// Never empty.
    flows: Vec<FlowRecord>,
    /// What the flows call their test on the wire.
    pub ident: u16,
    /// The test has other flows, which ran beside these.
    pub is_partial: bool,
    /// By sub-interval.
    pub interface_rates: Vec<Option<Rate>>,
}

impl Measurement {
    pub fn new(flows: Vec<FlowRecord>) -> Option<Self> {
        (!flows.is_empty()).then_some(Self {
            flows,
            ident: 0,
            is_partial: false,
            interface_rates: Vec::new(),
        })
    }

    pub fn of_flow(flow: FlowRecord) -> Self {
        Self { flows: vec![flow], ident: 0, is_partial: false, interface_rates: Vec::new() }
    }

    pub fn flows(&self) -> &[FlowRecord] {
        &self.flows
    }

    pub fn first(&self) -> &FlowRecord {
        &self.flows[0]
    }

    pub fn params(&self) -> &TestParams {
        &self.first().params
    }

    /// The sum of the flows' rates, in a fixed-rate test.
    pub fn fixed_rate(&self) -> Option<Rate> {
        self.flows
            .iter()
            .map(|flow| flow.params.fixed_rate(flow.options).map(|rate| rate.0))
            .sum::<Option<u64>>()
            .map(Rate)
    }

    pub fn began(&self) -> WallTime {
        self.first().clock.at(self.first().began)
    }

    pub fn ended(&self) -> WallTime {
        let ends = self.flows.iter().filter_map(|flow| Some(flow.clock.at(flow.journal.conclusion()?.ended)));
        ends.max().unwrap_or(self.began())
    }

    /// `index` counts from 0. `None` if no flow has reported it.
    pub fn interval(&self, index: usize) -> Option<Interval> {
        let mut interval = Interval {
            number: index + 1,
            since_start: self.params().sub_interval() * (index as u64 + 1),
            interface_rate: self.interface_rates.get(index).copied().flatten(),
            ..Interval::default()
        };
        for flow in &self.flows {
            if let Some(part) = flow.journal.sub_interval(index) {
                interval.add(flow, part);
            }
        }
        (interval.flows > 0).then_some(interval)
    }

    pub fn intervals(&self) -> Vec<Interval> {
        (0..self.params().sub_interval_count()).filter_map(|index| self.interval(index)).collect()
    }

    /// The Sender Bit Rate of all flows together; empty where we received.
    pub fn sender_rates(&self) -> Vec<Rate> {
        let mut total = Vec::new();
        for rates in self.flows.iter().map(|flow| flow.journal.sender_rates()) {
            total.resize(total.len().max(rates.len()), Rate(0));
            total.iter_mut().zip(rates).for_each(|(sum, rate)| sum.0 += rate.0);
        }
        total
    }

    pub fn incidents(&self) -> Incidents {
        let mut sum = Incidents::default();
        for conclusion in self.flows.iter().filter_map(|flow| flow.journal.conclusion()) {
            sum.merge(&conclusion.incidents, self.params().tos >> 2);
        }
        sum
    }

    /// Whether packets were cut on most flows. A few may only have been crowded out by the rest.
    pub fn has_narrow_hop(&self) -> bool {
        let conclusions = || self.flows.iter().filter_map(|flow| flow.journal.conclusion());
        2 * conclusions().filter(|each| each.incidents.packet_limit.is_some()).count() > conclusions().count()
    }

    /// The usual packet size, if we received, the rate called for it, and only smaller packets arrived.
    pub fn size_never_seen(&self) -> Option<u32> {
        let incidents = self.incidents();
        let usual = self.first().options.usual_packet();
        let first = self.first();
        let called_for =
            first.params.fixed_rate(first.options).is_none_or(|rate| rate.bytes_in(MILLI) >= usual.into());
        (called_for
            && !first.sent_here
            && incidents.packet_limit.is_none()
            && incidents.largest_arrived < usual)
            .then_some(usual)
    }

    pub fn surviving_flows(&self) -> usize {
        self.flows.iter().filter(|flow| !flow.has_failed()).count()
    }
}
