//! Runs tests over paths that are drawn from seeds, and holds each result against the truth.

mod case;
mod draw;
mod mbm;
mod score;
mod truth;

pub use self::case::{Case, Obstacle, Peer, Work};
pub use self::score::{Fault, Score, Table};

/// One seed in this many runs an RFC 8337 test.
const MBM_EVERY: u64 = 16;

pub fn score(seed: u64) -> Score {
    if seed.is_multiple_of(MBM_EVERY) { mbm::score(seed) } else { truth::score(&Case::draw(seed)) }
}

pub fn score_rough(seed: u64) -> Score {
    truth::score(&Case::draw(seed).roughened())
}
