//! What can limit a result, and which of those the evidence shows.

use super::bottleneck::{Fill, Shape};
use super::evidence::{Evidence, HostFault};
use super::trend::Trend;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Limit {
    Path,
    Host,
    Policy,
    NotReached,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Cause {
    Queue,
    Policer,
    RandomLoss,
    CeMarks,
    Mtu,
    Sender,
    SenderPort,
    Receiver,
    RateLimit,
    FixedRate,
    Ramp,
    Unsteady,
    ReturnPath,
    Jitter,
    Reordering,
    Undetermined,
}

/// The first row that fits wins, so each row may assume that those above do not.
pub fn decide(evidence: &Evidence) -> (Limit, Cause) {
    use {Cause as C, Evidence as E, Limit as L};
    let shape = evidence.bottleneck.map(|found| match found.shape {
        Shape::Queue => C::Queue,
        Shape::Policer if !evidence.is_partial => C::Policer,
        _ => C::Undetermined,
    });
    let random_loss = if evidence.is_partial { C::Undetermined } else { C::RandomLoss };
    match (evidence, shape) {
        (E { host_fault: Some(HostFault::SenderPort), .. }, _) => (L::Host, C::SenderPort),
        (E { host_fault: Some(HostFault::SenderShort), .. }, _) => (L::Host, C::Sender),
        (E { host_fault: Some(HostFault::ReceiverDrops(_)), .. }, _) => (L::Host, C::Receiver),
        (E { blocked_size: Some(_), .. }, None | Some(C::Policer | C::Undetermined)) => (L::Path, C::Mtu),
        (E { fill: Fill::Full, .. }, Some(shape)) => (L::Path, shape),

        (E { at_ceiling: true, max_holds_ramp: true, fixed_rate: None, .. }, None) => {
            (L::NotReached, C::Ramp)
        }
        (E { at_ceiling: true, .. }, None) => (L::Policy, C::RateLimit),
        (E { fixed_rate: Some(_), .. }, Some(_)) => (L::Path, C::Undetermined),
        (
            E {
                fixed_rate: Some(_), has_loss: true, loss_is_random: true, fixed_rate_missing: false, ..
            },
            _,
        ) => (L::Path, random_loss),
        (E { fixed_rate: Some(_), has_loss: true, .. }, _) => (L::Path, C::Undetermined),
        (E { fixed_rate_missing: true, .. }, _) => (L::NotReached, C::Undetermined),
        (E { fixed_rate: Some(_), .. }, _) => (L::NotReached, C::FixedRate),

        (E { fill: Fill::Perhaps, .. }, _) => (L::Path, C::Undetermined),
        (E { filled_late: true, .. }, _) => (L::NotReached, C::Ramp),
        (E { held_by_way_back: Some(_), .. }, _) => (L::NotReached, C::ReturnPath),
        (E { held_by_marks: Some(_), .. }, _) => (L::Path, C::CeMarks),
        (E { is_partial: true, .. }, Some(_)) => (L::Path, C::Undetermined),
        (_, Some(_)) => (L::NotReached, C::Unsteady),
        (E { held_by_loss: true, loss_was_lateness: true, .. }, _) => (L::NotReached, C::Reordering),
        (E { held_by_loss: true, loss_is_random: true, is_pinned: false, .. }, _) => (L::Path, random_loss),
        (E { held_by_loss: true, .. }, _) => (L::Path, C::Undetermined),
        (E { held_by_jitter: Some(_), .. }, _) => (L::NotReached, C::Jitter),
        (E { trend: Trend::Climbing, .. }, _) => (L::NotReached, C::Ramp),
        (E { levelled_unexplained: true, max_holds_ramp: false, .. }, _) => (L::Policy, C::RateLimit),
        _ => (L::NotReached, C::Undetermined),
    }
}
