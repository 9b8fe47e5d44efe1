//! The little that is kept of each test: about 60 bytes, so that quantiles can be exact.

use std::net::IpAddr;
use std::rc::Rc;

use ipnet::IpNet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Metric {
    CapacityMbps,
    LossRatio,
    LoadedDelayMs,
    IdleRttMs,
}

impl Metric {
    pub const ALL: [Self; 4] = [Self::CapacityMbps, Self::LossRatio, Self::LoadedDelayMs, Self::IdleRttMs];
}

/// What many tests have in common, and share one copy of.
#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Labels {
    pub key: String,
    pub protocol: String,
    pub cause: String,
    pub server: IpAddr,
}

#[derive(Debug)]
pub struct Sample {
    pub prefix: IpNet,
    pub labels: Rc<Labels>,
    pub unix_second: i64,
    /// Of the time zone that hours and days are counted in.
    pub utc_offset_seconds: i32,
    pub is_upstream: bool,
    /// In the order of `Metric::ALL`; not a number where the log has none.
    pub(super) values: [f32; Metric::ALL.len()],
}

impl Sample {
    pub fn value(&self, metric: Metric) -> Option<f32> {
        Some(self.values[metric as usize]).filter(|value| value.is_finite())
    }
}
