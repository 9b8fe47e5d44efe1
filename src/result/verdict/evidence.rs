//! The facts that a verdict rests on. Each is gathered on its own, and none is a conclusion.

use super::bottleneck::{self, Bottleneck, Fill, Shape};
use super::steps::{self, Step, later_half, mean, median, share};
use super::trend::{self, Trend};
use super::{discount, loss};
use crate::result::analysis::Analysis;
use crate::result::measurement::{Interval, Measurement};
use crate::session::params::{Algorithm, TestParams};
use crate::units::{Rate, ratio};
use crate::wire::envelope::Side;

/// A fixed rate that loses no more was carried, as in a verification.
const NEGLIGIBLE_LOSS: f64 = 0.001;
/// One packet a millisecond of a size that every path carries.
const LEAST_MTU_MBPS: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostFault {
    SenderPort,
    SenderShort,
    /// This share of the packets.
    ReceiverDrops(f64),
}

#[derive(Clone, Debug)]
pub struct Evidence {
    pub max: Rate,
    pub max_is_last: bool,
    pub fixed_rate: Option<Rate>,
    /// What arrived and what was lost add up to well below the fixed rate.
    pub fixed_rate_missing: bool,
    pub host_fault: Option<HostFault>,
    pub bottleneck: Option<Bottleneck>,
    pub fill: Fill,
    /// It first filled too late for a whole sub-interval to follow.
    pub filled_late: bool,
    pub at_ceiling: bool,
    /// The maximum's sub-interval ended well above its own mean.
    pub max_holds_ramp: bool,
    /// The rate levelled off where this end would not know of a limit, with no hint of the path's doing.
    pub levelled_unexplained: bool,
    /// Flows that this end does not see shared the path.
    pub is_partial: bool,
    pub loss: f64,
    pub has_loss: bool,
    pub loss_is_random: bool,
    pub loss_was_lateness: bool,
    /// Most of the later sub-intervals delivered one rate, which a search that random loss holds never does.
    pub is_pinned: bool,
    /// A host hampered one of them.
    pub host_interfered: bool,
    /// What held the search back through its later half: the share of packets that came marked, whether
    /// loss did, and the milliseconds that the way back or the way there added.
    pub held_by_marks: Option<f64>,
    pub held_by_loss: bool,
    pub held_by_way_back: Option<f64>,
    pub held_by_jitter: Option<f64>,
    /// The usual packet size, if none that large arrived while others did.
    pub blocked_size: Option<u32>,
    pub trend: Trend,
}

fn host_fault(intervals: &[Interval], max: &Interval, bottleneck: Option<&Bottleneck>) -> Option<HostFault> {
    let is_top = |each: &&Interval| each.rate >= max.rate.scaled(0.98);
    let later = &intervals[intervals.len() / 2..];
    let mostly = 2 * later.iter().filter(|each| each.host_limited()).count() > later.len();
    // A hiccup does not matter if another sub-interval was as fast without one.
    if !mostly && !intervals.iter().filter(is_top).all(Interval::host_limited) {
        return None;
    }
    let hampered = if max.host_limited() { max } else { later.iter().rfind(|each| each.host_limited())? };
    let dropped = ratio(hampered.tally.host_drops, hampered.tally.sent());
    let path_stayed_full = bottleneck.is_some_and(|found| {
        found.queued_at_max.max(found.full_at_max * f64::from(u8::from(found.queue < 2.0))) >= 0.95
    });
    match hampered {
        Interval { port_drops: true, .. } => Some(HostFault::SenderPort),
        // The queue is the port's own, unless something further on is slower still.
        Interval { port_full: true, tally, .. } => {
            // Round trips leave the port's wait out. Loss beside such a queue is the port's too: a queueing
            // discipline may drop what it has taken, and tell nobody.
            let queue_is_ours = !tally.rtt.is_empty() && 2 * tally.rtt.mean() < tally.delay.mean();
            (queue_is_ours || tally.loss_ratio() < 0.02 || !path_stayed_full).then_some(HostFault::SenderPort)
        }
        Interval { sender_short: true, .. } => (!path_stayed_full).then_some(HostFault::SenderShort),
        _ => Some(HostFault::ReceiverDrops(dropped)),
    }
}

/// The usual size of `delay`, if it was often enough to keep a standard search from speeding up.
fn holding_delay(late: &[Step], params: &TestParams, delay: fn(&Step) -> f64) -> Option<f64> {
    let holds = |step: &Step| delay(step) >= 0.9 * f64::from(params.low_thresh_ms);
    let heeded = params.algorithm != Algorithm::Fast && !params.one_way_delay;
    median(late.iter().filter(|step| holds(step)).map(delay)).filter(|_| heeded && share(late, holds) >= 0.4)
}

/// Only another program's server goes on sending packets that are too large.
fn blocked_size(measurement: &Measurement, steps: &[Step], max: &Interval) -> Option<u32> {
    let is_fixed = measurement.fixed_rate().is_some();
    let flows = measurement.flows().len() as f64;
    let is_halved = |step: &&Step| {
        step.lost >= f64::max(10.0, 0.45 * step.sent())
            && (is_fixed || step.delivered < 0.8 * max.rate.as_mbps())
    };
    let was_halved = later_half(steps).iter().filter(is_halved).count() >= 2;
    // Beside its full packets, a flow has one small one a millisecond.
    let is_sparse = max.packets_per_second <= 1500.0 * flows;
    let outgrew_small_packets = is_fixed || steps.iter().any(|step| step.delivered >= LEAST_MTU_MBPS * flows);
    measurement
        .size_never_seen()
        .filter(|_| !measurement.params().detailed && was_halved && is_sparse && outgrew_small_packets)
}

impl Evidence {
    /// `None` when nothing was measured.
    pub fn gather(measurement: &Measurement, analysis: &Analysis, side: Side) -> Option<Self> {
        let whole = analysis.whole.as_ref()?;
        let max = &whole.max;
        let params = measurement.params();
        let is_fixed = measurement.fixed_rate().is_some();
        let mut steps = steps::of(measurement, whole.last.since_start);
        // What was lost before the packets were made to fit says nothing of the rate.
        let narrowed = measurement.has_narrow_hop();
        let telling_after = if narrowed { whole.last.since_start / 2 } else { 0 };
        let loss_was_lateness = discount::lateness(&mut steps, &analysis.intervals, telling_after);
        if !loss_was_lateness {
            // A spell of real loss at the start must not make the later latecomers look lost.
            discount::lateness(&mut steps, &analysis.intervals, whole.last.since_start / 2);
        }
        if narrowed && !is_fixed {
            discount::oversize(&mut steps);
        }
        let late = later_half(&steps);
        let later = &analysis.intervals[analysis.intervals.len() / 2..];
        let max_began = max.since_start - params.sub_interval();
        let bottleneck = bottleneck::find(&steps, max.rate.as_mbps(), max_began..max.since_start)
            .filter(|found| found.shape == Shape::Queue || loss::could_be_policed(&steps, is_fixed))
            .filter(|found| !max.at_ceiling || found.lies_below_ceiling());
        let last_began = whole.last.since_start - params.sub_interval();
        let trend = trend::of(&analysis.intervals, &steps);
        let marks: f64 = late.iter().map(|step| step.ce_marks).sum();
        let arrived: f64 = late.iter().map(|step| step.datagrams).sum();
        let loss = if narrowed { loss::ratio_of(late.iter()) } else { whole.total.loss_ratio() };
        let late_loss = loss::ratio_of(late.iter());
        let loss_is_random =
            loss::is_random(&steps, is_fixed) && (!is_fixed || loss::varies_by_chance(&analysis.intervals));
        let harmless_loss = NEGLIGIBLE_LOSS * if loss_is_random { 10.0 } else { 3.0 };
        let knows_limits = side == Side::Server || measurement.flows().iter().all(|flow| flow.extensions);
        let delay_rose = bottleneck::first_top(&steps)
            .is_some_and(|top| steps::quantile(late.iter().map(|step| step.mean), 0.9) > Some(top + 0.5));
        Some(Self {
            max: max.rate,
            max_is_last: max.since_start == whole.last.since_start,
            fixed_rate: measurement.fixed_rate(),
            fixed_rate_missing: measurement
                .fixed_rate()
                .is_some_and(|rate| max.rate < rate.scaled(0.9 * (1.0 - loss))),
            host_fault: host_fault(&analysis.intervals, max, bottleneck.as_ref()),
            fill: bottleneck.map_or(Fill::Short, |found| found.fill(max.rate.as_mbps())),
            filled_late: bottleneck
                .is_some_and(|found| found.first_full > last_began.saturating_sub(params.sub_interval() / 2)),
            bottleneck,
            at_ceiling: max.at_ceiling,
            max_holds_ramp: trend::holds_ramp(&analysis.intervals, &steps, max_began..max.since_start),
            levelled_unexplained: trend == Trend::Level
                && !knows_limits
                && !delay_rose
                && late_loss <= harmless_loss,
            is_partial: measurement.is_partial,
            loss,
            has_loss: loss > NEGLIGIBLE_LOSS && !loss_was_lateness,
            loss_was_lateness,
            loss_is_random,
            is_pinned: trend::is_pinned(later),
            host_interfered: later.iter().any(Interval::host_limited),
            held_by_marks: (share(late, |step| step.ce_marks > 0.0) >= 0.2).then(|| marks / arrived.max(1.0)),
            // The fast search gives way to less loss than the threshold, and a client may not know that it runs.
            held_by_loss: mean(late.iter().map(|step| step.lossy)) >= Some(0.3)
                || (late_loss > 0.01 && trend == Trend::Erratic),
            held_by_way_back: holding_delay(late, params, |step| step.way_back),
            held_by_jitter: holding_delay(late, params, |step| step.round_trip),
            blocked_size: blocked_size(measurement, &steps, max).filter(|_| side == Side::Client),
            trend,
        })
    }

    /// The rate that the path keeps up, where that is less than the maximum.
    pub fn sustained(&self) -> Option<Rate> {
        let lasting = self.bottleneck.filter(|found| {
            // Only a bucket, which refills, can put the maximum after the rate that lasts.
            found.is_lasting
                && (!self.max_is_last || found.shape == Shape::Policer)
                && self.fill == Fill::Full
                && !self.is_partial
                && self.host_fault.is_none()
                && !self.host_interfered
                && self.blocked_size.is_none()
        });
        lasting.map(|found| Rate::from_mbps(found.final_rate)).filter(|&rate| rate < self.max.scaled(0.97))
    }
}
