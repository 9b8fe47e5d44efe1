//! Recognizes the rest of a burst by its first frame, which is far cheaper than parsing each.

use super::parser::UdpFrame;
use super::{ETHERNET_LEN, IPV4_LEN, IPV6_LEN, UDP_LEN, VLAN_LEN};
use crate::wire::checksum;
use crate::wire::dialect::Dialect;
use crate::wire::load::{HEADER_LEN, Load, SEQUENCE_AT};

const EARLIEST_PAYLOAD: usize = ETHERNET_LEN + IPV4_LEN + UDP_LEN;
const LATEST_PAYLOAD: usize = ETHERNET_LEN + VLAN_LEN + IPV6_LEN + UDP_LEN;
/// Two blocks, which may overlap, cover the headers before the UDP checksum.
const BLOCK: usize = 32;
const CHECKSUM_LEN: usize = 2;
const AFTER_SEQUENCE: usize = SEQUENCE_AT + size_of::<u32>();

type Head = [u8; LATEST_PAYLOAD + HEADER_LEN];

/// A sound frame with a Load PDU.
pub struct Leader<'a> {
    head: &'a Head,
    sequence: u32,
    payload_at: usize,
    end: usize,
    pseudo_sum: u64,
}

impl<'a> Leader<'a> {
    /// `udp` is what `parse` found in `frame`. `None` for the very smallest frames too.
    #[inline(always)]
    pub fn new(frame: &'a [u8], udp: &UdpFrame<'a>) -> Option<Self> {
        let sequence = Load::decode(Dialect::V8, udp.payload.get(..HEADER_LEN)?).ok()?.sequence;
        let payload_at = udp.payload.as_ptr().addr() - frame.as_ptr().addr();
        let end = payload_at + udp.payload.len();
        let head = frame.get(..end)?.first_chunk()?;
        // These bounds change nothing, but let the compiler drop every index check.
        let payload_at = payload_at.clamp(EARLIEST_PAYLOAD, LATEST_PAYLOAD);
        Some(Self { head, sequence, payload_at, end, pseudo_sum: udp.pseudo_sum })
    }

    /// Whether `frame` is sound too, and has the same headers but for a sequence number that is `distance` higher.
    /// `sum` is as for `parse`.
    #[inline(always)]
    pub fn is_followed_by(&self, frame: &[u8], distance: u32, sum: impl Fn(&[u8]) -> u64) -> bool {
        let Some(frame) = frame.get(..self.end) else { return false };
        let Some::<&Head>(head) = frame.first_chunk() else { return false };
        let payload_at = self.payload_at;
        let checksum_at = payload_at - CHECKSUM_LEN;
        self.shares::<BLOCK>(head, 0)
            && self.shares::<BLOCK>(head, checksum_at - BLOCK)
            && head[checksum_at..][..CHECKSUM_LEN] != [0, 0]
            && self.shares::<SEQUENCE_AT>(head, payload_at)
            && head[payload_at + SEQUENCE_AT..][..size_of::<u32>()]
                == self.sequence.wrapping_add(distance).to_be_bytes()
            && self.shares::<{ HEADER_LEN - AFTER_SEQUENCE }>(head, payload_at + AFTER_SEQUENCE)
            && checksum::holds(self.pseudo_sum + sum(&frame[payload_at - UDP_LEN..]))
    }

    #[inline(always)]
    fn shares<const LEN: usize>(&self, head: &Head, at: usize) -> bool {
        head[at..][..LEN] == self.head[at..][..LEN]
    }
}
