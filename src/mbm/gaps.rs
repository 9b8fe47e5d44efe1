//! Decides which missing packets are lost, with the reordering tolerance of RFC 8337 section 7.3.

use std::collections::VecDeque;

use crate::units::{MILLI, Moment};

/// Missing packets that can wait for their verdict at once. Beyond that, the oldest is lost.
const HISTORY: usize = 4096;

#[derive(Debug)]
pub struct Gaps {
    /// Each missing sequence number, and when it was first overtaken.
    missing: VecDeque<(u32, Moment)>,
    /// A packet may be this far behind, or 1 ms, whichever is more.
    tolerance: u32,
    pub lost: u32,
    pub last_lost: u32,
}

impl Gaps {
    pub fn new(window: u32) -> Self {
        Self {
            missing: VecDeque::with_capacity(HISTORY),
            tolerance: window.div_ceil(4),
            lost: 0,
            last_lost: 0,
        }
    }

    pub fn open(&mut self, sequences: std::ops::Range<u32>, now: Moment) {
        let beyond_history = sequences.len().saturating_sub(HISTORY);
        self.lost = self.lost.saturating_add(beyond_history as u32);
        for sequence in sequences.skip(beyond_history) {
            if self.missing.len() == HISTORY {
                self.give_up_oldest();
            }
            self.missing.push_back((sequence, now));
        }
    }

    pub fn fill(&mut self, sequence: u32) {
        if let Ok(at) = self.missing.binary_search_by_key(&sequence, |&(missing, _)| missing) {
            self.missing.remove(at);
        }
    }

    pub fn expire(&mut self, highest: u32, now: Moment) {
        let overdue = |tolerance, &(sequence, since): &(u32, Moment)| {
            highest.wrapping_sub(sequence) > tolerance && now.since(since) > MILLI
        };
        while self.missing.front().is_some_and(|gap| overdue(self.tolerance, gap)) {
            self.give_up_oldest();
        }
    }

    fn give_up_oldest(&mut self) {
        if let Some((sequence, _)) = self.missing.pop_front() {
            self.lost = self.lost.saturating_add(1);
            self.last_lost = sequence;
        }
    }

    /// The highest sequence number up to which every packet's fate is known.
    pub fn judged_through(&self, highest: u32) -> u32 {
        self.missing.front().map_or(highest, |&(sequence, _)| sequence - 1)
    }
}
