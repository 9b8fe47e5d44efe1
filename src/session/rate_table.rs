//! Which rate a row stands for.

use crate::units::Rate;
use crate::wire::setup::Setup;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Row(pub u16);

/// The ladder that a search climbs (RFC 9097 section 8.1): steps of 1 Mbps to 1 Gbps, of 100 Mbps to
/// 10 Gbps, then of 1 Gbps. Row 0 is a trickle, for which `Rate(0)` stands.
impl Row {
    pub const GIGABIT: Self = Self(1000);
    const TEN_GIGABIT: Self = Self(1090);

    pub fn rate(self) -> Rate {
        let row = u64::from(self.0);
        Rate::mbps(if self <= Self::GIGABIT {
            row
        } else if self <= Self::TEN_GIGABIT {
            1000 + (row - 1000) * 100
        } else {
            10_000 + (row - 1090) * 1000
        })
    }

    /// The highest row that is not above `rate`.
    pub fn at_most(rate: Rate) -> Self {
        Self(match rate.min(Rate::MAX).0 / 1_000_000 {
            mbps @ ..=1000 => mbps,
            mbps @ ..=10_000 => 1000 + (mbps - 1000) / 100,
            mbps => 1090 + (mbps - 10_000) / 1000,
        } as u16)
    }
}

/// The packet sizes that a client permits. They also select the table by which it names rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MtuOptions {
    pub jumbo: bool,
    pub traditional: bool,
}

impl Default for MtuOptions {
    fn default() -> Self {
        Self { jumbo: true, traditional: false }
    }
}

impl MtuOptions {
    pub const JUMBO_PACKET: u32 = 9000;
    /// The last row of OB-UDPST's tables. Ours go on from there in steps of 1 Gbps.
    pub const LAST_STANDARD_ROW: Row = Row(1152);

    pub fn from_modifiers(modifiers: u8) -> Self {
        Self { jumbo: modifiers & Setup::JUMBO != 0, traditional: modifiers & Setup::TRADITIONAL_MTU != 0 }
    }

    pub fn modifiers(self) -> u8 {
        (u8::from(self.jumbo) * Setup::JUMBO) | (u8::from(self.traditional) * Setup::TRADITIONAL_MTU)
    }

    /// The IP packet size up to 1 Gbps.
    pub fn usual_packet(self) -> u32 {
        if self.traditional { 1500 } else { 1250 }
    }

    pub fn largest_packet(self) -> u32 {
        if self.jumbo { Self::JUMBO_PACKET } else { self.usual_packet() }
    }

    /// The rate that a client with these options means by `row`.
    pub fn named_rate(self, row: Row) -> Rate {
        let beyond = u64::from(row.0.saturating_sub(Self::LAST_STANDARD_ROW.0));
        let row = u64::from(row.min(Self::LAST_STANDARD_ROW).0);
        let mbps = match (row, self.jumbo, self.traditional) {
            (..=1000, ..) => row,
            (..=1062, true, _) => 1000 + (row - 1000) * 100,
            (_, true, _) => (row - 1052) * 720,
            (_, false, true) => (row - 992).min(100) * 120,
            (_, false, false) => (row - 990).min(100) * 100,
        };
        Rate::mbps(mbps + beyond * 1000).min(Rate::MAX)
    }

    /// The row of OB-UDPST's table with the highest rate that is not above `rate`.
    pub fn standard_row(self, rate: Rate) -> Row {
        let rows = (0..=Self::LAST_STANDARD_ROW.0).rev().map(Row);
        rows.filter(|&row| self.named_rate(row) <= rate)
            .max_by_key(|&row| self.named_rate(row))
            .unwrap_or_default()
    }
}
