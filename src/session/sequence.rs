//! Tells loss, reordering and duplicates apart by sequence number, across its wrap.

use crate::units::{Rate, SECOND};

/// A late datagram is told from a duplicate for at most this many datagrams back.
const WIDEST: u32 = 1 << 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The highest so far, with `skipped` numbers missing before it.
    Ahead {
        skipped: u32,
    },
    /// Overtaken by others. `was_missing` is false if it precedes the first that arrived.
    Late {
        was_missing: bool,
    },
    Duplicate,
}

#[derive(Debug)]
pub struct SequenceWindow {
    highest: u32,
    /// How far `highest` is above the first number that arrived; `None` before that.
    span: Option<u64>,
    /// While `span` is below this, a mark may remain in the window. A flow without gaps touches no bit.
    marked_until: u64,
    missing: Box<[u64]>,
}

impl Default for SequenceWindow {
    fn default() -> Self {
        Self::for_rate(Rate::MAX)
    }
}

impl SequenceWindow {
    /// Wide enough for two seconds of a flow that never exceeds `rate`, since a server holds thousands.
    pub fn for_rate(rate: Rate) -> Self {
        // Beside its full packets, a flow has one small one a millisecond.
        let packets = rate.bytes_in(2 * SECOND) / 1000 + 2000;
        let width = packets.min(WIDEST.into()).next_power_of_two();
        Self { highest: 0, span: None, marked_until: 0, missing: vec![0; width as usize / 64].into() }
    }

    /// A power of two.
    fn width(&self) -> u32 {
        self.missing.len() as u32 * 64
    }

    fn word_of(&mut self, sequence: u32) -> &mut u64 {
        &mut self.missing[(sequence as usize / 64) & (self.missing.len() - 1)]
    }

    pub fn highest(&self) -> u32 {
        self.highest
    }

    /// Accepts `sequence` only if it is simply the next one.
    #[inline(always)]
    pub fn accept_next(&mut self, sequence: u32) -> bool {
        let is_next = sequence == self.highest.wrapping_add(1);
        let Some(span) = self.span.filter(|_| is_next) else { return false };
        self.advance(sequence, span + 1);
        true
    }

    /// Accepts the `count` numbers after `sequence`, but only if that is the highest so far.
    pub fn accept_after(&mut self, sequence: u32, count: u32) -> bool {
        let Some(span) = self.span.filter(|_| sequence == self.highest) else { return false };
        if span < self.marked_until {
            (1..count).for_each(|step| self.advance(sequence.wrapping_add(step), span + u64::from(step)));
        }
        self.advance(sequence.wrapping_add(count), span + u64::from(count));
        true
    }

    #[inline]
    pub fn accept(&mut self, sequence: u32) -> Order {
        let Some(span) = self.span else {
            self.highest = sequence;
            self.span = Some(0);
            return Order::Ahead { skipped: 0 };
        };
        let step = sequence.wrapping_sub(self.highest);
        if step.cast_signed() <= 0 {
            let behind = step.wrapping_neg();
            let unseen = behind >= self.width() || u64::from(behind) > span || self.take(sequence);
            return if unseen {
                Order::Late { was_missing: u64::from(behind) < span }
            } else {
                Order::Duplicate
            };
        }
        let span = span + u64::from(step);
        if step > 1 {
            self.mark_missing(sequence, (step - 1).min(self.width()));
            self.marked_until = span + u64::from(self.width());
        }
        self.advance(sequence, span);
        Order::Ahead { skipped: step - 1 }
    }

    #[inline(always)]
    fn advance(&mut self, sequence: u32, span: u64) {
        if span < self.marked_until {
            self.take(sequence);
        }
        self.highest = sequence;
        self.span = Some(span);
    }

    /// Clears the mark of `sequence`, and says whether it had one.
    #[inline]
    fn take(&mut self, sequence: u32) -> bool {
        let word = self.word_of(sequence);
        let bit = 1 << (sequence % 64);
        let marked = *word & bit != 0;
        *word &= !bit;
        marked
    }

    fn mark_missing(&mut self, end: u32, mut count: u32) {
        let mut at = end.wrapping_sub(count);
        while count > 0 {
            let run = count.min(64 - at % 64);
            *self.word_of(at) |= (u64::MAX >> (64 - run)) << (at % 64);
            at = at.wrapping_add(run);
            count -= run;
        }
    }
}
