//! Whether a sender keeps up with its rate.

/// Datagrams sent and unsent so far, from which the shortfall since an earlier reading follows.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Effort {
    pub sent: u64,
    pub unsent: u64,
}

impl Effort {
    /// Whether more than 2% of what came due since `earlier` went unsent.
    pub fn fell_short_since(self, earlier: Self) -> bool {
        (self.unsent - earlier.unsent) * 49 > self.sent - earlier.sent
    }
}
