//! Tells loss that follows the rate offered from loss that comes at any rate.

use super::steps::{Step, later_half, mean, median};

/// How evenly a steady load's losses are spread in time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rhythm {
    /// Far more evenly than by chance: a constant excess is being shed.
    Even,
    Random,
    Unknown,
}

pub fn ratio_of<'a>(steps: impl Iterator<Item = &'a Step>) -> f64 {
    let (lost, sent) = steps.fold((0.0, 0.0), |(lost, sent), step| (lost + step.lost, sent + step.sent()));
    lost / f64::max(sent, 1.0)
}

/// By the index of dispersion, which is 1 for independent losses.
pub fn rhythm(steps: &[Step]) -> Rhythm {
    const LOSSES_PER_GROUP: f64 = 4.0;
    const LEAST_GROUPS: usize = 8;
    let steps = later_half(steps);
    let steps =
        &steps[steps.iter().position(|step| step.lost > 0.0).map_or(steps.len(), |first| first + 1)..];
    let per_step = mean(steps.iter().map(|step| step.lost)).unwrap_or(0.0);
    let group = (LOSSES_PER_GROUP / per_step).ceil().clamp(1.0, 1000.0) as usize;
    let losses: Vec<f64> =
        steps.chunks_exact(group).map(|group| group.iter().map(|step| step.lost).sum()).collect();
    if losses.len() < LEAST_GROUPS {
        return Rhythm::Unknown;
    }
    // The middle size of the changes from group to group is blind to a trend and to a few bursts.
    let mut changes: Vec<f64> = losses.windows(2).map(|pair| (pair[1] - pair[0]).powi(2) / 2.0).collect();
    changes.sort_by(f64::total_cmp);
    let kept = &changes[..changes.len() - changes.len() / 10];
    let usual = median(losses.iter().copied()).unwrap_or(0.0) * (1.0 - ratio_of(steps.iter()));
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

/// The loss ratio that the path has without being overloaded, erring high. `None` if it was never offered
/// less than it delivers while losing.
fn background(steps: &[Step]) -> Option<f64> {
    const LEAST_PACKETS: f64 = 40.0;
    let while_losing = |steps: &[Step]| {
        let losing = || steps.iter().filter(|step| step.lost >= 2.0);
        let most = super::steps::quantile(losing().map(|step| step.lost), 0.75)?;
        median(losing().filter(|step| step.lost >= most / 2.0).map(|step| step.delivered))
            .filter(|_| losing().count() >= 3)
    };
    let level = while_losing(later_half(steps)).or(while_losing(steps))?;
    let first_loss = steps.iter().position(|step| step.lost > 0.0)?;
    let is_low = |step: &Step| step.offered() < 0.98 * level && step.datagrams > 0.0;
    let low =
        (1..steps.len()).filter(|&at| at < first_loss || (is_low(&steps[at]) && is_low(&steps[at - 1])));
    let mut low: Vec<&Step> = low.map(|at| &steps[at]).collect();
    // A burst of loss is no part of the background.
    for _ in 0..3 {
        let ratio = ratio_of(low.iter().copied());
        low.retain(|step| step.lost <= 3.0 * ratio * step.sent() + 4.0);
    }
    let lost: f64 = low.iter().map(|step| step.lost).sum();
    let sent: f64 = low.iter().map(|step| step.sent()).sum();
    (sent >= LEAST_PACKETS).then(|| (lost + lost.sqrt() + 1.0) / sent)
}

/// For each step, whether it lost more than the path does when it has room.
pub fn overloaded(steps: &[Step]) -> Vec<bool> {
    let is_even = rhythm(steps) == Rhythm::Even;
    let background = background(steps);
    let usual_late = median(later_half(steps).iter().map(|step| step.lost)).unwrap_or(0.0);
    Vec::from_iter(steps.iter().map(|step| {
        let expected = background.map(|ratio| ratio * step.sent());
        let beyond_chance =
            expected.is_some_and(|expected| step.lost > 1.5 * expected + 3.0 * expected.sqrt() + 1.0);
        beyond_chance || (is_even && step.lost > 0.0 && step.lost >= usual_late / 2.0)
    }))
}
