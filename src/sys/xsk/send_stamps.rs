//! Samples how long frames wait between our queueing them and their leaving.

use std::collections::VecDeque;

use crate::units::{MILLI, Moment, Nanos};

const SPACING: Nanos = 20 * MILLI;
const OUTSTANDING: usize = 128;

/// What tells when a frame left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendClock {
    /// The NIC's own clock, through the frame's metadata.
    Nic,
    /// TAI when the kernel freed its copy, through the metadata too. It is late by the NIC's interrupt moderation.
    Tai,
    /// Our monotonic clock when the driver was last seen not to have taken the frame: a lower bound.
    Ring,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SendStamp {
    pub queued: Moment,
    pub clock: SendClock,
    /// Nonsense where the driver skipped the stamp.
    pub left: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    /// In the send ring, and so in the completion ring.
    pub position: u32,
    pub address: u64,
    pub queued: Moment,
}

#[derive(Debug)]
pub(super) struct Samples {
    waiting: VecDeque<Sample>,
    next: Moment,
}

impl Samples {
    pub fn new() -> Self {
        Self { waiting: VecDeque::with_capacity(OUTSTANDING), next: Moment(0) }
    }

    #[inline]
    pub fn is_due(&self, now: Moment) -> bool {
        now >= self.next && self.waiting.len() < OUTSTANDING
    }

    pub fn begin(&mut self, sample: Sample) {
        self.next = sample.queued + SPACING;
        self.waiting.push_back(sample);
    }

    /// The oldest sample, if it lies before `position`.
    #[inline]
    pub fn take_before(&mut self, position: u32) -> Option<Sample> {
        self.waiting.pop_front_if(|sample| position.wrapping_sub(sample.position).cast_signed() > 0)
    }
}
