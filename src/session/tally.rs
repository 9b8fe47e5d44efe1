//! What a receiver counts over some stretch of time, and its coarser form on the wire.

use crate::units::{MILLI, Nanos, ratio};
use crate::wire::status::{DelayVariation, SequenceErrors};

/// The minimum, mean and maximum of some delays.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spread {
    min: Nanos,
    max: Nanos,
    sum: Nanos,
    count: u64,
}

impl Default for Spread {
    fn default() -> Self {
        Self { min: Nanos::MAX, max: 0, sum: 0, count: 0 }
    }
}

impl Spread {
    #[inline]
    pub fn add(&mut self, delay: Nanos) {
        self.merge(&Self { min: delay, max: delay, sum: delay, count: 1 });
    }

    #[inline]
    pub fn merge(&mut self, other: &Self) {
        self.min = self.min.min(other.min);
        self.max = self.max.max(other.max);
        self.sum = self.sum.saturating_add(other.sum);
        self.count += other.count;
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Zero when empty, like `mean` and `max`.
    pub fn min(&self) -> Nanos {
        self.min.min(self.max)
    }

    pub fn mean(&self) -> Nanos {
        self.sum.checked_div(self.count).unwrap_or(0)
    }

    pub fn max(&self) -> Nanos {
        self.max
    }

    /// The same mean within a range that is known better.
    pub fn with_range(self, min: Nanos, max: Nanos) -> Self {
        let count = self.count.max(1);
        Self { min, max, sum: self.mean().clamp(min.min(max), max).saturating_mul(count), count }
    }

    pub fn to_wire(self) -> DelayVariation {
        // Where the sum would overflow its field, sum and count shrink together and keep the mean.
        let sum = self.sum.saturating_add(MILLI / 2) / MILLI;
        let shrink = sum.max(self.count) / u64::from(u32::MAX) + 1;
        DelayVariation {
            min: (!self.is_empty()).then(|| whole_millis(self.min)),
            max: whole_millis(self.max),
            sum: narrow(sum / shrink),
            count: narrow(self.count / shrink),
        }
    }

    pub fn from_wire(wire: &DelayVariation) -> Self {
        match wire.min.filter(|_| wire.count > 0) {
            Some(min) => Self {
                min: from_millis(min),
                // The mean is finer than a millisecond, and can lie above the rounded maximum.
                max: from_millis(wire.max).max(from_millis(wire.sum) / u64::from(wire.count)),
                sum: from_millis(wire.sum),
                count: wire.count.into(),
            },
            None => Self::default(),
        }
    }
}

pub fn whole_millis(span: Nanos) -> u32 {
    narrow(span.saturating_add(MILLI / 2) / MILLI).min(u32::MAX - 1)
}

pub fn from_millis(millis: u32) -> Nanos {
    Nanos::from(millis) * MILLI
}

pub fn narrow(count: u64) -> u32 {
    u32::try_from(count).unwrap_or(u32::MAX)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Tally {
    /// Duplicates aside.
    pub datagrams: u64,
    /// UDP payload bytes of `datagrams`.
    pub bytes: u64,
    /// One-way delay above its minimum.
    pub delay: Spread,
    /// Lost on the path.
    pub lost: u64,
    pub reordered: u64,
    pub duplicated: u64,
    /// Reached the receiver's host, which dropped them.
    pub host_drops: u64,
    pub ce_marks: u64,
    /// Round-trip time above its minimum.
    pub rtt: Spread,
}

impl Tally {
    pub fn merge(&mut self, other: &Self) {
        self.datagrams += other.datagrams;
        self.bytes = self.bytes.saturating_add(other.bytes);
        self.lost += other.lost;
        self.reordered += other.reordered;
        self.duplicated += other.duplicated;
        self.host_drops += other.host_drops;
        self.ce_marks += other.ce_marks;
        self.delay.merge(&other.delay);
        self.rtt.merge(&other.rtt);
    }

    pub fn sent(&self) -> u64 {
        self.datagrams + self.lost + self.host_drops
    }

    pub fn loss_ratio(&self) -> f64 {
        ratio(self.lost, self.sent())
    }

    /// What the path delivered, which includes what the receiving host then dropped.
    pub fn delivered_ratio(&self) -> f64 {
        ratio(self.sent() - self.lost, self.sent())
    }

    /// With `overhead` bytes of headers on each datagram.
    pub fn bytes_with(&self, overhead: u32) -> u64 {
        self.bytes.saturating_add(self.datagrams * u64::from(overhead))
    }

    pub fn errors(&self) -> SequenceErrors {
        SequenceErrors {
            lost: narrow(self.lost),
            reordered: narrow(self.reordered),
            duplicated: narrow(self.duplicated),
        }
    }
}
