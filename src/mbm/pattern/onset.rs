//! Tells the onset of a queue's losses from a random loss (RFC 8337 section 8.2).
//!
//! A scan does not slow down for marks, so those of a full queue go on and come thick. Random ones are as
//! rare after the first as before it.

/// How seldom random marks may come as thick, for the first to count as the queue's.
const CHANCE: f64 = 0.0005;
/// Packets that are given to that, however soon the first mark came.
const LEAST_PATIENCE: u32 = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Onset {
    Undecided,
    OfTheQueue,
    Random,
}

/// `before` packets came before the first mark. Of the `after` that followed it, `marks` had one too.
pub fn onset(before: u32, after: u32, marks: u32) -> Onset {
    let share_after = f64::from(after.max(marks)) / (f64::from(before) + f64::from(after.max(marks)) + 1.0);
    if marks >= 2 && share_after.powf(f64::from(marks)) < CHANCE {
        Onset::OfTheQueue
    } else if after > before.max(LEAST_PATIENCE) {
        Onset::Random
    } else {
        Onset::Undecided
    }
}
