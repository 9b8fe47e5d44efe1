//! The sending-rate structure: two periodic transmitters (draft -07 section 6.1).

use super::fields::Fields;

/// Intervals are in microseconds. Sizes are UDP payloads and assume IPv4.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SendingRate {
    pub interval1: u32,
    pub payload1: u32,
    pub burst1: u32,
    pub interval2: u32,
    pub payload2: u32,
    pub burst2: u32,
    /// One more datagram after each of the second transmitter's bursts.
    pub addon2: u32,
}

impl SendingRate {
    /// Marks a size as the top of a random range.
    pub const RANDOM: u32 = 1 << 31;

    pub(super) fn walk(&mut self, fields: &mut Fields<'_>) {
        let Self { interval1, payload1, burst1, interval2, payload2, burst2, addon2 } = self;
        for field in [interval1, payload1, burst1, interval2, payload2, burst2, addon2] {
            fields.u32(field);
        }
    }
}
