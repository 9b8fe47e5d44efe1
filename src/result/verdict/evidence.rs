//! The facts that a verdict rests on. Each is gathered on its own, and none is a conclusion.

use super::bottleneck::{self, Bottleneck};
use super::loss::{self, Rhythm};
use super::steps::{self, Step, later_half, mean, median, share};
use crate::result::analysis::Analysis;
use crate::result::measurement::{Interval, Measurement};
use crate::session::params::{Algorithm, TestParams};
use crate::units::{Rate, ratio};

/// A fixed rate that loses no more was carried, as in a verification.
const NEGLIGIBLE_LOSS: f64 = 0.001;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum HostFault {
    SenderPort,
    SenderShort,
    /// This share of the packets.
    ReceiverDrops(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    Climbing,
    Level,
    Erratic,
}

#[derive(Clone, Debug)]
pub struct Evidence {
    pub max: Rate,
    pub fixed_rate: Option<Rate>,
    pub host_fault: Option<HostFault>,
    pub bottleneck: Option<Bottleneck>,
    /// The bottleneck was full for a whole sub-interval, or the maximum is as high as if it had been.
    pub max_fills_it: bool,
    /// It first filled too late for a whole sub-interval to follow.
    pub filled_late: bool,
    pub at_ceiling: bool,
    /// The peer would have told of a limit, or of its own failings.
    pub peer_tells: bool,
    /// Flows that this end does not see shared the path.
    pub is_partial: bool,
    pub loss: f64,
    pub has_loss: bool,
    pub loss_is_random: bool,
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
        Interval { port_full: true, .. } => {
            (hampered.tally.loss_ratio() < 0.02 || !path_stayed_full).then_some(HostFault::SenderPort)
        }
        Interval { sender_short: true, .. } => (!path_stayed_full).then_some(HostFault::SenderShort),
        _ => Some(HostFault::ReceiverDrops(dropped)),
    }
}

fn trend(intervals: &[Interval], steps: &[Step]) -> Trend {
    let offered = |each: &Interval| each.rate.as_mbps() / (1.0 - each.tally.loss_ratio()).max(0.01);
    let span = (steps.len() / 3).min(20);
    let mut spans =
        steps.rchunks(span.max(1)).map(|span| mean(span.iter().map(Step::offered)).unwrap_or(0.0));
    let (last, before) = match intervals {
        [.., _, before, last] if last.since_start - before.since_start >= crate::units::SECOND / 2 => {
            (offered(last), offered(before))
        }
        _ => (spans.next().unwrap_or(0.0), spans.next().unwrap_or(0.0)),
    };
    let best = intervals.iter().map(|each| each.rate.as_mbps()).fold(0.0, f64::max);
    if last > 1.015 * before && last >= 0.99 * best {
        Trend::Climbing
    } else if last >= 0.985 * before && last >= 0.98 * best {
        Trend::Level
    } else {
        Trend::Erratic
    }
}

/// The usual size of `delay`, if it was often enough to keep a standard search from speeding up.
fn holding_delay(late: &[Step], params: &TestParams, delay: fn(&Step) -> f64) -> Option<f64> {
    let holds = |step: &Step| delay(step) >= 0.9 * f64::from(params.low_thresh_ms);
    let heeded = params.algorithm != Algorithm::Fast && !params.one_way_delay;
    median(late.iter().filter(|step| holds(step)).map(delay)).filter(|_| heeded && share(late, holds) >= 0.4)
}

impl Evidence {
    /// `None` when nothing was measured.
    pub fn gather(measurement: &Measurement, analysis: &Analysis) -> Option<Self> {
        let whole = analysis.whole.as_ref()?;
        let max = &whole.max;
        let params = measurement.params();
        let steps = steps::of(measurement, whole.last.since_start);
        let late = later_half(&steps);
        let max_began = max.since_start - params.sub_interval();
        let bottleneck = bottleneck::find(&steps, max.rate.as_mbps(), max_began..max.since_start);
        let last_began = whole.last.since_start - params.sub_interval();
        let rhythm = loss::rhythm(&steps);
        let is_heavy = |step: &Step| step.lost >= 3.0 && step.lost > 0.05 * step.sent();
        let marks: f64 = late.iter().map(|step| step.ce_marks).sum();
        let arrived: f64 = late.iter().map(|step| step.datagrams).sum();
        let halved =
            steps.iter().filter(|step| step.datagrams == 0.0 || step.lost >= 0.45 * step.sent()).count();
        Some(Self {
            max: max.rate,
            fixed_rate: measurement.fixed_rate(),
            host_fault: host_fault(&analysis.intervals, max, bottleneck.as_ref()),
            max_fills_it: bottleneck.is_some_and(|found| {
                found.queued_at_max >= 1.0 || max.rate.as_mbps() >= 0.988 * found.rate_at_max
            }),
            filled_late: bottleneck
                .is_some_and(|found| found.first_full > last_began.saturating_sub(params.sub_interval() / 2)),
            bottleneck,
            at_ceiling: max.at_ceiling,
            peer_tells: measurement.flows().iter().all(|flow| flow.extensions),
            is_partial: measurement.is_partial,
            loss: whole.total.loss_ratio(),
            has_loss: whole.total.loss_ratio() > NEGLIGIBLE_LOSS,
            loss_is_random: rhythm == Rhythm::Random,
            held_by_marks: (share(late, |step| step.ce_marks > 0.0) >= 0.2).then(|| marks / arrived.max(1.0)),
            held_by_loss: mean(late.iter().map(|step| step.lossy)) >= Some(0.3)
                || (params.algorithm == Algorithm::Fast && share(late, is_heavy) >= 0.1),
            held_by_way_back: holding_delay(late, params, |step| step.way_back),
            held_by_jitter: holding_delay(late, params, |step| step.round_trip),
            blocked_size: measurement.size_never_seen().filter(|_| !params.detailed && halved >= 3),
            trend: trend(&analysis.intervals, &steps),
        })
    }

    /// The rate that the path keeps up, where that is less than the maximum.
    pub fn sustained(&self) -> Option<Rate> {
        let lasting =
            self.bottleneck.filter(|found| found.is_lasting && !self.is_partial && self.host_fault.is_none());
        lasting.map(|found| Rate::from_mbps(found.final_rate)).filter(|&rate| rate < self.max.scaled(0.97))
    }
}
