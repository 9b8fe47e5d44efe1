//! Tells loss that follows the rate offered from loss that comes at any rate.

use super::steps::{Step, later_half, mean, median, quantile};
use crate::result::measurement::Interval;

/// How evenly a steady load's losses are spread in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Rhythm {
    /// Far more evenly than by chance: a constant excess is being shed.
    Even,
    Random,
    Unknown,
}

pub fn ratio_of<'a>(steps: impl Iterator<Item = &'a Step>) -> f64 {
    let (lost, sent) = steps.fold((0.0, 0.0), |(lost, sent), step| (lost + step.lost, sent + step.sent()));
    lost / f64::max(sent, 1.0)
}

/// Whether most of the loss lies in a few steps.
fn is_bursty(steps: &[Step]) -> bool {
    let heavy = || steps.iter().filter(|step| step.lost >= 3.0);
    let all: f64 = steps.iter().map(|step| step.lost).sum();
    5 * heavy().count() < steps.len() && 2.0 * heavy().map(|step| step.lost).sum::<f64>() > all
}

/// Whether the delivery stayed put while the loss came and went. Random loss takes the delivery with it.
fn delivery_ignores_loss(steps: &[Step]) -> bool {
    const LEAST_GROUPS: usize = 10;
    let variance = |values: &[f64]| {
        let middle = mean(values.iter().copied()).unwrap_or(0.0);
        mean(values.iter().map(|value| (value - middle).powi(2))).unwrap_or(0.0)
    };
    [1, 4].into_iter().any(|size| {
        let groups = || later_half(steps).chunks_exact(size);
        let delivered = Vec::from_iter(
            groups().map(|group| group.iter().map(|step| step.delivered).sum::<f64>().max(1e-3).ln()),
        );
        let survived = Vec::from_iter(groups().map(|group| (1.0 - ratio_of(group.iter())).max(1e-3).ln()));
        delivered.len() >= LEAST_GROUPS && variance(&delivered) < 0.3 * variance(&survived)
    })
}

/// By the index of dispersion, which is 1 for independent losses.
fn rhythm(steps: &[Step]) -> Rhythm {
    const LOSSES_PER_GROUP: f64 = 4.0;
    const LEAST_GROUPS: usize = 8;
    // A policer loses nothing until its bucket is empty, and a search begins with a ramp.
    let first_loss = steps.iter().position(|step| step.lost > 0.0).unwrap_or(steps.len());
    let is_bursty = is_bursty(&steps[first_loss..]);
    let steps = &steps[(first_loss + 1).max(steps.len() / 3).min(steps.len())..];
    let per_step = mean(steps.iter().map(|step| step.lost)).unwrap_or(0.0);
    let group = (LOSSES_PER_GROUP / per_step).ceil().clamp(1.0, 1000.0) as usize;
    let losses: Vec<f64> =
        steps.chunks_exact(group).map(|group| group.iter().map(|step| step.lost).sum()).collect();
    if losses.len() < LEAST_GROUPS {
        return if is_bursty { Rhythm::Random } else { Rhythm::Unknown };
    }
    let ratio = ratio_of(steps.iter());
    let surplus = |group: &[Step]| group.iter().map(|step| step.lost - ratio * step.sent()).sum::<f64>();
    let surpluses = Vec::from_iter(steps.chunks_exact(group).map(surplus));
    // Changes from group to group, less the largest, are blind to a trend and to a few bursts.
    let mut changes: Vec<f64> = surpluses.windows(2).map(|pair| (pair[1] - pair[0]).powi(2) / 2.0).collect();
    changes.sort_by(f64::total_cmp);
    let kept = &changes[..changes.len() - changes.len() / 10];
    let usual = median(losses.iter().copied()).unwrap_or(0.0) * (1.0 - ratio);
    // Without its top tenth, the mean square of a normal variable is 0.62 of its variance.
    let dispersion = mean(kept.iter().copied()).unwrap_or(0.0) / 0.62 / usual;
    let chance = (-8.0 / (losses.len() as f64).sqrt()).exp();
    match dispersion {
        _ if usual < 1.0 => Rhythm::Random,
        low if low < chance => Rhythm::Even,
        high if high > 0.6 => Rhythm::Random,
        _ => Rhythm::Unknown,
    }
}

/// What the path loses without being overloaded.
#[derive(Clone, Copy, Debug)]
struct Background {
    ratio: f64,
    /// It is unlikely to be higher.
    at_most: f64,
}

/// `None` if the path was never offered less than it delivers while losing.
fn background(steps: &[Step]) -> Option<Background> {
    const LEAST_PACKETS: f64 = 40.0;
    let while_losing = |steps: &[Step]| {
        let losing = || steps.iter().filter(|step| step.lost >= 2.0);
        let most = quantile(losing().map(|step| step.lost), 0.75)?;
        median(losing().filter(|step| step.lost >= most / 2.0).map(|step| step.delivered))
            .filter(|_| losing().count() >= 3)
    };
    let level = while_losing(later_half(steps)).or(while_losing(steps))?;
    // Three steps together are little moved by where their edges fall.
    let is_low = |at: usize| {
        let around = &steps[at - 1..(at + 2).min(steps.len())];
        steps[at].datagrams > 0.0
            && mean(around.iter().map(Step::offered)) < Some(0.96 * level)
            && steps[at].offered() < level
    };
    let mut low = Vec::from_iter((1..steps.len()).filter(|&at| is_low(at)).map(|at| &steps[at]));
    // A burst of loss is no part of the background.
    let usual = median(low.iter().map(|step| (step.lost + 0.7) / step.sent()))?;
    low.retain(|step| step.lost <= usual * step.sent() + 3.0 * (usual * step.sent()).sqrt());
    let lost: f64 = low.iter().map(|step| step.lost).sum();
    let sent: f64 = low.iter().map(|step| step.sent()).sum();
    (sent >= LEAST_PACKETS)
        .then(|| Background { ratio: lost / sent, at_most: (lost + 2.0 * lost.sqrt() + 2.0) / sent })
}

/// Whether the loss goes on through the test, and has not risen as it does when a bucket runs dry.
fn is_stationary(steps: &[Step]) -> bool {
    let fifths = steps.chunks(steps.len().div_ceil(5).max(1));
    let losses = Vec::from_iter(fifths.map(|fifth| fifth.iter().map(|step| step.lost).sum::<f64>()));
    let has_risen = matches!(losses[..], [first, .., last] if last > 2.0 * first + 4.0 * first.sqrt() + 5.0);
    losses.iter().filter(|&&lost| lost > 0.0).count() >= 3 && !has_risen
}

/// Whether the loss is shown to be none of the load's doing: it is as high at lower rates, or at a steady
/// rate it comes as chance has it.
pub fn is_random(steps: &[Step], is_steady: bool) -> bool {
    /// Beyond this, an overload that arrives in batches looks no different.
    const MOST_RANDOM: f64 = 0.15;
    match background(steps).filter(|_| !is_steady) {
        Some(background) => {
            let late = ratio_of(later_half(steps).iter());
            // Far more at low rates than later was a passing spell.
            (0.7 * late..=1.5 * late + 0.01).contains(&background.ratio) && late <= 1.1 * background.at_most
        }
        None => {
            is_steady
                && ratio_of(steps.iter()) < MOST_RANDOM
                && is_stationary(steps)
                && rhythm(steps) == Rhythm::Random
        }
    }
}

/// For each step, whether it lost more than the path does when it has room.
pub fn overloaded(steps: &[Step]) -> Vec<bool> {
    let background = background(steps).map(|background| background.at_most);
    let late = later_half(steps);
    let always_above_background = background.is_some_and(|ratio| {
        median(late.iter().map(|step| step.lost / step.sent().max(1.0))) > Some(1.5 * ratio)
            && late.len() >= 10
    });
    let sheds_excess =
        always_above_background || rhythm(steps) == Rhythm::Even || delivery_ignores_loss(steps);
    let usual_late = median(later_half(steps).iter().map(|step| step.lost)).unwrap_or(0.0);
    Vec::from_iter(steps.iter().map(|step| {
        let expected = background.map(|ratio| ratio * step.sent());
        let beyond_chance =
            expected.is_some_and(|expected| step.lost > 1.5 * expected + 3.0 * expected.sqrt() + 1.0);
        beyond_chance || (sheds_excess && step.lost > 0.0 && step.lost >= usual_late / 2.0)
    }))
}

/// Whether a fixed rate's sub-intervals differ as random loss would have them. A policer delivers more while its
/// bucket lasts, and then always the same. Steps do not show that where packets overtake each other.
pub fn varies_by_chance(intervals: &[Interval]) -> bool {
    let [first, rest @ ..] = intervals else { return true };
    let Some(usual) = mean(rest.iter().map(|each| each.rate.as_mbps())) else { return true };
    let lost = mean(rest.iter().map(|each| each.tally.loss_ratio())).unwrap_or(0.0);
    let arrived = mean(rest.iter().map(|each| each.tally.datagrams as f64)).unwrap_or(0.0);
    let deviation = |each: &Interval| (each.rate.as_mbps() / usual - 1.0) / (lost / arrived).sqrt();
    let dispersion = rest.iter().map(|each| deviation(each).powi(2)).sum::<f64>() / (rest.len() as f64 - 1.0);
    let is_too_even = rest.len() >= 4 && dispersion < 0.25;
    !is_too_even && deviation(first) < 3.0
}

/// A search that meets a policer overshoots it at least once. At a steady rate, a handful of losses show nothing.
pub fn could_be_policed(steps: &[Step], is_steady: bool) -> bool {
    const HANDFUL: f64 = 15.0;
    steps.iter().any(|step| step.lost >= f64::max(7.0, 0.01 * step.sent()))
        || (is_steady && steps.iter().map(|step| step.lost).sum::<f64>() > HANDFUL)
}
