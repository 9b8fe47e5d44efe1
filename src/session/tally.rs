//! What a receiver counts over some stretch of time, and its coarser form on the wire.

use std::ops::RangeInclusive;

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
    pub fn new(range: RangeInclusive<Nanos>, sum: Nanos, count: u64) -> Self {
        Self { min: *range.start(), max: *range.end(), sum, count }
    }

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

    /// The same range around another mean.
    pub fn with_mean(self, mean: Nanos) -> Self {
        Self { sum: mean.saturating_mul(self.count), ..self }
    }

    /// The same figures, with the weight of `count` delays.
    pub fn with_count(self, count: u64) -> Self {
        if self.is_empty() || count == 0 {
            Self::default()
        } else {
            Self { count, ..self }.with_mean(self.mean())
        }
    }

    /// With each figure in whole milliseconds.
    pub fn coarse(self) -> Self {
        if self.is_empty() {
            return self;
        }
        Self { min: coarse(self.min), max: coarse(self.max), ..self }.with_mean(coarse(self.mean()))
    }

    pub fn to_wire(self, unit: Nanos) -> DelayVariation {
        // Where the sum would overflow its field, sum and count shrink together and keep the mean.
        let sum = self.sum.saturating_add(unit / 2) / unit;
        let shrink = sum.max(self.count) / u64::from(u32::MAX) + 1;
        let count = self.count / shrink;
        DelayVariation {
            min: (!self.is_empty()).then(|| in_units(self.min, unit)),
            max: in_units(self.max, unit),
            sum: narrow(if shrink == 1 { sum } else { self.mean().saturating_mul(count) / unit }),
            count: narrow(count),
        }
    }

    pub fn from_wire(wire: &DelayVariation, unit: Nanos) -> Self {
        let sum = Nanos::from(wire.sum) * unit;
        match wire.min.filter(|_| wire.count > 0) {
            Some(min) => Self {
                min: Nanos::from(min) * unit,
                // The mean is finer than the unit, and can lie above the rounded maximum.
                max: (Nanos::from(wire.max) * unit).max(sum / u64::from(wire.count)),
                sum,
                count: wire.count.into(),
            },
            None => Self::default(),
        }
    }
}

/// Rounded, and never the wire's "no value".
pub fn in_units(span: Nanos, unit: Nanos) -> u32 {
    narrow(span.saturating_add(unit / 2) / unit).min(u32::MAX - 1)
}

pub fn whole_millis(span: Nanos) -> u32 {
    in_units(span, MILLI)
}

/// The nearest whole millisecond.
pub fn coarse(span: Nanos) -> Nanos {
    Nanos::from(whole_millis(span)) * MILLI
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

    /// What a share of the stretch holds, if all of it was alike.
    pub fn scaled(&self, share: f64) -> Self {
        let part = |count: u64| (count as f64 * share).round() as u64;
        let datagrams = part(self.datagrams);
        Self {
            datagrams,
            bytes: if datagrams == 0 { 0 } else { part(self.bytes) },
            delay: self.delay.with_count(datagrams),
            lost: part(self.lost),
            reordered: part(self.reordered),
            duplicated: part(self.duplicated),
            host_drops: part(self.host_drops),
            ce_marks: part(self.ce_marks),
            rtt: self.rtt,
        }
    }

    /// Takes a share out, so that the two parts still add up to the whole.
    pub fn split_off(&mut self, share: f64) -> Self {
        let part = self.scaled(share.clamp(0.0, 1.0));
        self.datagrams = self.datagrams.saturating_sub(part.datagrams);
        self.bytes = self.bytes.saturating_sub(part.bytes);
        self.delay = self.delay.with_count(self.datagrams);
        self.lost = self.lost.saturating_sub(part.lost);
        self.reordered = self.reordered.saturating_sub(part.reordered);
        self.duplicated = self.duplicated.saturating_sub(part.duplicated);
        self.host_drops = self.host_drops.saturating_sub(part.host_drops);
        self.ce_marks = self.ce_marks.saturating_sub(part.ce_marks);
        part
    }

    /// Counts up to `drops` of the losses as a host's, and says how many.
    pub fn blame_host(&mut self, drops: u64) -> u64 {
        let taken = drops.min(self.lost);
        self.lost -= taken;
        self.host_drops += taken;
        taken
    }

    /// For the counts of a receiver that includes duplicates in them.
    pub fn without_duplicates(self) -> Self {
        let datagrams = self.datagrams.saturating_sub(self.duplicated);
        let bytes = u128::from(self.bytes) * u128::from(datagrams) / u128::from(self.datagrams.max(1));
        Self { datagrams, bytes: bytes as u64, ..self }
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
