//! The Setup Request and Response (draft -07 section 5).

use super::dialect::{Dialect, Kind};
use super::fields::{Fields, Pdu};

/// A connection's place in a multi-connection test.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    pub index: u8,
    pub count: u8,
    pub ident: u16,
}

impl Membership {
    pub(super) fn walk(&mut self, fields: &mut Fields<'_>) {
        fields.u8(&mut self.index);
        fields.u8(&mut self.count);
        fields.u16(&mut self.ident);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Setup {
    pub version: u16,
    pub membership: Membership,
    pub command: u8,
    pub response: u8,
    /// Mbps, with `UPSTREAM` as the top bit.
    pub max_bandwidth: u16,
    pub test_port: u16,
    pub modifiers: u8,
}

impl Setup {
    pub const REQUEST: u8 = 1;
    pub const RESPONSE: u8 = 2;
    pub const ACCEPTED: u8 = 1;

    pub const UPSTREAM: u16 = 0x8000;

    pub const JUMBO: u8 = 0x01;
    pub const TRADITIONAL_MTU: u8 = 0x02;
    /// Our extensions. Other servers echo the offer, so the grant is a bit of its own.
    pub const EXTENSIONS_OFFERED: u8 = 0x80;
    pub const EXTENSIONS_GRANTED: u8 = 0x40;
}

impl Pdu for Setup {
    const KIND: Kind = Kind::Setup;
    const ID: u16 = 0xACE1;

    fn walk(&mut self, dialect: Dialect, fields: &mut Fields<'_>) {
        fields.u16(&mut self.version);
        if dialect.has_multi_connection() {
            self.membership.walk(fields);
        }
        fields.u8(&mut self.command);
        fields.u8(&mut self.response);
        if dialect == Dialect::V8 {
            fields.skip(2);
        } else {
            fields.u16(&mut self.max_bandwidth);
        }
        fields.u16(&mut self.test_port);
        if dialect == Dialect::V8 {
            let mut jumbo = self.modifiers & Self::JUMBO != 0;
            fields.flag(&mut jumbo);
            self.modifiers = u8::from(jumbo) * Self::JUMBO;
        } else {
            fields.u8(&mut self.modifiers);
        }
    }
}

/// The codes with which a server refuses a Setup Request (draft -07 section 11.2.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::FromRepr)]
#[repr(u8)]
pub enum SetupRefusal {
    Version = 2,
    Jumbo = 3,
    AuthNotConfigured = 4,
    AuthRequired = 5,
    AuthMode = 6,
    AuthFailed = 7,
    AuthTime = 8,
    BandwidthRequired = 9,
    CapacityExceeded = 10,
    TraditionalMtu = 11,
    MultiConnection = 12,
    NoConnection = 13,
}
