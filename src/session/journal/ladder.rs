//! An array that one thread lengthens while others use it, without a lock and without moving an item.

use std::sync::OnceLock;

/// Each rung is twice as long as the one before, and the first holds `FIRST` items.
#[derive(Debug)]
pub struct Ladder<T, const FIRST: usize> {
    len: usize,
    rungs: Box<[OnceLock<Box<[T]>>]>,
}

impl<T: Default, const FIRST: usize> Ladder<T, FIRST> {
    /// It may grow to `len` items, and has none yet.
    pub fn new(len: usize) -> Self {
        Self { len, rungs: (0..Self::rungs_for(len)).map(|_| OnceLock::new()).collect() }
    }

    fn rung_of(index: usize) -> usize {
        (index / FIRST).saturating_add(1).ilog2() as usize
    }

    fn rungs_for(count: usize) -> usize {
        count.checked_sub(1).map_or(0, |last| Self::rung_of(last) + 1)
    }

    fn start_of(rung: usize) -> usize {
        FIRST * ((1 << rung) - 1)
    }

    pub fn full_len(&self) -> usize {
        self.len
    }

    /// `None` beyond what it has grown to.
    pub fn get(&self, index: usize) -> Option<&T> {
        let rung = Self::rung_of(index);
        self.rungs.get(rung)?.get()?.get(index - Self::start_of(rung))
    }

    pub fn grow_to(&self, count: usize) {
        for (rung, items) in self.rungs.iter().enumerate().take(Self::rungs_for(count)) {
            let indices = Self::start_of(rung)..Self::start_of(rung + 1).min(self.len);
            items.get_or_init(|| indices.map(|_| T::default()).collect());
        }
    }

    pub fn bytes(&self) -> usize {
        let items = self.rungs.iter().map_while(OnceLock::get).map(|items| size_of_val(&**items));
        size_of_val(&*self.rungs) + items.sum::<usize>()
    }
}
