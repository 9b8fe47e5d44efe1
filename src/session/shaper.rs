//! Turns a rate into the sizes and bursts of the two transmitters, and back.

use super::rate_table::MtuOptions;
use crate::units::{MICRO, MILLI, Nanos, Rate, TICK};
use crate::wire::dialect::Dialect;
use crate::wire::load::HEADER_LEN;
use crate::wire::sending_rate::SendingRate;

/// Sizes in the sending-rate structure leave out this much, whatever the IP version.
pub const ASSUMED_OVERHEAD: u32 = 28;
/// The smallest size that still holds a Load header once IPv6 has taken its 20 bytes.
pub const MIN_PAYLOAD: u32 = 52;
/// Of the small packets of [`Shaper::two_sizes`].
pub const SMALL_PACKET_INTERVAL: Nanos = 10 * MILLI;
const MIN_PACKET: u64 = (MIN_PAYLOAD + ASSUMED_OVERHEAD) as u64;

const TICK_US: u32 = (TICK / MICRO) as u32;
const TICKS_PER_MILLI: u64 = MILLI / TICK;
const TRICKLE_INTERVAL_US: u32 = 50_000;
/// Deployed clients size their buffers for this burst.
const STANDARD_MAX_BURST: u64 = 100;

#[derive(Clone, Copy, Debug)]
pub struct Shaper {
    dialect: Dialect,
    packet: u64,
    /// Used above 1 Gbps.
    largest: u64,
    max_burst: u64,
    full_size: bool,
}

impl Shaper {
    pub fn new(dialect: Dialect, options: MtuOptions, route_mtu: u32) -> Self {
        let fit = |size: u32| u64::from(size.min(route_mtu)).max(2 * MIN_PACKET);
        let packet = fit(options.usual_packet());
        let largest = fit(options.largest_packet());
        Self { dialect, packet, largest, max_burst: u32::MAX.into(), full_size: false }
    }

    pub fn without_jumbo(self) -> Self {
        Self { largest: self.packet, ..self }
    }

    /// With no packet above `mtu`.
    pub fn within(self, mtu: u32) -> Self {
        let mtu = u64::from(mtu).max(2 * MIN_PACKET);
        Self { packet: self.packet.min(mtu), largest: self.largest.min(mtu), ..self }
    }

    /// For rates that another implementation is to send.
    pub fn for_standard_sender(self) -> Self {
        Self { max_burst: STANDARD_MAX_BURST, ..self }
    }

    /// Below one packet a millisecond, send full packets less often instead of the table's small ones.
    pub fn with_full_size_packets(self, full_size: bool) -> Self {
        Self { full_size, ..self }
    }

    pub fn largest_packet(&self) -> u32 {
        self.largest as u32
    }

    /// The most that both transmitters can express together.
    pub fn ceiling(&self) -> Rate {
        Rate::of(2 * self.max_burst * self.largest, TICK).min(Rate::MAX)
    }

    /// For the rates of the standard table, gives that table's rows.
    pub fn shape(&self, rate: Rate) -> SendingRate {
        let per_milli = rate.min(self.ceiling()).bytes_in(MILLI);
        if rate == Rate(0) {
            return self.trickle();
        }
        if per_milli < MIN_PACKET || (self.full_size && per_milli < self.packet) {
            return self.sparse(rate);
        }
        let per_tick = per_milli / TICKS_PER_MILLI;
        let grows = rate > Rate::mbps(1000) && self.largest > self.packet;
        let packet = if grows { (per_tick / 10).min(self.largest) } else { self.packet };
        let mut burst1 = (per_tick / packet).min(self.max_burst);
        let mut rest = per_milli - burst1 * packet * TICKS_PER_MILLI;
        let mut interval2 = 1000;
        if rest / packet >= self.max_burst {
            rest /= TICKS_PER_MILLI;
            interval2 = TICK_US;
        } else if (1..MIN_PACKET).contains(&rest) {
            burst1 -= 1;
            rest += packet * TICKS_PER_MILLI;
        }
        let mut burst2 = rest / packet;
        let mut packet2 = packet;
        let mut addon = rest % packet;
        if (1..MIN_PACKET).contains(&addon) {
            // The remainder is too small for a packet, so the burst's packets each lend it a share.
            let share = (MIN_PACKET - addon).div_ceil(burst2.max(1));
            packet2 = packet - share;
            addon += share * burst2;
        }
        burst2 = burst2.min(self.max_burst);
        let payload = |packet: u64, burst: u64| if burst == 0 { 0 } else { packet as u32 - ASSUMED_OVERHEAD };
        SendingRate {
            interval1: if burst1 == 0 { 0 } else { TICK_US },
            payload1: payload(packet, burst1),
            burst1: burst1 as u32,
            interval2: if rest == 0 { 0 } else { interval2 },
            payload2: payload(packet2, burst2),
            burst2: burst2 as u32,
            addon2: payload(addon, addon),
        }
    }

    /// About `rate`, and never much more, in packets of `size` alone, beside a few of `small`.
    pub fn two_sizes(&self, rate: Rate, size: u32, small: u32) -> SendingRate {
        const LONGEST_INTERVAL: Nanos = 20 * MILLI;
        let rate =
            Rate(rate.min(self.ceiling()).0.saturating_sub(Rate::of(small.into(), SMALL_PACKET_INTERVAL).0));
        let burst_in = |ticks: u64| (rate.bytes_in(ticks * TICK) / u64::from(size)).min(self.max_burst);
        let shortfall =
            |ticks: &u64| rate.0.saturating_sub(Rate::of(burst_in(*ticks) * u64::from(size), ticks * TICK).0);
        // The shortest interval that is nearly exact, or else the most exact.
        let intervals = 1..=LONGEST_INTERVAL / TICK;
        let close = intervals.clone().find(|ticks| burst_in(*ticks) > 0 && shortfall(ticks) <= rate.0 / 100);
        let ticks = close.or(intervals.rev().min_by_key(shortfall)).unwrap_or(1);
        let burst = burst_in(ticks).max(1);
        SendingRate {
            interval1: ticks as u32 * TICK_US,
            payload1: size - ASSUMED_OVERHEAD,
            burst1: burst as u32,
            interval2: (SMALL_PACKET_INTERVAL / MICRO) as u32,
            addon2: small - ASSUMED_OVERHEAD,
            ..SendingRate::default()
        }
    }

    fn trickle(&self) -> SendingRate {
        let (interval2, addon2) = match self.dialect {
            dialect if dialect.has_random_sizes() => {
                (TRICKLE_INTERVAL_US, SendingRate::RANDOM | (self.packet as u32 - ASSUMED_OVERHEAD))
            }
            Dialect::V8 => (1000, 35),
            _ => (1000, 48),
        };
        SendingRate { interval2, addon2, ..SendingRate::default() }
    }

    /// One packet every several milliseconds.
    fn sparse(&self, rate: Rate) -> SendingRate {
        let millis = (self.packet * 8000 / rate.0.max(1)).clamp(1, 10);
        let packet = rate.bytes_in(millis * MILLI).clamp(MIN_PACKET, self.packet);
        SendingRate {
            interval2: millis as u32 * 1000,
            addon2: packet as u32 - ASSUMED_OVERHEAD,
            ..SendingRate::default()
        }
    }

    /// Whether a peer's structure can be sent as it stands: it fits the route, and is paced.
    pub fn permits(&self, rate: &SendingRate) -> bool {
        transmissions(rate).all(|(interval, size, _)| {
            (TICK_US..=TRICKLE_INTERVAL_US).contains(&interval)
                && u64::from(size & !SendingRate::RANDOM) + u64::from(ASSUMED_OVERHEAD) <= self.largest
        })
    }
}

/// The interval, size and count of each part of `rate` that sends anything.
fn transmissions(rate: &SendingRate) -> impl Iterator<Item = (u32, u32, u32)> {
    [
        (rate.interval1, rate.payload1, rate.burst1),
        (rate.interval2, rate.payload2, rate.burst2),
        (rate.interval2, rate.addon2, 1),
    ]
    .into_iter()
    .filter(|&(interval, size, count)| interval > 0 && size > 0 && count > 0)
}

/// The IP size of the largest packets in `rate`, or the top of their range.
pub fn largest_of(rate: &SendingRate) -> u32 {
    sizes_of(rate).max().unwrap_or(0)
}

/// The IP sizes of its packets, a random one at its greatest.
pub fn sizes_of(rate: &SendingRate) -> impl Iterator<Item = u32> {
    transmissions(rate).map(|(_, size, _)| (size & !SendingRate::RANDOM) + ASSUMED_OVERHEAD)
}

/// The mean IP-layer rate of a sending-rate structure.
pub fn rate_of(rate: &SendingRate) -> Rate {
    let parts = transmissions(rate).map(|(interval, size, count)| {
        let top = u64::from(size & !SendingRate::RANDOM).max(HEADER_LEN as u64);
        let twice_mean = top + if size & SendingRate::RANDOM == 0 { top } else { MIN_PAYLOAD.into() };
        let twice_bytes = (twice_mean + 2 * u64::from(ASSUMED_OVERHEAD)).saturating_mul(count.into());
        Rate::of(twice_bytes, 2 * Nanos::from(interval) * MICRO).0
    });
    Rate(parts.fold(0, u64::saturating_add))
}
