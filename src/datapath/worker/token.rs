//! The name of a flow.

/// Names a flow: its slot, and how often the slot has been used, so that a late packet finds no successor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Token(pub u32);

impl Token {
    pub fn first_of(slot: u16) -> Self {
        Self(1 << 16 | u32::from(slot))
    }

    /// Generation zero marks a free slot, and is skipped.
    pub fn successor(self) -> Self {
        self.0.checked_add(1 << 16).map_or(Self::first_of(self.0 as u16), Self)
    }

    #[inline]
    pub fn slot(self) -> usize {
        usize::from(self.0 as u16)
    }

    pub fn generation(self) -> u16 {
        (self.0 >> 16) as u16
    }
}
