//! Takes out of the steps what they count as loss though it says nothing of the path's rate.

use super::loss;
use super::steps::{Step, quantile};
use crate::result::measurement::Interval;
use crate::session::tally::Tally;
use crate::units::Nanos;

/// A packet that is overtaken at the end of a trial interval counts as lost there, but not in its
/// sub-interval. Takes such losses out, and says whether they were most.
pub fn lateness(steps: &mut [Step], intervals: &[Interval], after: Nanos) -> bool {
    let mut total = Tally::default();
    intervals.iter().filter(|each| each.since_start > after).for_each(|each| total.merge(&each.tally));
    let counted = loss::ratio_of(steps.iter().filter(|step| step.at > after));
    let mostly_late = total.reordered > total.lost && total.loss_ratio() < counted / 2.0;
    if mostly_late {
        let late = quantile(steps.iter().map(|step| step.lost / step.sent().max(1.0)), 0.9).unwrap_or(0.0);
        steps.iter_mut().for_each(|step| step.lost = (step.lost - late * step.sent()).max(0.0).floor());
    }
    mostly_late
}

/// Takes out the loss of the first steps that lost as much as a narrow hop does.
pub fn oversize(steps: &mut [Step]) {
    let is_heavy = |step: &Step| step.lost >= 0.3 * step.sent();
    let oversize = steps.iter_mut().skip_while(|step| !is_heavy(step)).take_while(|step| is_heavy(step));
    oversize.for_each(|step| step.lost = 0.0);
}
