//! Recognizes the rest of a burst by its first frame, which is far cheaper than parsing each.

use super::UDP_LEN;
use super::parser::UdpFrame;
use crate::wire::checksum;
use crate::wire::dialect::Dialect;
use crate::wire::load::{HEADER_LEN, Load, SEQUENCE_AT};

/// Two blocks, which may overlap, cover the headers before the UDP checksum.
const BLOCK: usize = 32;
const CHECKSUM_LEN: usize = 2;
const SEQUENCE_LEN: usize = 4;

/// What the frames of a burst have in common.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shared {
    first_headers: [u8; BLOCK],
    last_headers: [u8; BLOCK],
    before_sequence: [u8; SEQUENCE_AT],
    after_sequence: [u8; HEADER_LEN - SEQUENCE_AT - SEQUENCE_LEN],
}

struct Parts {
    shared: Shared,
    has_checksum: bool,
    sequence: u32,
}

impl Parts {
    #[inline(always)]
    fn of(frame: &[u8], udp_at: usize) -> Option<Self> {
        let around: &[u8; BLOCK + CHECKSUM_LEN + HEADER_LEN] =
            frame.get((udp_at + UDP_LEN).checked_sub(BLOCK + CHECKSUM_LEN)?..)?.first_chunk()?;
        let (last_headers, rest) = around.split_first_chunk()?;
        let (checksum, rest) = rest.split_first_chunk::<CHECKSUM_LEN>()?;
        let (before_sequence, rest) = rest.split_first_chunk()?;
        let (sequence, after_sequence) = rest.split_first_chunk()?;
        let shared = Shared {
            first_headers: *frame.first_chunk()?,
            last_headers: *last_headers,
            before_sequence: *before_sequence,
            after_sequence: *after_sequence.first_chunk()?,
        };
        Some(Self { shared, has_checksum: *checksum != [0, 0], sequence: u32::from_be_bytes(*sequence) })
    }
}

/// A sound frame with a Load PDU.
pub struct Leader {
    shared: Shared,
    sequence: u32,
    udp_at: usize,
    end: usize,
    pseudo_sum: u64,
}

impl Leader {
    /// `udp` is what `parse` found in `frame`.
    #[inline(always)]
    pub fn new(frame: &[u8], udp: &UdpFrame<'_>) -> Option<Self> {
        Load::decode(Dialect::V8, udp.payload.get(..HEADER_LEN)?).ok()?;
        let payload_at = udp.payload.as_ptr().addr() - frame.as_ptr().addr();
        let udp_at = payload_at - UDP_LEN;
        let Parts { shared, sequence, .. } = Parts::of(frame, udp_at)?;
        Some(Self {
            shared,
            sequence,
            udp_at,
            end: payload_at + udp.payload.len(),
            pseudo_sum: udp.pseudo_sum,
        })
    }

    /// Whether `frame` is sound too, and has the same headers but for a sequence number that is `distance` higher.
    /// `sum` is as for `parse`.
    #[inline(always)]
    pub fn is_followed_by(&self, frame: &[u8], distance: u32, sum: impl Fn(&[u8]) -> u64) -> bool {
        let Some(frame) = frame.get(..self.end) else { return false };
        Parts::of(frame, self.udp_at).is_some_and(|parts| {
            parts.shared == self.shared
                && parts.has_checksum
                && parts.sequence == self.sequence.wrapping_add(distance)
                && checksum::holds(self.pseudo_sum + sum(&frame[self.udp_at..]))
        })
    }
}
