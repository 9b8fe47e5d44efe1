//! The Status PDU (draft -07 section 7.2). Delays are whole milliseconds, or in a detailed report microseconds.

use super::dialect::{Dialect, Kind};
use super::fields::{Fields, Pdu};
use super::load::{Signals, Stamp};
use super::sending_rate::SendingRate;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SequenceErrors {
    pub lost: u32,
    pub reordered: u32,
    pub duplicated: u32,
}

impl SequenceErrors {
    fn walk(&mut self, fields: &mut Fields<'_>) {
        fields.u32(&mut self.lost);
        fields.u32(&mut self.reordered);
        fields.u32(&mut self.duplicated);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DelayVariation {
    pub min: Option<u32>,
    pub max: u32,
    pub sum: u32,
    pub count: u32,
}

impl DelayVariation {
    fn walk(&mut self, fields: &mut Fields<'_>) {
        fields.optional(&mut self.min);
        fields.u32(&mut self.max);
        fields.u32(&mut self.sum);
        fields.u32(&mut self.count);
    }
}

/// The last sub-interval that the receiver completed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SavedSubInterval {
    pub datagrams: u32,
    /// UDP payload bytes.
    pub bytes: u64,
    pub elapsed_us: u32,
    pub errors: SequenceErrors,
    pub delay: DelayVariation,
    pub rtt_variation_min: Option<u32>,
    pub rtt_variation_max: u32,
    pub accumulated_ms: u32,
}

impl SavedSubInterval {
    fn walk(&mut self, dialect: Dialect, fields: &mut Fields<'_>) {
        // These two versions sent the C compiler's alignment padding.
        let padding = if matches!(dialect, Dialect::V10 | Dialect::V11) { 4 } else { 0 };
        fields.u32(&mut self.datagrams);
        fields.skip(padding);
        if dialect.has_wide_byte_count() {
            fields.u64(&mut self.bytes);
        } else {
            let mut narrow = u32::try_from(self.bytes).unwrap_or(u32::MAX);
            fields.u32(&mut narrow);
            self.bytes = narrow.into();
        }
        fields.u32(&mut self.elapsed_us);
        self.errors.walk(fields);
        self.delay.walk(fields);
        fields.optional(&mut self.rtt_variation_min);
        fields.u32(&mut self.rtt_variation_max);
        fields.u32(&mut self.accumulated_ms);
        fields.skip(padding);
    }
}

/// OB-UDPST 9's ECN extension. It lies in the digest's place, so signing a Status PDU overwrites it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EcnReport {
    pub trial_marks: u32,
    pub saved_marks: u32,
    pub flags: u8,
}

impl EcnReport {
    pub const BLEACHED: u8 = 0x01;
}

/// What a detailed report holds in the place of `accumulated_ms`, which follows from the other fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Detail {
    /// To be added to `clock_delta_min`, which stays in milliseconds for the sake of its range.
    pub clock_delta_us: i16,
    pub dscp_arrived: Option<u8>,
    /// Some of the host's drops were counted for a whole port, not for this flow.
    pub unassigned_drops: bool,
    /// The server has made the packets smaller, to fit the path.
    pub narrowed: bool,
}

impl Detail {
    const UNASSIGNED_DROPS: u8 = 0x01;
    const NARROWED: u8 = 0x02;

    pub fn to_word(self) -> u32 {
        let [high, low] = self.clock_delta_us.to_be_bytes();
        let flags = (u8::from(self.unassigned_drops) * Self::UNASSIGNED_DROPS)
            | (u8::from(self.narrowed) * Self::NARROWED);
        u32::from_be_bytes([high, low, self.dscp_arrived.unwrap_or(u8::MAX), flags])
    }

    pub fn from_word(word: u32) -> Self {
        let [high, low, dscp, flags] = word.to_be_bytes();
        Self {
            clock_delta_us: i16::from_be_bytes([high, low]),
            dscp_arrived: Some(dscp).filter(|&dscp| dscp < 64),
            unassigned_drops: flags & Self::UNASSIGNED_DROPS != 0,
            narrowed: flags & Self::NARROWED != 0,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub action: u8,
    pub signals: Signals,
    pub sequence: u32,
    pub sending_rate: SendingRate,
    /// The number of `saved`, from 1; zero before the first.
    pub sub_interval: u32,
    pub saved: SavedSubInterval,
    pub errors: SequenceErrors,
    pub clock_delta_min: i32,
    pub delay: DelayVariation,
    pub rtt_min: Option<u32>,
    pub rtt_variation: Option<u32>,
    pub minimum_updated: bool,
    /// In a detailed report: how many of `errors.lost` the receiver's host dropped, up to `MAX_HOST_DROPS`.
    pub trial_host_drops: u32,
    pub trial_us: u32,
    pub trial_datagrams: u32,
    pub trial_bytes: u32,
    pub sent: Stamp,
    /// Between our own ends: datagrams of `saved` that the receiver's host dropped, up to `MAX_HOST_DROPS`.
    pub saved_host_drops: u32,
    pub ecn: EcnReport,
}

impl Status {
    pub const MAX_HOST_DROPS: u32 = (1 << 24) - 1;
}

impl Pdu for Status {
    const KIND: Kind = Kind::Status;
    const ID: u16 = 0xFEED;

    fn walk(&mut self, dialect: Dialect, fields: &mut Fields<'_>) {
        fields.u8(&mut self.action);
        fields.u8(&mut self.signals.0);
        fields.u32(&mut self.sequence);
        self.sending_rate.walk(fields);
        fields.u32(&mut self.sub_interval);
        self.saved.walk(dialect, fields);
        self.errors.walk(fields);
        fields.i32(&mut self.clock_delta_min);
        self.delay.walk(fields);
        fields.optional(&mut self.rtt_min);
        fields.optional(&mut self.rtt_variation);
        fields.flag(&mut self.minimum_updated);
        if dialect == Dialect::Rfc9946 {
            fields.u24(&mut self.trial_host_drops);
        } else {
            fields.skip(3);
        }
        fields.u32(&mut self.trial_us);
        fields.u32(&mut self.trial_datagrams);
        fields.u32(&mut self.trial_bytes);
        fields.u64(&mut self.sent.0);
        if dialect == Dialect::Rfc9946 {
            fields.u24(&mut self.saved_host_drops);
            fields.seek(176);
            fields.u32(&mut self.ecn.trial_marks);
            fields.u32(&mut self.ecn.saved_marks);
            fields.skip(1);
            fields.u8(&mut self.ecn.flags);
        }
    }
}
