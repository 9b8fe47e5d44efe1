//! The server's state at one instant. `status` and the metrics both show this.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use strum::{EnumCount, VariantArray};

use super::histograms::Distribution;
use crate::control::gate::{Gate, Outcome};
use crate::control::policy::Refusal;
use crate::datapath::Datapath;
use crate::datapath::worker::counters::{Counter, WorkerCounters};
use crate::logging;
use crate::result::verdict::Limit;
use crate::session::ending::Ending;
use crate::session::params::Direction;
use crate::session::records::Incidents;
use crate::sys::guard::EarlyDrops;
use crate::units::seconds;
use crate::wire::Reject;

/// To one kind of request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Answers {
    pub accepted: u64,
    pub refused: u64,
}

impl Answers {
    pub fn count<T>(&mut self, outcome: &Outcome<T>) {
        self.accepted += u64::from(matches!(outcome, Outcome::Accepted(_)));
        self.refused += u64::from(matches!(outcome, Outcome::Refused { .. }));
    }
}

/// What the control loop has counted since it started.
#[derive(Debug, Default)]
pub struct Totals {
    /// By protocol, direction and outcome.
    pub tests: BTreeMap<[&'static str; 3], u64>,
    pub limits: BTreeMap<&'static str, u64>,
    pub refusals: BTreeMap<&'static str, u64>,
    pub control_drops: [u64; Reject::COUNT],
    pub setups: Answers,
    pub activations: Answers,
    pub legacy_connections: u64,
    pub abandoned_setups: u64,
    pub socket_fallbacks: u64,
    pub unsent: u64,
    pub stalls: u64,
    pub reload_failed: bool,
}

impl Totals {
    pub fn count_test(&mut self, labels: [&'static str; 3], limit: Option<Limit>, incidents: Incidents) {
        *self.tests.entry(labels).or_default() += 1;
        if let Some(limit) = limit {
            *self.limits.entry(limit.into()).or_default() += 1;
        }
        self.unsent += incidents.unsent;
        self.stalls += incidents.stalls;
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TestView {
    pub client: SocketAddr,
    pub protocol: String,
    pub direction: String,
    pub search: String,
    pub datapath: String,
    pub elapsed_seconds: f64,
    pub duration_seconds: u16,
    /// Of the last sub-interval.
    pub mbps: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TestCount {
    pub protocol: String,
    pub direction: String,
    pub outcome: String,
    pub count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WorkerView {
    pub cpu_seconds: f64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub received_packets: u64,
    pub received_bytes: u64,
}

/// What is held for connections. All but the last two are zero on an idle server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Held {
    pub pending: usize,
    pub flows: usize,
    pub map_entries: usize,
    pub frames_in_flight: u64,
    pub downstream_mbps: f64,
    pub upstream_mbps: f64,
    pub journal_bytes: usize,
    pub remembered_setups: usize,
    pub quota_sources: usize,
}

pub type Counts = BTreeMap<String, u64>;

/// After an upgrade, `status` may be newer than the server that it asks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    pub version: String,
    pub uptime_seconds: u64,
    pub draining: bool,
    pub reload_failed: bool,
    pub datapath: String,
    pub xdp_mode: Option<String>,
    pub timestamps: String,
    /// Why no test can work.
    pub failure: Option<String>,
    pub xdp_degraded: bool,
    /// Flows that got no packets through XDP.
    pub xdp_faults: Counts,
    pub max_connections: usize,
    pub max_journal_bytes: usize,
    pub tests: Vec<TestView>,
    pub finished: Vec<TestCount>,
    pub limited_by: Counts,
    pub refusals: Counts,
    /// Datagrams that were not fit to use.
    pub drops: Counts,
    /// Datagrams that this host failed to send or receive.
    pub host_drops: Counts,
    pub unusual_frames: Counts,
    pub abandoned_setups: u64,
    pub socket_fallbacks: u64,
    pub stalls: u64,
    pub lost_results: u64,
    pub lost_log_lines: u64,
    pub stopped_for_memory: u64,
    pub keyless_tests: u64,
    pub keyless_sources: usize,
    pub distributions: Vec<Distribution>,
    pub workers: Vec<WorkerView>,
    pub held: Held,
}

/// Every reason is there from the start, so that a rule on its increase sees the first one.
fn all<T: VariantArray + Copy + Into<&'static str>>(count: impl Fn(T) -> u64) -> Counts {
    T::VARIANTS.iter().map(|&each| (each.into().to_owned(), count(each))).collect()
}

impl Snapshot {
    /// All but the uptime, and what the register knows.
    pub fn take(gate: &Gate, datapath: &Datapath, totals: &Totals, early: EarlyDrops) -> Self {
        let summary = datapath.summary();
        let health = datapath.health();
        let usage = datapath.usage();
        let census = gate.census();
        let sum = |counter: &dyn Fn(&WorkerCounters) -> &Counter| {
            datapath.counters().map(|each| counter(each).get()).sum::<u64>()
        };
        let named =
            |pairs: &[(&str, u64)]| pairs.iter().map(|&(name, count)| (name.to_owned(), count)).collect();
        let mut finished = totals.tests.clone();
        for (&dialect, &ending) in gate
            .policy
            .dialects
            .iter()
            .flat_map(|dialect| Ending::VARIANTS.iter().map(move |each| (dialect, each)))
        {
            for direction in [Direction::Downstream, Direction::Upstream] {
                finished.entry([dialect.into(), direction.into(), ending.into()]).or_default();
            }
        }
        let mut drops = all(|reject: Reject| {
            let unread = if reject == Reject::Malformed { early.malformed } else { 0 };
            unread + totals.control_drops[reject as usize] + sum(&|each| &each.rejects[reject as usize])
        });
        drops.insert("source_rate".to_owned(), early.source_rate);
        drops.insert("overflow".to_owned(), early.overflow);
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            draining: gate.draining,
            reload_failed: totals.reload_failed,
            datapath: summary.carrier.to_string(),
            xdp_mode: summary.xdp_mode.map(|mode| mode.to_string()),
            timestamps: summary.stamps.to_string(),
            failure: health.failure,
            xdp_degraded: health.degraded,
            xdp_faults: health
                .xdp_faults
                .iter()
                .map(|&(fault, count)| (<&str>::from(fault).to_owned(), count))
                .collect(),
            max_connections: gate.policy.limits.max_connections,
            max_journal_bytes: gate.policy.limits.max_journal_bytes,
            finished: Vec::from_iter(finished.into_iter().map(|(labels, count)| {
                let [protocol, direction, outcome] = labels.map(str::to_owned);
                TestCount { protocol, direction, outcome, count }
            })),
            limited_by: all(|limit: Limit| totals.limits.get(limit.into()).copied().unwrap_or(0)),
            refusals: all(|refusal: Refusal| totals.refusals.get(refusal.into()).copied().unwrap_or(0)),
            drops,
            host_drops: named(&[
                ("receive", sum(&|each| &each.receive_drops)),
                ("send", sum(&|each| &each.send_drops)),
                ("nic", health.nic_drops),
                ("unsent", totals.unsent),
            ]),
            unusual_frames: named(&[
                ("unfinished_checksum", sum(&|each| &each.unfinished_checksums)),
                ("merged", sum(&|each| &each.merged_frames)),
            ]),
            abandoned_setups: totals.abandoned_setups,
            socket_fallbacks: totals.socket_fallbacks,
            stalls: totals.stalls,
            lost_log_lines: logging::lost_lines(),
            stopped_for_memory: gate.running().stopped_for_memory,
            keyless_tests: gate.keyless_tests,
            keyless_sources: census.keyless_sources,
            workers: Vec::from_iter(datapath.counters().map(|each| WorkerView {
                cpu_seconds: seconds(each.cpu_nanos.get()),
                sent_packets: each.sent_packets.get(),
                sent_bytes: each.sent_bytes.get(),
                received_packets: each.received_packets.get(),
                received_bytes: each.received_bytes.get(),
            })),
            held: Held {
                pending: census.pending,
                flows: usage.flows,
                map_entries: usage.map_entries,
                frames_in_flight: usage.frames_in_flight,
                downstream_mbps: census.reserved_downstream.as_mbps(),
                upstream_mbps: census.reserved_upstream.as_mbps(),
                remembered_setups: census.remembered_setups,
                quota_sources: census.quota_sources,
                journal_bytes: gate.running().journal_bytes,
            },
            ..Self::default()
        }
    }
}
