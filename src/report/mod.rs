//! Results as they are written for people and for machines.

pub mod csv;
pub mod history;
pub mod html;
pub mod json;
pub mod mbm;
mod page;
mod plot;
pub mod prometheus;
pub mod text;
mod tr181;
pub mod trace;
pub mod udpst_text;

use crate::result::measurement::Interval;
use crate::units::{Nanos, Rate, WallTime};

/// What Ethernet adds to an IP packet: its header, then also the FCS, then also a VLAN tag.
pub const ETHERNET_FRAMING: [u32; 3] = [14, 18, 22];
/// The header, FCS, preamble and gap: all that a packet takes of the line.
pub const LINE_FRAMING: u32 = 38;

pub fn rounded(value: f64, decimals: i32) -> f64 {
    let scale = 10f64.powi(decimals);
    (value * scale).round() / scale
}

pub fn mbps(rate: Rate) -> f64 {
    rounded(rate.as_mbps(), 2)
}

/// The least round-trip time so far, and the sub-interval's mean. `None` if it has no sample of one.
fn idle_and_loaded(interval: &Interval) -> Option<(Nanos, Nanos)> {
    let idle = interval.minima.round_trip.filter(|_| !interval.tally.rtt.is_empty())?;
    Some((idle, idle + interval.tally.rtt.mean()))
}

/// RFC 3339 in UTC, to the microsecond.
pub fn timestamp(time: WallTime) -> String {
    format!("{:.6}", jiff::Timestamp::from_nanosecond(time.0.into()).unwrap_or_default())
}
