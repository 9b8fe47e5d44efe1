//! A report as JSON: OB-UDPST's keys, then ours. `docs/results.md` lists ours.

use serde_json::{Value, json};

pub use super::tr181::joined;
use super::tr181::{self, delay};
use super::{LINE_FRAMING, mbps, rounded, timestamp};
use crate::result::analysis::Analysis;
use crate::result::measurement::{FlowRecord, Interval, Measurement};
use crate::result::verify::Qualification;
use crate::result::{Phase, Report};
use crate::session::ending::Ending;
use crate::session::journal::SENDER_SLICE;
use crate::session::params::{DURATION_S, SUB_INTERVAL_MS, Workload};
use crate::session::records::SendWait;
use crate::units::{MICRO, MILLI, Rate, millis};

pub const MAX_FLOWS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Detail {
    /// Leaves out the software's limits and the input.
    pub brief: bool,
    pub intervals: bool,
    pub our_keys: bool,
}

impl Detail {
    pub const FULL: Self = Self { brief: false, intervals: true, our_keys: true };
}

/// OB-UDPST's `ErrorStatus` and its two messages. A test that finished may still carry a warning.
pub fn error_status(report: &Report) -> (u8, [String; 2]) {
    if let Some(problem) = &report.problem {
        return (problem.udpst_status(), problem.udpst_messages(report.order.min_flows));
    }
    let incidents = report.main().map(|phase| phase.measurement.incidents()).unwrap_or_default();
    // Each pair of codes is "seen here" and "seen by the server". The receiver of the load is the remote
    // end for Status PDUs, and the local one for ECN.
    let receives = u8::from(report.direction == crate::session::params::Direction::Downstream);
    let flows = report.main().map_or(&[][..], |phase| phase.measurement.flows());
    let one_fell_silent = flows.iter().any(|flow| flow.ending() == Some(Ending::PeerSilent));
    let warnings = [
        (incidents.went_quiet || one_fell_silent, 4, "Traffic from the server stopped for a while"),
        (incidents.peer_went_quiet, 5, "Traffic to the server stopped for a while"),
        (incidents.ecn_bleached, 8 - receives, "The path cleared the ECN marks"),
        (incidents.status_lost > 0, 2 + receives, "Status PDUs were lost"),
        (report.flow_unanswered, 1, "A server did not answer, and the test ran without it"),
    ];
    let warning = warnings.into_iter().find(|(applies, ..)| *applies);
    warning.map_or_else(Default::default, |(_, code, message)| {
        (code, [format!("WARNING: {message}"), String::new()])
    })
}

pub fn render(report: &Report, detail: Detail) -> Value {
    let mut document = json!({});
    if !detail.brief {
        document = json!({
            "IPLayerMaxConnections": MAX_FLOWS,
            "IPLayerMaxIncrementalResult": u32::from(*DURATION_S.end()) * 1000 / SUB_INTERVAL_MS.start(),
            "IPLayerCapSupported": {
                "SoftwareVersion": concat!("udpstx ", env!("CARGO_PKG_VERSION")),
                "ControlProtocolVersion": report.order.proposal.dialect.version(),
                "Metrics": "IPLR,Sampled_RTT,IPDV,IPRR,RIPR",
            },
        });
    }
    if let Some(phase) = report.main() {
        if !detail.brief {
            document["Input"] = tr181::input(report, phase);
        }
        document["Output"] = tr181::output(report, phase, detail.intervals);
    }
    let (status, [message, cause]) = error_status(report);
    let errors = json!({"ErrorStatus": status, "ErrorMessage": message, "ErrorMessage2": cause});
    joined([document, errors, if detail.our_keys { our_keys(report) } else { Value::Null }])
}

/// In milliseconds, under `names` for the mean, the maximum and the source. Null without send stamps.
pub fn send_wait(wait: &SendWait, names: [&str; 3]) -> Value {
    let [mean, max, source] = names;
    if wait.waits.is_empty() {
        return Value::Null;
    }
    json!({mean: rounded(millis(wait.waits.mean()), 3), max: rounded(millis(wait.waits.max()), 3), source: wait.source()})
}

/// How many payloads the receiver checked.
pub fn checksums(sampled: bool) -> &'static str {
    if sampled { "sampled" } else { "all" }
}

fn our_keys(report: &Report) -> Value {
    let verdict = report.verdict();
    let order = &report.order;
    let main = report.main();
    let incidents = main.map(|phase| phase.measurement.incidents()).unwrap_or_default();
    let search = main
        .map(|phase| phase.measurement.params())
        .filter(|params| matches!(params.workload, Workload::Search { .. }));
    let criteria = &order.method.criteria;
    let max = main.and_then(|phase| phase.analysis.whole.as_ref()).map(|whole| whole.max);
    let resolution = |coarse: bool| delay(if coarse { MILLI } else { MICRO });
    json!({
        "Diagnostics": {
            "Datapath": report.datapath.carrier.to_string(),
            "XdpMode": report.datapath.xdp_mode.map(|mode| mode.to_string()),
            "DatapathFallback": report.datapath.fallback,
            "Timestamps": report.stamp_source().to_string(),
            "PayloadChecksums": checksums(report.datapath.sampled_checksums),
            "LimitedBy": verdict.as_ref().map(|verdict| <&str>::from(verdict.limit)),
            "Cause": verdict.as_ref().map(|verdict| <&str>::from(verdict.cause)),
            "SustainedRate": verdict.as_ref().and_then(|verdict| verdict.sustained).map(mbps),
            "Explanation": verdict.as_ref().map(|verdict| &verdict.explanation),
            "Advice": verdict.as_ref().map(|verdict| verdict.advice),
            "Search": search.map(|params| params.algorithm.to_string()),
            "HostDrops": main.and_then(|phase| phase.analysis.whole.as_ref()).map_or(0, |whole| whole.total.host_drops),
            "Unsent": incidents.unsent,
            "Stalls": incidents.stalls,
            "StatusLost": incidents.status_lost,
            "UnassignedDrops": incidents.unassigned_drops,
            "SendWait": send_wait(&incidents.send_wait, ["Mean", "Max", "Source"]),
        },
        "Context": {
            "Direction": report.direction.to_string(),
            "Valid": report.is_valid(),
            "Protocol": order.proposal.dialect.to_string(),
            "AuthMode": order.proposal.key.as_ref().map_or(0, |_| order.proposal.mode as u8),
            "Criteria": {
                "MaxLossRatio": criteria.max_loss,
                "MaxRTTVariation": criteria.max_delay.map(delay),
                "MaxReorderedRatio": criteria.max_reordering,
            },
            "HopLimit": report.hop_limit,
            "MeanPacketSize": max.map(|max| max.mean_packet()),
            "PacketSizeLimit": incidents.packet_limit,
            "DSCPArrived": incidents.dscp_arrived,
            "PDVResolution": max.map(|max| resolution(max.precision.coarse_delay)),
            "RTTResolution": max.map(|max| resolution(max.precision.coarse_round_trip)),
            "Circumstances": report.notes,
            "Note": order.note,
        },
        "Phases": report.phases.iter().map(|each| phase(report, each)).collect::<Vec<_>>(),
    })
}

/// The columns of RFC 9097's table 2 for one sub-interval.
fn maximum(max: &Interval) -> Value {
    let (least, most) = max.round_trips();
    json!({
        "MaxIPLayerCapacity": mbps(max.rate),
        "LineRate": mbps(max.rate_with(LINE_FRAMING)),
        "TimeOfMax": timestamp(max.ended),
        "LossRatio": rounded(max.tally.loss_ratio(), 9),
        "RTTMin": delay(least),
        "RTTMax": delay(most),
    })
}

fn sender_rates(rates: Vec<Rate>) -> Value {
    rates.into_iter().map(mbps).collect()
}

fn flow(report: &Report, flow: &FlowRecord) -> Value {
    let analysis = Analysis::new(&Measurement::of_flow(flow.clone()), &report.order.method);
    json!({
        "Client": flow.local,
        "Server": flow.remote,
        "Outcome": flow.ending().map(<&str>::from),
        "MaxIPLayerCapacity": analysis.max_rate().map(mbps),
        "LossRatio": analysis.whole.as_ref().map(|whole| rounded(whole.total.loss_ratio(), 9)),
        "IPLayerCapacity": analysis.intervals.iter().map(|interval| mbps(interval.rate)).collect::<Vec<_>>(),
        "SenderBitRate": sender_rates(flow.journal.sender_rates()),
    })
}

fn phase(report: &Report, phase: &Phase) -> Value {
    let measurement = &phase.measurement;
    let whole = phase.analysis.whole.as_ref();
    let details = json!({
        "QualifiedMax": whole.and_then(|whole| whole.qualified_max.as_ref()).map(maximum),
        "Modes": phase.analysis.modes.iter().map(|mode| maximum(&mode.max)).collect::<Vec<_>>(),
        "FixedRate": measurement.fixed_rate().map(mbps),
        "Qualified": phase.qualification.map(|outcome| outcome == Qualification::Passed),
        "Qualification": phase.qualification.map(Qualification::describe),
        "IncrementalResult": phase.analysis.intervals.iter().map(tr181::incremental).collect::<Vec<_>>(),
        "SenderBitRateInterval": SENDER_SLICE / MILLI,
        "SenderBitRate": sender_rates(measurement.sender_rates()),
        "Flows": measurement.flows().iter().map(|each| flow(report, each)).collect::<Vec<_>>(),
    });
    let name = json!({"Phase": phase.kind.to_string(), "NumberOfFlows": measurement.flows().len()});
    joined([name, whole.map_or(json!({"MaxIPLayerCapacity": null}), |whole| maximum(&whole.max)), details])
}
