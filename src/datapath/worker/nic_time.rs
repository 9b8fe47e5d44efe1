//! Turns a NIC's stamps into our time, also across a step of its clock.

use super::clock_fit::ClockMap;
use crate::sys::clock::NicClockId;
use crate::units::{MICRO, MILLI, Moment, Nanos, SECOND};

/// A stamp that is older when we see it may be from a clock that was set back, so the clock is read.
const USUAL_AGE: Nanos = 500 * MICRO;
const OLDEST: Nanos = SECOND;
/// Frames go on arriving while a turn reads them.
const NEWEST: Nanos = 200 * MICRO;
/// Two maps that differ by more lie on either side of a step.
const STEP: Nanos = 100 * MICRO;
/// How long after a step frames from before it may still come.
const STRAGGLING: Nanos = 20 * MILLI;

#[derive(Clone, Copy, Debug)]
pub struct NicTime {
    map: ClockMap,
    clock: Option<NicClockId>,
    /// The map before a step, and until when it is still tried.
    before_step: Option<(ClockMap, Moment)>,
    checked: Moment,
}

impl NicTime {
    pub fn new(map: ClockMap, clock: Option<NicClockId>) -> Self {
        Self { map, clock, before_step: None, checked: Moment(0) }
    }

    /// Takes a newer map.
    pub fn update(&mut self, newer: Self, now: Moment) {
        if self.map.distance(&newer.map) > STEP {
            self.before_step = Some((self.map, now + STRAGGLING));
        }
        self.map = newer.map;
        self.clock = newer.clock;
    }

    /// `seen` is about when we got the frame. `None` for a stamp that cannot be true.
    #[inline(always)]
    pub fn moment_of(&mut self, stamp: u64, seen: Moment) -> Option<Moment> {
        let clock = self.clock;
        self.moment_by(stamp, seen, || clock?.read())
    }

    /// `read` gives the present, and what the NIC's clock shows.
    #[inline(always)]
    pub fn moment_by(
        &mut self,
        stamp: u64,
        seen: Moment,
        read: impl FnOnce() -> Option<(Moment, u64)>,
    ) -> Option<Moment> {
        let at = self.map.moment_of(stamp);
        if self.before_step.is_none() && (seen.before(USUAL_AGE)..seen + NEWEST).contains(&at) {
            return Some(at);
        }
        self.examine(stamp, seen, read)
    }

    #[cold]
    #[inline(never)]
    fn examine(
        &mut self,
        stamp: u64,
        seen: Moment,
        read: impl FnOnce() -> Option<(Moment, u64)>,
    ) -> Option<Moment> {
        // One reading answers for every frame that was stamped before it.
        let is_ahead = self.map.moment_of(stamp) > self.checked.max(seen) + NEWEST;
        if (seen > self.checked || is_ahead)
            && let Some((now, nic)) = read()
        {
            self.checked = now;
            let map = self.map.through(now, nic);
            if self.map.distance(&map) > STEP {
                self.update(Self { map, ..*self }, now);
            }
        }
        self.before_step = self.before_step.filter(|&(_, until)| seen < until);
        // Of two that may be true, the later cannot pass for a new least delay.
        let possible = seen.before(OLDEST)..seen.max(self.checked) + NEWEST;
        let maps = [Some(self.map), self.before_step.map(|(map, _)| map)].into_iter().flatten();
        maps.map(|map| map.moment_of(stamp)).filter(|at| possible.contains(at)).max()
    }
}
