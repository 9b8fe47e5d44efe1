//! One-way delay variation and round-trip time, from the stamps in Load PDUs.

use crate::session::records::{Minima, RoundTrip};
use crate::units::{MILLI, Nanos, WallTime};
use crate::wire::load::{Load, Stamp};

/// No delay is counted as longer: beyond it lie only false stamps.
const LONGEST: Nanos = 100_000 * MILLI;

#[derive(Debug, Default)]
pub struct DelayGauge {
    last_sent: WallTime,
    last_delta: i64,
    /// What steps of the sender's clock have added to every delta since.
    stepped: i64,
    last_echo: Stamp,
    /// The least round trip rests on no estimate.
    least_is_firm: bool,
    pub minima: Minima,
    pub minimum_updated: bool,
}

impl DelayGauge {
    /// The datagram's one-way delay above the smallest so far.
    #[inline]
    pub fn one_way(&mut self, sent: WallTime, arrived: WallTime, in_order: bool) -> Nanos {
        let mut delta = arrived.0.wrapping_sub(sent.0).cast_signed().wrapping_sub(self.stepped);
        if in_order {
            // Only a step of its clock makes a sender's time run backwards. A step forwards needs no
            // care: it looks like a new minimum.
            if sent.0.saturating_add(MILLI) < self.last_sent.0 {
                std::hint::cold_path();
                self.stepped = self.stepped.wrapping_add(delta.wrapping_sub(self.last_delta));
                delta = self.last_delta;
            }
            self.last_sent = sent;
            self.last_delta = delta;
        }
        match self.minima.one_way {
            Some(min) if delta >= min => delta.abs_diff(min).min(LONGEST),
            _ => {
                self.minima.one_way = Some(delta);
                self.minimum_updated = true;
                0
            }
        }
    }

    #[inline]
    pub fn is_new_echo(&self, load: &Load) -> bool {
        load.status_sent.0 > self.last_echo.0
    }

    /// The round trip of the first Load PDU that echoes a Status PDU, and its excess over the smallest.
    pub fn round_trip(
        &mut self,
        load: &Load,
        arrived: WallTime,
        delay_unit: Nanos,
        estimated: bool,
    ) -> Option<(RoundTrip, Nanos)> {
        let status_sent = load.status_sent.time();
        // Arrival stamps come from another clock reading than the send time, so allow a little skew.
        let raw = (arrived.0 + MILLI).checked_sub(status_sent.0)?.saturating_sub(MILLI);
        if raw > LONGEST {
            return None;
        }
        self.last_echo = load.status_sent;
        let response_delay = Nanos::from(load.response_delay) * delay_unit;
        let mut time = raw.saturating_sub(response_delay);
        // An estimate of the sender's own wait may be too high, and must not undercut a measured minimum.
        if let Some(least) = self.minima.round_trip.filter(|_| estimated && self.least_is_firm) {
            time = time.max(least);
        }
        let replaces_estimate = !estimated && !self.least_is_firm;
        if replaces_estimate || self.minima.round_trip.is_none_or(|min| time < min) {
            self.minima.round_trip = Some(time);
            self.minimum_updated = true;
            self.least_is_firm |= !estimated;
        }
        let sample = RoundTrip { status_sent, response_delay, time, status_errors: load.status_errors };
        Some((sample, time - self.minima.round_trip?))
    }
}
