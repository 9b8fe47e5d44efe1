//! What a worker counts. Only that worker writes; anyone may read.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use strum::EnumCount;

use crate::wire::Reject;

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    /// With one writer, this needs no locked instruction.
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Aligned so that no two workers share a cache line.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct WorkerCounters {
    pub sent_packets: Counter,
    /// UDP payload.
    pub sent_bytes: Counter,
    pub received_packets: Counter,
    pub received_bytes: Counter,
    /// By a full ring or socket buffer.
    pub receive_drops: Counter,
    /// By the device, after they were queued.
    pub send_drops: Counter,
    /// From a peer on this host that left checksums, or the splitting of large frames, to a NIC.
    pub unfinished_checksums: Counter,
    pub merged_frames: Counter,
    pub cpu_nanos: Counter,
    pub frames_in_flight: Counter,
    pub rejects: [Counter; Reject::COUNT],
}

impl WorkerCounters {
    pub fn reject(&self, reject: Reject) {
        self.rejects[reject as usize].add(1);
    }
}
