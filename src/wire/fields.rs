//! One description of a PDU's layout serves both reading and writing, so the two cannot disagree.

use std::ops::{Deref, DerefMut};

use super::Reject;
use super::dialect::{Dialect, Kind};

/// No PDU but Load is longer.
pub const MAX_PDU_LEN: usize = 224;

/// A PDU's bytes, on the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PduBytes {
    bytes: [u8; MAX_PDU_LEN],
    len: usize,
}

impl PduBytes {
    pub fn zeroed(len: usize) -> Self {
        Self { bytes: [0; MAX_PDU_LEN], len: len.min(MAX_PDU_LEN) }
    }

    /// A copy of `datagram`, which must be exactly `len` bytes.
    pub fn sized(datagram: &[u8], len: usize) -> Result<Self, Reject> {
        let mut pdu = Self::zeroed(len);
        if datagram.is_empty() || datagram.len() != pdu.len {
            return Err(Reject::Malformed);
        }
        pdu.copy_from_slice(datagram);
        Ok(pdu)
    }
}

impl Deref for PduBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl DerefMut for PduBytes {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[..self.len]
    }
}

/// Walks a PDU's fields in order, either filling them from the bytes or the bytes from them.
pub struct Fields<'a> {
    bytes: &'a mut [u8],
    offset: usize,
    writing: bool,
}

impl<'a> Fields<'a> {
    pub fn reader(bytes: &'a mut [u8]) -> Self {
        Self { bytes, offset: 0, writing: false }
    }

    pub fn writer(bytes: &'a mut [u8]) -> Self {
        Self { bytes, offset: 0, writing: true }
    }

    fn exchange<const N: usize>(&mut self, value: [u8; N]) -> [u8; N] {
        let start = self.offset;
        self.offset += N;
        let Some(place) = self.bytes.get_mut(start..).and_then(<[u8]>::first_chunk_mut) else { return value };
        if self.writing {
            *place = value;
        }
        *place
    }

    pub fn skip(&mut self, count: usize) {
        self.offset += count;
    }

    pub fn seek(&mut self, offset: usize) {
        self.offset = offset;
    }

    pub fn u8(&mut self, value: &mut u8) {
        [*value] = self.exchange([*value]);
    }

    pub fn flag(&mut self, value: &mut bool) {
        *value = self.exchange([u8::from(*value)]) != [0];
    }

    pub fn u16(&mut self, value: &mut u16) {
        *value = u16::from_be_bytes(self.exchange(value.to_be_bytes()));
    }

    pub fn u24(&mut self, value: &mut u32) {
        let [_, low @ ..] = value.to_be_bytes();
        let [first, second, third] = self.exchange(low);
        *value = u32::from_be_bytes([0, first, second, third]);
    }

    pub fn u32(&mut self, value: &mut u32) {
        *value = u32::from_be_bytes(self.exchange(value.to_be_bytes()));
    }

    pub fn i32(&mut self, value: &mut i32) {
        *value = i32::from_be_bytes(self.exchange(value.to_be_bytes()));
    }

    pub fn u64(&mut self, value: &mut u64) {
        *value = u64::from_be_bytes(self.exchange(value.to_be_bytes()));
    }

    /// A 32-bit field in which all ones means "no value".
    pub fn optional(&mut self, value: &mut Option<u32>) {
        let mut raw = value.unwrap_or(u32::MAX);
        self.u32(&mut raw);
        *value = (raw != u32::MAX).then_some(raw);
    }
}

/// The part of a PDU that precedes its authentication fields.
pub trait Pdu: Default + Copy {
    const KIND: Kind;
    const ID: u16;

    /// Visits every field after the identifier.
    fn walk(&mut self, dialect: Dialect, fields: &mut Fields<'_>);

    fn encode(mut self, dialect: Dialect) -> PduBytes {
        let mut bytes = PduBytes::zeroed(dialect.pdu_len(Self::KIND));
        let mut fields = Fields::writer(&mut bytes);
        fields.u16(&mut { Self::ID });
        self.walk(dialect, &mut fields);
        bytes
    }

    fn decode(dialect: Dialect, datagram: &[u8]) -> Result<Self, Reject> {
        let mut bytes = PduBytes::sized(datagram, dialect.pdu_len(Self::KIND))?;
        let mut fields = Fields::reader(&mut bytes);
        let mut id = 0;
        let mut pdu = Self::default();
        fields.u16(&mut id);
        pdu.walk(dialect, &mut fields);
        if id == Self::ID { Ok(pdu) } else { Err(Reject::Malformed) }
    }
}
