//! What the measurements mean: sums over flows, maxima, verification and the verdict.

pub mod analysis;
mod circumstances;
pub mod measurement;
mod order;
mod outcome;
pub mod phases;
pub mod problem;
pub mod verdict;
pub mod verify;

pub use self::order::{Family, Host, Order};
pub use self::outcome::{Phase, PhaseKind, Report};
