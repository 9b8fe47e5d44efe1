//! The Null Request, which opens the server's firewall for the test port (draft -07 section 5.2.2).

use super::dialect::{Dialect, Kind};
use super::fields::{Fields, Pdu};
use super::setup::Membership;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Null {
    pub version: u16,
    pub membership: Membership,
    pub command: u8,
}

impl Null {
    pub const REQUEST: u8 = 1;
}

impl Pdu for Null {
    const KIND: Kind = Kind::Null;
    const ID: u16 = 0xDEAD;

    fn walk(&mut self, dialect: Dialect, fields: &mut Fields<'_>) {
        fields.u16(&mut self.version);
        if dialect == Dialect::Draft07 {
            self.membership.walk(fields);
        }
        fields.u8(&mut self.command);
    }
}
