//! The Test Activation Request and Response (draft -07 section 6).

use super::dialect::{Dialect, Kind};
use super::fields::{Fields, Pdu};
use super::sending_rate::SendingRate;
use super::setup::Membership;

/// What an extension puts where a request's sending-rate structure would be all zeroes.
pub type ExtensionWords = [u32; 7];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activation {
    pub version: u16,
    pub membership: Membership,
    pub command: u8,
    pub response: u8,
    pub low_thresh_ms: u16,
    pub upper_thresh_ms: u16,
    pub trial_ms: u16,
    pub duration_s: u16,
    pub sub_interval_ms: u32,
    pub tos: u8,
    pub row: u16,
    pub one_way_delay: bool,
    pub high_speed_delta: u8,
    pub slow_adjust_thresh: u16,
    pub seq_err_thresh: u16,
    pub ignore_reordering: bool,
    pub modifiers: u8,
    pub algorithm: u8,
    pub ce_thresh: u8,
    pub sending_rate: SendingRate,
    /// The first sub-intervals, which run without rate adjustment.
    pub held_sub_intervals: u16,
    /// Between our own ends: one of the `EXTENSION_` values.
    pub extension: u8,
    /// Between our own ends: the offer of detailed reports, or its grant.
    pub detailed: bool,
}

impl Activation {
    pub const UPSTREAM: u8 = 1;
    pub const DOWNSTREAM: u8 = 2;

    pub const ACCEPTED: u8 = 1;
    pub const BAD_PARAMETERS: u8 = 2;

    pub const SEARCH_FROM_ZERO: u16 = u16::MAX;

    pub const ROW_IS_START: u8 = 0x01;
    pub const RANDOM_PAYLOAD: u8 = 0x02;

    pub const ALGORITHM_B: u8 = 0;
    pub const ALGORITHM_C: u8 = 1;
    /// Only ever in a response to a client that was granted our extensions.
    pub const ALGORITHM_FAST: u8 = 0x80;

    pub const EXTENSION_EXACT_RATE: u8 = 1;
    pub const EXTENSION_MBM: u8 = 2;

    pub fn extension_words(&self) -> ExtensionWords {
        let rate = &self.sending_rate;
        [rate.interval1, rate.payload1, rate.burst1, rate.interval2, rate.payload2, rate.burst2, rate.addon2]
    }

    pub fn set_extension(&mut self, extension: u8, words: ExtensionWords) {
        let [interval1, payload1, burst1, interval2, payload2, burst2, addon2] = words;
        self.extension = extension;
        self.sending_rate = SendingRate { interval1, payload1, burst1, interval2, payload2, burst2, addon2 };
    }
}

impl Pdu for Activation {
    const KIND: Kind = Kind::Activation;
    const ID: u16 = 0xACE2;

    fn walk(&mut self, dialect: Dialect, fields: &mut Fields<'_>) {
        fields.u16(&mut self.version);
        if dialect == Dialect::Draft07 {
            self.membership.walk(fields);
        }
        fields.u8(&mut self.command);
        fields.u8(&mut self.response);
        fields.u16(&mut self.low_thresh_ms);
        fields.u16(&mut self.upper_thresh_ms);
        fields.u16(&mut self.trial_ms);
        fields.u16(&mut self.duration_s);
        if dialect == Dialect::Rfc9946 {
            fields.u8(&mut self.extension);
        } else {
            let mut seconds = u8::try_from(self.sub_interval_ms / 1000).unwrap_or(u8::MAX);
            fields.u8(&mut seconds);
            self.sub_interval_ms = u32::from(seconds) * 1000;
        }
        fields.u8(&mut self.tos);
        fields.u16(&mut self.row);
        fields.flag(&mut self.one_way_delay);
        fields.u8(&mut self.high_speed_delta);
        fields.u16(&mut self.slow_adjust_thresh);
        fields.u16(&mut self.seq_err_thresh);
        fields.flag(&mut self.ignore_reordering);
        if dialect == Dialect::V8 {
            fields.skip(2);
        } else {
            fields.u8(&mut self.modifiers);
            fields.u8(&mut self.algorithm);
        }
        if dialect == Dialect::Rfc9946 {
            fields.u8(&mut self.ce_thresh);
        } else {
            fields.skip(1);
        }
        self.sending_rate.walk(fields);
        if dialect == Dialect::Rfc9946 {
            let mut millis = u16::try_from(self.sub_interval_ms).unwrap_or(u16::MAX);
            fields.u16(&mut millis);
            self.sub_interval_ms = millis.into();
            fields.flag(&mut self.detailed);
            fields.skip(1);
            fields.u16(&mut self.held_sub_intervals);
        }
    }
}
