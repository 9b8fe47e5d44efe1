//! What the server knows of one running connection, and its record when it has ended.

use std::sync::Arc;

use log::info;
use serde_json::{Value, json};

use super::result_log::FORMAT_VERSION;
use super::snapshot::{TestView, Totals};
use crate::control::admission::ConnectionId;
use crate::datapath::{Carriage, Carrier, StampSource};
use crate::mbm::finding::Finding;
use crate::mbm::plan::Spec;
use crate::report::json::{checksums, joined, send_wait};
use crate::report::{mbps, rounded, timestamp};
use crate::result::analysis::{Analysis, Method, has_settled};
use crate::result::measurement::{FlowRecord, Measurement};
use crate::result::verdict::Verdict;
use crate::session::ending::Ending;
use crate::session::journal::Journal;
use crate::session::params::{Terms, Workload};
use crate::sys::clock;
use crate::units::{Moment, millis, seconds};
use crate::wire::dialect::Dialect;
use crate::wire::envelope::{AuthMode, Side};
use crate::wire::setup::Membership;

pub struct Running {
    pub id: ConnectionId,
    flow: FlowRecord,
    dialect: Dialect,
    mode: AuthMode,
    membership: Membership,
    /// Its id and name.
    key: Option<(u8, Option<String>)>,
    carrier: Carrier,
    sampled_checksums: bool,
    began: Moment,
}

impl Running {
    pub fn new(
        id: ConnectionId,
        terms: &Terms,
        membership: Membership,
        key: Option<(u8, Option<String>)>,
        carriage: &Carriage,
        journal: Arc<Journal>,
    ) -> Self {
        let began = clock::now();
        let flow = FlowRecord::new(terms, carriage.local, carriage.remote, began, journal);
        Self {
            id,
            flow,
            dialect: terms.envelope.dialect,
            mode: terms.envelope.mode,
            membership,
            key,
            carrier: carriage.carrier,
            sampled_checksums: carriage.sampled_checksums,
            began,
        }
    }

    pub fn flow(&self) -> &FlowRecord {
        &self.flow
    }

    pub fn request_stop(&self) {
        self.flow.journal.request_stop();
    }

    /// It began on XDP, and went on through its socket.
    pub fn note_fallback(&mut self, reason: &str) {
        self.carrier = Carrier::Socket;
        info!(reason; "a test moved from XDP to a socket");
    }

    fn search(&self) -> &'static str {
        match self.flow.params.workload {
            Workload::Search { .. } => self.flow.params.algorithm.into(),
            Workload::FixedRow(_) | Workload::Exact(_) => "fixed",
            Workload::Mbm(_) => "mbm",
        }
    }

    pub fn view(&self, now: Moment) -> TestView {
        let latest = self.flow.journal.latest();
        TestView {
            client: self.flow.remote,
            protocol: self.dialect.to_string(),
            direction: self.flow.params.direction.to_string(),
            search: self.search().to_owned(),
            datapath: self.carrier.to_string(),
            elapsed_seconds: rounded(seconds(now.since(self.began)), 1),
            duration_seconds: self.flow.params.duration_s,
            mbps: latest.map(|sub_interval| mbps(sub_interval.rate(self.flow.ip_overhead))),
        }
    }

    /// Whether it ran to its end, or to where a client that waits for a stable rate would stop it.
    fn is_whole(&self, measurement: &Measurement, analysis: &Analysis) -> bool {
        let measured = analysis.whole.as_ref().map_or(0, |whole| whole.last.number);
        // One flow of several need not be stable when their sum is.
        let is_stable =
            |count| if measurement.is_partial { count >= 3 } else { has_settled(measurement, 0..count) };
        match self.flow.ending() {
            _ if self.flow.journal.reached_end() => true,
            Some(Ending::Completed) => measured > 0,
            Some(Ending::StoppedByPeer) => (measured.saturating_sub(2)..=measured).any(is_stable),
            _ => false,
        }
    }

    /// Counts and logs the connection, and gives its line for the result log. `docs/operations.md` lists the keys.
    pub fn finish(self, stamps: Option<StampSource>, totals: &mut Totals) -> Value {
        let mut measurement = Measurement::of_flow(self.flow.clone());
        measurement.is_partial = self.membership.count > 1;
        let analysis = Analysis::new(&measurement, &Method::default());
        let verdict = Verdict::new(&measurement, &analysis, Side::Server, false);
        let limit = verdict.as_ref().map(|verdict| verdict.limit);
        let params = &self.flow.params;
        let incidents = measurement.incidents();
        let whole = analysis.whole.as_ref();
        let outcome: &str = self.flow.ending().unwrap_or(Ending::PeerSilent).into();
        let max = analysis.max_rate().map(mbps);
        totals.count_test([self.dialect.into(), params.direction.into(), outcome], limit, incidents);
        info!(
            client:% = self.flow.remote, protocol:% = self.dialect, direction:% = params.direction, search = self.search(),
            outcome, max_mbps = max.unwrap_or(0.0), limited_by = limit.map_or("unknown", Into::into), datapath:% = self.carrier;
            "test finished"
        );
        let mbm = match params.workload {
            Workload::Mbm(words) => Spec::from_words(words).zip(self.flow.journal.evidence()),
            _ => None,
        };
        let (key_id, key_name) = self.key.clone().unzip();
        let connection = json!({
            "format_version": FORMAT_VERSION,
            "began": timestamp(measurement.began()),
            "ended": timestamp(measurement.ended()),
            "client": self.flow.remote,
            "server": self.flow.local,
            "protocol": self.dialect.to_string(),
            "auth_mode": self.mode as u8,
            "key_id": key_id,
            "key_name": key_name,
            "test_id": self.membership.ident,
            "flow": self.membership.index,
            "flows": self.membership.count.max(1),
            "direction": params.direction.to_string(),
            "search": self.search(),
            "duration_s": params.duration_s,
            "sub_interval_ms": params.sub_interval_ms,
            "dscp": params.tos >> 2,
            "datapath": self.carrier.to_string(),
            "checksums": checksums(self.sampled_checksums),
            "timestamps": stamps.map(<&str>::from),
        });
        let result = json!({
            "outcome": outcome,
            "valid": analysis.impossible_intervals == 0 && self.is_whole(&measurement, &analysis),
            "limited_by": limit.map(<&str>::from),
            "cause": verdict.as_ref().map(|verdict| <&str>::from(verdict.cause)),
            "max_mbps": max,
            "sustained_mbps": verdict.and_then(|verdict| verdict.sustained).map(mbps),
            "qualified_max_mbps": whole.and_then(|whole| whole.qualified_max).map(|max| mbps(max.rate)),
            "loss_ratio": whole.map(|whole| rounded(whole.total.loss_ratio(), 9)),
            "min_rtt_ms": whole.and_then(|whole| whole.last.minima.round_trip).map(|rtt| rounded(millis(rtt), 3)),
            "loaded_delay_ms": whole.map(|whole| rounded(millis(whole.max.tally.delay.mean()), 3)),
            "packet_limit": incidents.packet_limit,
            "dscp_arrived": incidents.dscp_arrived,
            "send_wait": send_wait(&incidents.send_wait, ["mean_ms", "max_ms", "source"]),
            "unassigned_drops": incidents.unassigned_drops,
            "host_drops": whole.map_or(0, |whole| whole.total.host_drops),
            "unsent": incidents.unsent,
            "stalls": incidents.stalls,
            "sub_interval_mbps": analysis.intervals.iter().map(|interval| mbps(interval.rate)).collect::<Vec<_>>(),
            "sender_mbps": measurement.sender_rates().into_iter().map(mbps).collect::<Vec<_>>(),
            "mbm": mbm.map(|(spec, evidence)| json!({
                "test": spec.test.to_string(),
                "finding": Finding::from_repr(evidence.finding).map(<&str>::from),
            })),
        });
        joined([connection, result])
    }
}
