//! The Load PDU (draft -07 section 7.1). Every test packet passes here, so its header is handled as
//! four 64-bit words.

use super::dialect::Dialect;
use super::{Reject, checksum};
use crate::units::{SECOND, WallTime};

const ID: u64 = 0xBEEF;

/// The header of versions 8 and 9 is four bytes shorter, which then count as payload.
pub const HEADER_LEN: usize = 32;
const SHORT_HEADER_LEN: usize = 28;
pub const SEQUENCE_AT: usize = 4;
pub const CHECKSUM_AT: usize = 30;

/// The values of `testAction` in Load and Status PDUs.
pub mod action {
    pub const TEST: u8 = 0;
    /// A 1 means the same, and is accepted.
    pub const STOP: u8 = 2;
}

/// In a connection with detailed reports, `status_errors` holds two flags above its count.
pub mod echo {
    pub const COUNT: u16 = 0x3FFF;
    /// The sender has made its packets smaller, to fit the path.
    pub const NARROWED: u16 = 0x4000;
    /// The response delay includes an estimate of the wait in the sender's port, which may be too high.
    pub const WAIT_ESTIMATED: u16 = 0x8000;
}

/// A send time as the wire has it: seconds, then nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(pub u64);

impl Stamp {
    pub fn new(time: WallTime) -> Self {
        Self(((time.0 / SECOND) << 32) | (time.0 % SECOND))
    }

    pub fn time(self) -> WallTime {
        WallTime((self.0 >> 32) * SECOND + (self.0 & 0xFFFF_FFFF))
    }
}

/// The `rxStopped` byte. Only our own ends use more than its lowest bit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Signals(pub u8);

impl Signals {
    pub const RX_STOPPED: u8 = 0x01;
    /// The sender's host is not keeping up with the rate that it was given.
    pub const SENDER_SHORT: u8 = 0x02;
    /// The server holds the rate at a limit of its own.
    pub const AT_CEILING: u8 = 0x04;
    /// Packets stand in a queue at the sender's own port.
    pub const PORT_FULL: u8 = 0x08;
    /// The sender's own device drops packets after taking them.
    pub const PORT_DROPS: u8 = 0x10;

    pub fn has(self, signal: u8) -> bool {
        self.0 & signal != 0
    }

    pub fn with(self, signal: u8, set: bool) -> Self {
        Self(if set { self.0 | signal } else { self.0 & !signal })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub action: u8,
    pub signals: Signals,
    pub sequence: u32,
    pub payload_len: u16,
    pub status_errors: u16,
    /// The send time of the last Status PDU that the sender received.
    pub status_sent: Stamp,
    pub sent: Stamp,
    pub response_delay: u16,
}

impl Load {
    #[inline(always)]
    pub fn decode(dialect: Dialect, payload: &[u8]) -> Result<Self, Reject> {
        let header: &[u8; SHORT_HEADER_LEN] = payload.first_chunk().ok_or(Reject::Malformed)?;
        let word = |at: usize| u64::from_be_bytes(std::array::from_fn(|i| header[at + i]));
        let first = word(0);
        let action = (first >> 40) as u8;
        if first >> 48 != ID || action > action::STOP {
            return Err(Reject::Malformed);
        }
        let mut response_delay = 0;
        if dialect.has_response_delay() {
            let header: &[u8; HEADER_LEN] = payload.first_chunk().ok_or(Reject::Malformed)?;
            response_delay = u16::from_be_bytes([header[28], header[29]]);
            if header[CHECKSUM_AT..] != [0, 0] && dialect.has_checksums() && checksum::of(header) != 0 {
                return Err(Reject::Checksum);
            }
        }
        Ok(Self {
            action,
            signals: Signals((first >> 32) as u8),
            sequence: first as u32,
            payload_len: u16::from_be_bytes([header[8], header[9]]),
            status_errors: u16::from_be_bytes([header[10], header[11]]),
            status_sent: Stamp(word(12)),
            sent: Stamp(word(20)),
            response_delay,
        })
    }

    /// Takes only a PDU without a header checksum. Without its response delay, which is left out, every dialect
    /// reads that alike.
    #[inline(always)]
    pub fn decode_unchecksummed(payload: &[u8]) -> Option<Self> {
        let header: &[u8; HEADER_LEN] = payload.first_chunk()?;
        (header[CHECKSUM_AT..] == [0, 0]).then(|| Self::decode(Dialect::V8, header).ok())?
    }

    /// The same for a PDU of a running test with no signal.
    #[inline(always)]
    pub fn decode_plain(payload: &[u8]) -> Option<Self> {
        let header: &[u8; HEADER_LEN] = payload.first_chunk()?;
        (header[..SEQUENCE_AT] == ((ID as u32) << 16).to_be_bytes())
            .then(|| Self::decode_unchecksummed(header))?
    }

    #[inline]
    fn words(&self) -> [u64; 4] {
        let action = u64::from(self.action);
        let signals = u64::from(self.signals.0);
        [
            ID << 48 | action << 40 | signals << 32 | u64::from(self.sequence),
            u64::from(self.payload_len) << 48
                | u64::from(self.status_errors) << 32
                | self.status_sent.0 >> 32,
            self.status_sent.0 << 32 | self.sent.0 >> 32,
            self.sent.0 << 32 | u64::from(self.response_delay) << 16,
        ]
    }
}

/// Turns a header into that of the next PDU of its burst.
pub fn step_sequence(header: &mut [u8; HEADER_LEN]) {
    let sequence = &mut header.as_chunks_mut::<4>().0[SEQUENCE_AT / 4];
    *sequence = u32::from_be_bytes(*sequence).wrapping_add(1).to_be_bytes();
}

/// The length of each Load PDU in a datagram that a virtual device merged from several.
#[inline]
pub fn merged_segment_len(payload: &[u8]) -> Option<usize> {
    let header: &[u8; 10] = payload.first_chunk()?;
    let declared = usize::from(u16::from_be_bytes([header[8], header[9]]));
    let id = (ID as u16).to_be_bytes();
    let merged =
        declared >= SHORT_HEADER_LEN && payload.get(declared..)?.starts_with(&id) && header.starts_with(&id);
    merged.then_some(declared)
}

/// How a connection fills its Load PDUs.
#[derive(Clone, Copy, Debug, Default)]
pub struct LoadStyle {
    pub header_checksum: bool,
    pub random_payload: bool,
}

/// Load PDUs that differ only in their consecutive sequence numbers.
#[derive(Clone, Copy, Debug)]
pub struct LoadBurst {
    words: [u64; 4],
    pub count: u32,
    pub style: LoadStyle,
}

impl LoadBurst {
    #[inline]
    pub fn new(first: &Load, count: u32, style: LoadStyle) -> Self {
        Self { words: first.words(), count, style }
    }

    /// Never shorter than the header.
    #[inline]
    pub fn payload_len(&self) -> usize {
        ((self.words[1] >> 48) as usize).max(HEADER_LEN)
    }

    #[inline]
    pub fn first_sequence(&self) -> u32 {
        self.words[0] as u32
    }

    /// The header of the burst's `index`th PDU, as the values of four big-endian words.
    #[inline]
    pub fn header_words(&self, index: u32) -> [u64; 4] {
        let mut words = self.words;
        words[0] = (words[0] & !0xFFFF_FFFF) | u64::from(self.first_sequence().wrapping_add(index));
        if self.style.header_checksum {
            words[3] |= u64::from(checksum::finish_nonzero(checksum::sum_words(&words)));
        }
        words
    }

    pub fn header(&self, index: u32) -> [u8; HEADER_LEN] {
        let words = self.header_words(index).map(u64::to_be_bytes);
        std::array::from_fn(|at| words[at / 8][at % 8])
    }
}
