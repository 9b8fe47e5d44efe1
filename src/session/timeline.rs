//! The moment from which all flows of a test count their sub-intervals.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::units::{Moment, Nanos};

/// Clones share one origin, which the first flow to begin sets.
#[derive(Clone, Debug)]
pub struct Timeline {
    origin: Arc<AtomicU64>,
    queue: Arc<AtomicU64>,
    /// Whether several flows are to be added up on it.
    pub is_shared: bool,
}

impl Timeline {
    pub fn new(flows: usize) -> Self {
        Self {
            origin: Arc::new(AtomicU64::new(Moment::NEVER.0)),
            queue: Arc::default(),
            is_shared: flows > 1,
        }
    }

    /// Gives the origin, which is `at` unless another flow began first.
    pub fn begin(&self, at: Moment) -> Moment {
        self.origin.compare_exchange(Moment::NEVER.0, at.0, Relaxed, Relaxed).map_or_else(Moment, |_| at)
    }

    /// The queue on the path, as last reported to a flow that knew the path idle.
    pub fn queue(&self) -> Nanos {
        self.queue.load(Relaxed)
    }

    pub fn note_queue(&self, queue: Nanos) {
        self.queue.store(queue, Relaxed);
    }

    pub fn origin(&self) -> Option<Moment> {
        Some(Moment(self.origin.load(Relaxed))).filter(|&origin| origin != Moment::NEVER)
    }
}
