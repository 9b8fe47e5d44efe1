//! Finds out whether the path was ever full, at what rate, and how it showed that.

use super::loss;
use super::steps::{Step, later_half, mean, median, quantile};
use crate::units::{Nanos, SECOND};

/// Milliseconds by which every packet of a step must be later than any on the idle path.
const STANDING: f64 = 1.5;
/// An idle line may jitter by this many milliseconds, and a radio link by the second.
const USUAL_JITTER: f64 = 10.0;
const ROUGH_JITTER: f64 = 30.0;
const LEAST_STEPS: usize = 4;
/// Of a bottleneck's rate. It leaves room for that rate's own error within 2%.
const FILLED: f64 = 0.988;
/// The same where it was full for only a part of the sub-interval, so that its rate is less sure.
const FILLED_IN_PART: f64 = 0.993;
/// Where it was mostly full, a maximum this high may be all that it carries.
const NEARLY_FILLED: f64 = 0.975;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Queue,
    Policer,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct Bottleneck {
    pub shape: Shape,
    /// Mbps delivered while it was full: in the sub-interval of the maximum, and towards the end.
    pub rate_at_max: f64,
    pub final_rate: f64,
    /// It was full for long enough towards the end for `final_rate` to be trusted.
    pub is_lasting: bool,
    /// So few steps show it that a spell of loss could have made them.
    is_doubtful: bool,
    pub first_full: Nanos,
    /// The shares of the maximum's sub-interval for which it was full, and for which a queue stood.
    pub full_at_max: f64,
    pub queued_at_max: f64,
    /// Milliseconds of delay, and the loss ratio, while it was full.
    pub queue: f64,
    pub loss: f64,
}

/// Whether a maximum is as high as a bottleneck's rate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fill {
    Full,
    Perhaps,
    Short,
}

impl Bottleneck {
    /// Whether it, and not the server, bounded a maximum that ran at the server's limit. A policer below a
    /// steady offer loses packets all along.
    pub fn lies_below_ceiling(&self) -> bool {
        self.full_at_max > if self.shape == Shape::Queue { 0.0 } else { 0.25 }
    }

    pub fn fill(&self, max_mbps: f64) -> Fill {
        let surely = if self.full_at_max >= 0.9 { FILLED } else { FILLED_IN_PART };
        let perhaps = if self.full_at_max >= 0.7 { NEARLY_FILLED } else { FILLED };
        match max_mbps / self.rate_at_max {
            _ if self.is_doubtful => Fill::Perhaps,
            share if share >= surely => Fill::Full,
            share if share >= perhaps => Fill::Perhaps,
            _ => Fill::Short,
        }
    }
}

/// The longest delay in the first step with enough packets to show the jitter.
pub fn first_top(steps: &[Step]) -> Option<f64> {
    steps.iter().find(|step| step.datagrams >= 30.0).map(|step| step.most)
}

/// How far, in milliseconds, delay varies on this path without a queue.
fn jitter(steps: &[Step], top: f64, max_ends: Nanos) -> f64 {
    const LEAST_PACKETS: f64 = 30.0;
    let is_low = |step: &Step| step.offered() < 0.7 * top;
    let is_plain_queue = |step: &Step| step.least > USUAL_JITTER.max(2.0 * (step.most - step.least));
    let idle = steps.windows(3).filter(|three| {
        three.iter().all(|step| is_low(step) && !is_plain_queue(step)) && three[1].at < max_ends
    });
    let idle: Vec<&Step> = idle.map(|three| &three[1]).filter(|step| step.shows_jitter()).collect();
    let spreads = steps.iter().filter(|step| step.shows_jitter()).map(|step| step.most - step.least);
    let spread = quantile(spreads, 0.25).unwrap_or(USUAL_JITTER);
    if idle.iter().map(|step| step.datagrams).sum::<f64>() >= LEAST_PACKETS {
        quantile(idle.iter().map(|step| step.most), 0.75).unwrap_or(0.0).max(spread)
    } else {
        // A line that keeps order holds packets behind the latest one, so under load its jitter looks small.
        let tops = steps
            .iter()
            .filter(|step| step.shows_jitter() && step.datagrams >= LEAST_PACKETS)
            .map(|step| 1.25 * step.most);
        let bounds = [Some(6.0 * spread), first_top(steps), quantile(tops, 0.1)];
        spread.max(bounds.into_iter().flatten().fold(USUAL_JITTER.max(3.0 * spread), f64::min))
    }
}

/// The mean delivery of the steps that agree with most others. Neighbours cancel each other's rounding.
fn rate_of(steps: &[&Step], jitter: f64) -> Option<f64> {
    let middle = median(steps.iter().map(|step| step.delivered))?;
    // A step may hold three batches where most hold two.
    let noise =
        middle * (0.01 + jitter / 25.0).min(0.6) + 2.0 * median(steps.iter().map(|step| step.one_packet()))?;
    mean(steps.iter().map(|step| step.delivered).filter(|rate| (rate - middle).abs() <= noise))
}

/// Whether the delay rose with the loss, for a bottleneck at which no queue was seen to stand.
fn shape_by_contrast(steps: &[Step], full: &[&Step], rate: f64, jitter: f64) -> Shape {
    let loaded = median(full.iter().map(|step| step.mean)).unwrap_or(0.0);
    let has_room = |step: &&Step| {
        step.lost == 0.0 && step.datagrams >= 10.0 && (0.3 * rate..0.9 * rate).contains(&step.offered())
    };
    let with_room = || steps.iter().filter(has_room);
    let unloaded = quantile(with_room().map(|step| step.mean), 0.25).filter(|_| with_room().count() >= 2);
    // These may already hold some queue, so they can show a rise but not its absence.
    let before_full = steps.iter().take_while(|step| full.first().is_some_and(|first| step.at < first.at));
    let at_first = quantile(before_full.filter(|step| step.datagrams >= 10.0).map(|step| step.mean), 0.0);
    let rose_from = |base: Option<f64>, by: f64| base.is_some_and(|base| loaded - base > by);
    if median(full.iter().map(|step| step.least)) < Some(1.0)
        || unloaded.is_some_and(|unloaded| loaded - unloaded < 1.0 + jitter / 10.0)
    {
        Shape::Policer
    } else if rose_from(unloaded, 2.0 + jitter / 5.0)
        || rose_from(at_first.filter(|_| unloaded.is_none()), 2.0 + jitter / 2.0)
    {
        Shape::Queue
    } else {
        Shape::Unknown
    }
}

/// Whether the steps that follow a full bottleneck delivered more than its rate allows. Its bucket was empty.
fn is_outrun(afterwards: &[Step], rate: f64) -> bool {
    const SPARE_STEPS: f64 = 2.0;
    let mut excess = 0.0;
    afterwards.iter().any(|step| {
        excess += step.delivered - 1.05 * rate;
        excess > SPARE_STEPS * rate
    })
}

/// `top` is the maximum in Mbps, and `max` the time that its sub-interval covers.
pub fn find(steps: &[Step], top: f64, max: std::ops::Range<Nanos>) -> Option<Bottleneck> {
    let jitter = jitter(steps, top, max.end);
    let is_queued = |step: &Step| {
        step.datagrams > 0.0
            && step.least >= STANDING + if step.shows_jitter() { jitter } else { jitter.max(ROUGH_JITTER) }
    };
    let overloaded = loss::overloaded(steps);
    // A burst of loss is short and lowers the delivery. An overload lasts, or delivers as much as ever.
    let is_inside_overload =
        |at: usize| at > 0 && overloaded.get(at - 1..=at + 1).is_some_and(|three| three == [true; 3]);
    let sheds_excess =
        |at: usize| overloaded[at] && steps[at].delivered + steps[at].one_packet() >= 0.97 * top;
    let chosen = |holds: &dyn Fn(usize) -> bool| {
        Vec::from_iter((0..steps.len()).filter(|&at| holds(at)).map(|at| &steps[at]))
    };
    let solid = chosen(&|at| is_queued(&steps[at]) || is_inside_overload(at));
    let full = chosen(&|at| is_queued(&steps[at]) || is_inside_overload(at) || sheds_excess(at));
    let (first, last) = (full.first()?.at, full.last()?.at);
    let end = steps.last()?.at;
    let is_rare = 12 * full.len() < steps.iter().filter(|step| (first..=last).contains(&step.at)).count();
    // A peer that counts in whole milliseconds may round a delay up by one.
    let is_faint = full.len() < 2 * LEAST_STEPS
        && full.iter().all(|step| step.lost == 0.0 && step.least < STANDING + jitter + 1.0);
    if full.len() < LEAST_STEPS || (is_rare && solid.len() < LEAST_STEPS) || is_faint {
        return None;
    }

    let telling = if solid.len() >= LEAST_STEPS { &solid } else { &full };
    let late: Vec<&Step> = telling[telling.len() * 2 / 3..].to_vec();
    let final_rate = rate_of(if late.len() >= 2 * LEAST_STEPS { &late } else { telling }, jitter)?;
    let queued = chosen(&|at| is_queued(&steps[at]));
    let explains_max = last >= max.start || (queued.len() >= LEAST_STEPS && top <= 1.01 * final_rate);
    let afterwards = &steps[steps.partition_point(|step| step.at <= last)..];
    let was_passing = is_outrun(afterwards, final_rate)
        || (afterwards.len() >= 10
            && median(afterwards.iter().map(|step| step.delivered)) > Some(1.03 * final_rate));
    // Between two moments at which it is full, a bottleneck cannot deliver more than its rate.
    let between =
        steps.iter().filter(|step| late.first().is_some_and(|from| (from.at..=last).contains(&step.at)));
    let carried = mean(between.map(|step| step.delivered)).unwrap_or(0.0);
    if !explains_max || was_passing || carried > 1.1 * final_rate {
        return None;
    }
    let in_max = |steps: &[&'_ Step]| steps.iter().filter(|step| max.contains(&step.at)).count() as f64;
    let steps_in_max = steps.iter().filter(|step| max.contains(&step.at)).count().max(1) as f64;
    let near_max: Vec<&Step> = telling.iter().copied().filter(|step| max.contains(&step.at)).collect();
    let quoted = if in_max(&full) > 0.0 {
        full.iter().copied().filter(|step| max.contains(&step.at)).collect()
    } else {
        full.clone()
    };
    let at_max =
        rate_of(&near_max, jitter).filter(|&rate| near_max.len() >= LEAST_STEPS && rate > 1.1 * final_rate);
    Some(Bottleneck {
        shape: if 3 * queued.len() >= full.len() {
            Shape::Queue
        } else {
            shape_by_contrast(steps, &full, final_rate, jitter)
        },
        rate_at_max: at_max.unwrap_or(final_rate.max(carried)),
        final_rate: final_rate.max(carried),
        is_lasting: late.len() >= LEAST_STEPS
            && last - first >= SECOND
            && last >= later_half(steps).first().map_or(end, |step| step.at),
        is_doubtful: full.len() < 2 * LEAST_STEPS && (queued.len() < LEAST_STEPS || top > 1.03 * final_rate),
        first_full: first,
        full_at_max: in_max(&full) / steps_in_max,
        queued_at_max: in_max(&queued) / steps_in_max,
        queue: mean(quoted.iter().map(|step| step.mean)).unwrap_or(0.0),
        loss: loss::ratio_of(quoted.iter().copied()),
    })
}
