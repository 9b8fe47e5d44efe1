//! Reads result logs back, and says how their tests are distributed.

mod connection;
pub mod distribution;
pub mod grouping;
mod joining;
mod log_file;
mod merging;
mod read_ahead;
pub mod sample;
mod study;
pub mod worsening;

pub use self::study::{Census, Question, Study};
