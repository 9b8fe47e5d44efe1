//! Sends a sending-rate structure by deadline, with bounded catch-up.

use crate::session::shaper::{ASSUMED_OVERHEAD, MIN_PAYLOAD};
use crate::units::{MICRO, Moment, Nanos, TICK};
use crate::wire::load::HEADER_LEN;
use crate::wire::sending_rate::SendingRate;

/// The most that one flow sends in a turn, so that flows share a busy worker.
const TURN: u32 = 128;

/// On a crowded worker, a flow that would send fewer each tick lets this many gather. The table's own rows
/// send up to nine at once.
const GATHERED: u32 = 8;

/// Equal datagrams at a steady interval.
#[derive(Clone, Copy, Debug)]
struct Train {
    next: Moment,
    interval: u32,
    size: u32,
    burst: u32,
    owed: u32,
    most_owed: u32,
    /// How long it may wait to gather a burst.
    patience: u32,
}

impl Train {
    const IDLE: Self =
        Self { next: Moment::NEVER, interval: 0, size: 0, burst: 0, owed: 0, most_owed: 0, patience: 0 };

    fn set(&mut self, now: Moment, interval_us: u32, size: u32, burst: u32, catch_up: Nanos) {
        if interval_us == 0 || size == 0 || burst == 0 {
            *self = Self::IDLE;
            return;
        }
        let interval = interval_us.saturating_mul(MICRO as u32);
        let latest = if self.next == Moment::NEVER { now } else { now + interval.into() };
        let most_owed = burst.saturating_mul(1 + catch_up.div_ceil(interval.into()) as u32);
        let next = self.next.min(latest.up_to_tick());
        // Most of what may be caught up is left for stalls.
        let ticks = (GATHERED.div_ceil(burst) - 1).min((catch_up / 3 / TICK) as u32);
        let patience = if Nanos::from(interval) == TICK { ticks * interval } else { 0 };
        *self = Self { next, interval, size, burst, owed: self.owed.min(most_owed), most_owed, patience };
    }

    /// Adds what has come due, and gives the datagrams that are now too late to send.
    #[inline]
    fn accrue(&mut self, now: Moment) -> u64 {
        let late = now.since(self.next);
        let interval = Nanos::from(self.interval);
        // A division by a constant is far cheaper, and ticks are by far the most frequent.
        let rounds = 1 + if interval == TICK { late / TICK } else { late / interval };
        self.next += rounds * interval;
        let owed = u64::from(self.owed).saturating_add(rounds.saturating_mul(self.burst.into()));
        self.owed = owed.min(self.most_owed.into()) as u32;
        owed - u64::from(self.owed)
    }
}

#[derive(Debug)]
#[repr(C)]
pub struct Pacer {
    /// What IPv6's longer header takes from a size.
    extra_header: u32,
    /// The add-on, the second transmitter, the first: a busy host starves the largest share, not the smallest.
    trains: [Train; 3],
    catch_up: Nanos,
    /// Datagrams that came due and were never sent. They used no sequence number.
    pub unsent: u64,
    sizes: fastrand::Rng,
}

impl Pacer {
    /// After a delay, at most `catch_up` of the load is made up for; a longer burst would inflate the result.
    pub fn new(ip_overhead: u32, catch_up: Nanos, seed: u64) -> Self {
        let extra_header = ip_overhead - ASSUMED_OVERHEAD;
        let sizes = fastrand::Rng::with_seed(seed);
        Self { extra_header, trains: [Train::IDLE; 3], catch_up, unsent: 0, sizes }
    }

    pub fn set_rate(&mut self, now: Moment, rate: &SendingRate) {
        let [addon, second, first] = &mut self.trains;
        // The add-on and the second transmitter's burst share a clock.
        let shared = addon.next.min(second.next);
        addon.next = shared;
        second.next = shared;
        addon.set(now, rate.interval2, rate.addon2, 1, self.catch_up);
        second.set(now, rate.interval2, rate.payload2, rate.burst2, self.catch_up);
        first.set(now, rate.interval1, rate.payload1, rate.burst1, self.catch_up);
    }

    /// Offers what is due to `send(payload_len, count)`, which says how many it took. Gives the next deadline.
    #[inline]
    pub fn run(&mut self, now: Moment, crowded: bool, mut send: impl FnMut(u16, u32) -> u32) -> Moment {
        let mut deadline = Moment::NEVER;
        for train in &mut self.trains {
            if now >= train.next {
                self.unsent += train.accrue(now);
            }
            if train.owed > 0 {
                let mut size = train.size & !SendingRate::RANDOM;
                let mut count = train.owed.min(TURN);
                if size != train.size {
                    size = self.sizes.u32(MIN_PAYLOAD.min(size)..=size);
                    count = 1;
                }
                if size >= MIN_PAYLOAD {
                    size -= self.extra_header;
                }
                train.owed -= send(size.max(HEADER_LEN as u32) as u16, count).min(count);
            }
            deadline = deadline.min(if train.owed > 0 {
                now
            } else {
                train.next + if crowded { train.patience.into() } else { 0 }
            });
        }
        deadline
    }
}
