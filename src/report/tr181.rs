//! The `Input` and `Output` objects, with the names, nesting and units of OB-UDPST 9's JSON (TR-181).

use serde_json::{Value, json};

use super::{ETHERNET_FRAMING, mbps, rounded, timestamp};
use crate::result::analysis::{Mode, Split};
use crate::result::measurement::Interval;
use crate::result::{Phase, Report};
use crate::session::lifecycle::{GIVE_UP_AFTER, QUIET_AFTER};
use crate::session::params::{Direction, Workload};
use crate::session::rate_table::Row;
use crate::session::shaper::{ASSUMED_OVERHEAD, MIN_PAYLOAD};
use crate::session::tally::{Spread, Tally};
use crate::units::{MILLI, Nanos, Rate, SECOND, ratio, seconds};

const TIMEOUT_MS: Nanos = QUIET_AFTER / MILLI;
const TMAX_RTT_MS: Nanos = GIVE_UP_AFTER / MILLI;

/// Seconds, to the microsecond.
pub fn delay(span: Nanos) -> f64 {
    rounded(seconds(span), 6)
}

fn one_way_delay(delay: Option<i64>) -> f64 {
    rounded(delay.unwrap_or(0) as f64 / 1e9, 6)
}

/// The members of all `parts`, in order.
pub fn joined<const N: usize>(parts: [Value; N]) -> Value {
    Value::Object(
        parts
            .into_iter()
            .filter_map(|part| if let Value::Object(members) = part { Some(members) } else { None })
            .flatten()
            .collect(),
    )
}

pub fn input(report: &Report, phase: &Phase) -> Value {
    let order = &report.order;
    let flow = phase.measurement.first();
    let params = phase.measurement.params();
    let (start_row, fixed_row) = match params.workload {
        Workload::FixedRow(row) => (row, Some(row)),
        Workload::Exact(rate) => (flow.options.standard_row(rate), Some(flow.options.standard_row(rate))),
        Workload::Search { start } => (start.unwrap_or_default(), None),
        Workload::Mbm(_) => (Row(0), None),
    };
    let hosts = order.hosts.iter().map(|host| json!({"Host": host.name, "HostIPAddress": host.address.ip(), "ControlPort": host.address.port()}));
    let addresses = json!({
        "Interface": order.watched_interface.as_deref().unwrap_or_default(),
        "Role": if report.direction == Direction::Upstream { "Sender" } else { "Receiver" },
        "ID": phase.measurement.ident,
        "Host": order.hosts.first().map(|host| &host.name),
        "HostIPAddress": order.hosts.first().map(|host| host.address.ip()),
        "Port": flow.remote.port(),
        "NumberOfHosts": order.hosts.len(),
        "HostList": hosts.collect::<Vec<_>>(),
        "ClientIPAddress": flow.local.ip(),
        "ClientPort": flow.local.port(),
        "JumboFramesPermitted": u8::from(flow.options.jumbo),
        "NumberOfConnections": order.flows,
        "MinNumOfConnections": order.min_flows,
        "DSCP": params.tos >> 2,
        "ECN": params.tos & 3,
        "CEThreshold": params.ce_thresh,
        "ProtocolVersion": order.family.to_string(),
        "UDPPayloadMin": MIN_PAYLOAD + ASSUMED_OVERHEAD - flow.ip_overhead,
        "UDPPayloadMax": flow.options.largest_packet() - flow.ip_overhead,
        "UDPPayloadDefault": flow.options.usual_packet() - flow.ip_overhead,
        "UDPPayloadContent": if params.random_payload { "random" } else { "zeroes" },
    });
    let method = json!({
        "TestType": if fixed_row.is_some() { "Fixed" } else { "Search" },
        "IPDVEnable": u8::from(params.one_way_delay),
        "IPRREnable": 1,
        "RIPREnable": 1,
        "PreambleDuration": order.method.preamble as u64 * u64::from(params.sub_interval_ms),
        "MaxRequiredBandwidth": order.proposal.bandwidth,
        "StartSendingRateIndex": start_row.0,
        "SendingRateIndex": fixed_row.map_or(-1, |row| i32::from(row.0)),
        "NumberTestSubIntervals": params.sub_interval_count(),
        "NumberFirstModeTestSubIntervals": if let Split::After(count) = order.method.split { count } else { 0 },
        "NumberFirstModeSuppSubIntervals": params.held_sub_intervals,
        "TestSubInterval": params.sub_interval_ms,
        "StatusFeedbackInterval": params.trial_ms,
        "TimeoutNoTestTraffic": TIMEOUT_MS,
        "TimeoutNoStatusMessage": TIMEOUT_MS,
        "Tmax": order.tmax_ms(),
        "TmaxRTT": TMAX_RTT_MS,
        "TimestampResolution": 1,
        "SeqErrThresh": params.seq_err_thresh,
        "ReordDupIgnoreEnable": u8::from(params.ignore_reordering),
        "LowerThresh": params.low_thresh_ms,
        "UpperThresh": params.upper_thresh_ms,
        "HighSpeedDelta": params.high_speed_delta,
        "SlowAdjThresh": params.slow_adjust_thresh,
        "HSpeedThresh": Row::GIGABIT.rate().0,
        "RateAdjAlgorithm": params.algorithm.to_string(),
        "InterfaceDeterminesMax": u8::from(order.method.interface_decides),
    });
    joined([addresses, method])
}

/// `suffix` is what TR-181 appends to some of the names in each object.
fn transfer(tally: &Tally, suffix: &str) -> Value {
    let share = |count| rounded(ratio(count, tally.sent()), 9);
    let spread = |name: &str, spread: &Spread| {
        json!({
            format!("{name}Min"): delay(spread.min()),
            format!("{name}Avg"): delay(spread.mean()),
            format!("{name}Max"): delay(spread.max()),
            format!("{name}Range{suffix}"): delay(spread.max() - spread.min()),
        })
    };
    let counts = json!({
        "DeliveredPercent": rounded(100.0 * tally.delivered_ratio(), 2),
        format!("LossRatio{suffix}"): share(tally.lost),
        format!("ReorderedRatio{suffix}"): share(tally.reordered),
        format!("ReplicatedRatio{suffix}"): share(tally.duplicated),
        "CEPercentOfDelivered": rounded(100.0 * ratio(tally.ce_marks, tally.datagrams), 2),
        "LossCount": tally.lost,
        "ReorderedCount": tally.reordered,
        "ReplicatedCount": tally.duplicated,
        "CECountOfDelivered": tally.ce_marks,
    });
    joined([counts, spread("PDV", &tally.delay), spread("RTT", &tally.rtt)])
}

fn interface(rate: Option<Rate>) -> f64 {
    mbps(rate.unwrap_or_default())
}

pub fn incremental(interval: &Interval) -> Value {
    let when = json!({
        "Interval": interval.number,
        "Seconds": rounded(seconds(interval.since_start), 3),
        "TimeOfSubInterval": timestamp(interval.ended),
        "ActiveConnections": interval.flows,
    });
    let rates = json!({
        "IPLayerCapacity": mbps(interval.rate),
        "InterfaceEthMbps": interface(interval.interface_rate),
        "MinOnewayDelay": one_way_delay(interval.least_one_way),
    });
    joined([when, transfer(&interval.tally, ""), rates])
}

fn summary((index, mode): (usize, &Mode)) -> Value {
    let rates = json!({
        "IPLayerCapacitySummary": mbps(mode.mean_rate),
        "InterfaceEthMbps": interface(mode.mean_interface_rate),
        "MinOnewayDelaySummary": one_way_delay(mode.last.minima.one_way),
        "MinRTTSummary": delay(mode.last.minima.round_trip.unwrap_or(0)),
    });
    joined([
        json!({"Mode": index + 1, "Intervals": mode.count, "ActiveConnections": mode.last.flows}),
        transfer(&mode.total, "Summary"),
        rates,
    ])
}

fn at_max((index, mode): (usize, &Mode)) -> Value {
    let max = &mode.max;
    let [no_fcs, with_fcs, with_vlan] = ETHERNET_FRAMING.map(|framing| mbps(mode.max.rate_with(framing)));
    let when = json!({"Mode": index + 1, "Intervals": mode.count, "TimeOfMax": timestamp(max.ended), "ActiveConnections": max.flows});
    let rates = json!({
        "MaxIPLayerCapacity": mbps(max.rate),
        "InterfaceEthMbps": interface(max.interface_rate),
        "MaxETHCapacityNoFCS": no_fcs,
        "MaxETHCapacityWithFCS": with_fcs,
        "MaxETHCapacityWithFCSVLAN": with_vlan,
        "MinOnewayDelayAtMax": one_way_delay(max.least_one_way),
    });
    joined([when, transfer(&max.tally, "AtMax"), rates])
}

pub fn output(report: &Report, phase: &Phase, with_intervals: bool) -> Value {
    let measurement = &phase.measurement;
    let analysis = &phase.analysis;
    let measured = measurement.params().measured_time();
    let mut output = json!({
        "BOMTime": timestamp(measurement.began()),
        "TmaxUsed": report.order.tmax_ms(),
        "TestInterval": if measured.is_multiple_of(SECOND) { json!(measured / SECOND) } else { json!(seconds(measured)) },
        "TmaxRTTUsed": TMAX_RTT_MS,
        "TimestampResolutionUsed": 1,
    });
    let modes = || analysis.stated_modes().iter().enumerate();
    if let Some(first) = modes().next() {
        if with_intervals {
            output["IncrementalResult"] = analysis.intervals.iter().map(incremental).collect();
        }
        output["Summary"] = summary(first);
        output["ModalSummary"] = modes().skip(1).map(summary).collect();
        output["AtMax"] = at_max(first);
        output["ModalResult"] = modes().skip(1).map(at_max).collect();
        output["ECNBleachingDetected"] = u8::from(measurement.incidents().ecn_bleached).into();
    }
    output["EOMTime"] = timestamp(measurement.ended()).into();
    output["Status"] = if report.is_valid() { "Complete" } else { "Error_Other" }.into();
    output
}
