//! Recognizes the rest of a burst by its first frame, which is far cheaper than parsing each.

use super::parser::UdpFrame;
use super::template::HEAD_LEN;
use super::{ETHERNET_LEN, IPV4_LEN, IPV6_LEN, UDP_LEN, VLAN_LEN};
use crate::wire::checksum;
use crate::wire::dialect::Dialect;
use crate::wire::load::{HEADER_LEN, Load, SEQUENCE_AT};

const EARLIEST_PAYLOAD: usize = ETHERNET_LEN + IPV4_LEN + UDP_LEN;
const LATEST_PAYLOAD: usize = ETHERNET_LEN + VLAN_LEN + IPV6_LEN + UDP_LEN;
const CHECKSUM_LEN: usize = 2;
const SEQUENCE_LEN: usize = 4;

type Head = [u8; HEAD_LEN];

/// Ones for the bytes that a burst's frames share: all headers but the UDP checksum and the sequence number.
/// It is laid out for the longest headers, so shorter ones begin further in.
static SHARED: [u8; LATEST_PAYLOAD - EARLIEST_PAYLOAD + HEAD_LEN] = {
    let mut mask = [0; _];
    let mut at = 0;
    while at < LATEST_PAYLOAD + HEADER_LEN {
        let in_checksum = at.wrapping_sub(LATEST_PAYLOAD - CHECKSUM_LEN) < CHECKSUM_LEN;
        let in_sequence = at.wrapping_sub(LATEST_PAYLOAD + SEQUENCE_AT) < SEQUENCE_LEN;
        mask[at] = if in_checksum || in_sequence { 0 } else { u8::MAX };
        at += 1;
    }
    mask
};

/// A sound frame with a Load PDU.
pub struct Leader<'a> {
    head: &'a Head,
    shared: &'static Head,
    sequence: u32,
    payload_at: usize,
    end: usize,
    /// Of the shared bytes that the UDP checksum covers.
    shared_sum: u64,
}

#[inline(always)]
fn udp_checksum(head: &Head, payload_at: usize) -> u16 {
    u16::from_be_bytes([head[payload_at - CHECKSUM_LEN], head[payload_at - 1]])
}

impl<'a> Leader<'a> {
    /// `udp` is what `parse` found in `frame`. `None` for the very smallest frames too.
    #[inline(always)]
    pub fn new(frame: &'a [u8], udp: &UdpFrame<'a>) -> Option<Self> {
        let sequence = Load::decode(Dialect::V8, udp.payload.get(..HEADER_LEN)?).ok()?.sequence;
        let payload_at = udp.payload.as_ptr().addr() - frame.as_ptr().addr();
        let end = payload_at + udp.payload.len();
        let head: &Head = frame.get(..end)?.first_chunk()?;
        // These bounds change nothing, but let the compiler drop every index check.
        let payload_at = payload_at.clamp(EARLIEST_PAYLOAD, LATEST_PAYLOAD);
        let shared = SHARED[LATEST_PAYLOAD - payload_at..].first_chunk()?;
        let headers_sum = checksum::sum_header(&head[payload_at - UDP_LEN..][..UDP_LEN + HEADER_LEN]);
        // RFC 1624: adding a complement takes a value out of the sum.
        let shared_sum =
            udp.pseudo_sum + headers_sum + u64::from(!udp_checksum(head, payload_at)) + u64::from(!sequence);
        Some(Self { head, shared, sequence, payload_at, end, shared_sum })
    }

    /// Whether `frame` is sound too, and has the same headers but for a sequence number that is `distance` higher.
    /// `sum_filler` is as `checksum::sum`, and gets what follows the Load header.
    #[inline(always)]
    pub fn is_followed_by(&self, frame: &[u8], distance: u32, sum_filler: impl Fn(&[u8]) -> u64) -> bool {
        let Some(frame) = frame.get(..self.end) else { return false };
        let Some::<&Head>(head) = frame.first_chunk() else { return false };
        let sequence = self.sequence.wrapping_add(distance);
        let claimed = udp_checksum(head, self.payload_at);
        let own_sum = u64::from(claimed) + u64::from(sequence);
        self.shares_headers_with(head)
            && head[self.payload_at + SEQUENCE_AT..][..SEQUENCE_LEN] == sequence.to_be_bytes()
            && claimed != 0
            && checksum::holds(self.shared_sum + own_sum + sum_filler(&frame[self.payload_at + HEADER_LEN..]))
    }

    /// Without a branch, so that it compiles to a few vector instructions.
    #[inline(always)]
    fn shares_headers_with(&self, head: &Head) -> bool {
        let mut differences = 0;
        for (at, byte) in head.iter().enumerate() {
            differences |= (byte ^ self.head[at]) & self.shared[at];
        }
        differences == 0
    }
}
