//! Catches a client that sends far more than it was told to. It compares totals against the highest rate
//! ever given, so neither a deep buffer that drains nor lost Status PDUs can trip it.

use crate::units::{MILLI, Nanos, Rate};

#[derive(Debug, Default)]
pub struct OverrunGuard {
    peak: Rate,
    allowed: u64,
    received: u64,
}

impl OverrunGuard {
    const FACTOR: u64 = 2;
    const SLACK_BYTES: u64 = 1 << 20;

    /// For bytes that no tally counts.
    pub fn add(&mut self, bytes: u32) {
        self.received += u64::from(bytes);
    }

    pub fn is_exceeded(&mut self, given: Rate, elapsed: Nanos, ip_bytes: u64) -> bool {
        self.peak = self.peak.max(given).max(Rate::mbps(1));
        self.allowed += Self::FACTOR * self.peak.bytes_in(elapsed);
        self.received += ip_bytes;
        self.received > self.allowed + Self::SLACK_BYTES + self.peak.bytes_in(100 * MILLI)
    }
}
