//! When a data phase is due to end, and the ways in which it can.

use crate::units::{MILLI, Nanos};

/// The server stops this long after the test's duration, because receivers start their clock late.
pub const STOP_DELAY: Nanos = 500 * MILLI;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Ending {
    Completed,
    StoppedByPeer,
    StoppedHere,
    PeerSilent,
    /// The client sent far more than the rate that it was given.
    Overrun,
}
