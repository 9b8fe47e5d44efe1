//! A timing wheel: which flows are due, at a cost that does not grow with the flows that are not.

use super::exchange::SLOTS;
use crate::units::{Moment, TICK};

/// A later deadline fires early, at the wheel's horizon, which costs its session nothing but a look.
const BUCKETS: usize = 2048;
/// The list of flows that are due, in the order in which they came due.
const READY: usize = BUCKETS;

/// Each bucket is a ring of slots around a head of its own, which follows the slots in `links`.
#[derive(Clone, Copy)]
struct Links {
    next: u32,
    previous: u32,
}

pub struct Wheel {
    links: Vec<Links>,
    /// A set bit's bucket may hold flows.
    occupied: [u64; BUCKETS / 64],
    /// Every tick up to this one has been moved to the ready list.
    tick: u64,
}

impl Wheel {
    pub fn new(now: Moment) -> Self {
        let links =
            (0..(SLOTS + BUCKETS + 1) as u32).map(|node| Links { next: node, previous: node }).collect();
        Self { links, occupied: [0; BUCKETS / 64], tick: now.0 / TICK }
    }

    #[inline]
    pub fn cancel(&mut self, slot: usize) {
        let alone = Links { next: slot as u32, previous: slot as u32 };
        let Links { next, previous } = std::mem::replace(&mut self.links[slot], alone);
        self.links[previous as usize].next = next;
        self.links[next as usize].previous = previous;
    }

    /// Puts the chain from `first` to `last` at the end of a bucket.
    #[inline]
    fn append(&mut self, bucket: usize, first: u32, last: u32) {
        let head = SLOTS + bucket;
        let tail = std::mem::replace(&mut self.links[head].previous, last);
        self.links[tail as usize].next = first;
        self.links[first as usize].previous = tail;
        self.links[last as usize].next = head as u32;
    }

    /// Moves a slot to the end of the ready list, wherever it was.
    #[inline]
    pub fn make_ready(&mut self, slot: usize) {
        self.cancel(slot);
        self.append(READY, slot as u32, slot as u32);
    }

    /// For a slot that `pop` gave.
    #[inline]
    pub fn schedule(&mut self, slot: usize, deadline: Moment) {
        let tick = deadline.0.div_ceil(TICK).clamp(self.tick + 1, self.tick + BUCKETS as u64 - 1);
        let bucket = tick as usize % BUCKETS;
        self.occupied[bucket / 64] |= 1 << (bucket % 64);
        self.append(bucket, slot as u32, slot as u32);
    }

    pub fn advance(&mut self, now: Moment) {
        let target = now.0 / TICK;
        while self.tick < target {
            self.tick = self.next_tick().map_or(target, |tick| tick.min(target));
            let bucket = self.tick as usize % BUCKETS;
            self.occupied[bucket / 64] &= !(1 << (bucket % 64));
            let head = (SLOTS + bucket) as u32;
            let Links { next, previous } =
                std::mem::replace(&mut self.links[head as usize], Links { next: head, previous: head });
            if next != head {
                self.append(READY, next, previous);
            }
        }
    }

    fn next_tick(&self) -> Option<u64> {
        let mut tick = self.tick + 1;
        while tick < self.tick + BUCKETS as u64 {
            let bucket = tick as usize % BUCKETS;
            match self.occupied[bucket / 64] >> (bucket % 64) {
                0 => tick += 64 - (bucket % 64) as u64,
                bits => return Some(tick + u64::from(bits.trailing_zeros())),
            }
        }
        None
    }

    /// The slots that `pop` would give.
    #[inline]
    pub fn ready(&self) -> impl Iterator<Item = usize> {
        let mut node = SLOTS + READY;
        std::iter::from_fn(move || {
            node = self.links[node].next as usize;
            Some(node).filter(|&slot| slot < SLOTS)
        })
    }

    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        let slot = self.ready().next()?;
        self.cancel(slot);
        Some(slot)
    }

    /// When a flow that is not ready yet comes due.
    pub fn next_deadline(&self) -> Option<Moment> {
        self.next_tick().map(|tick| Moment(tick * TICK))
    }
}
