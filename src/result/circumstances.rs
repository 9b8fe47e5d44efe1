//! What ran otherwise than was asked, in words (RFC 9097 section 9).

use super::measurement::Measurement;
use super::order::Order;
use crate::session::params::{Algorithm, TestParams};

fn those_that_apply<const N: usize>(notes: [(bool, String); N]) -> impl Iterator<Item = String> {
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note)
}

/// What a server changed of a connection's parameters.
pub fn changes(order: &Order, granted: &TestParams) -> Vec<String> {
    let asked = &order.proposal.params;
    let refused = |what: &str| format!("The server did not grant {what}.");
    let settings = |params: &TestParams| {
        [
            ("sub-interval", params.sub_interval_ms, " ms"),
            ("feedback interval", params.trial_ms.into(), " ms"),
            ("DSCP", (params.tos >> 2).into(), ""),
            ("low delay threshold", params.low_thresh_ms.into(), " ms"),
            ("upper delay threshold", params.upper_thresh_ms.into(), " ms"),
            ("loss threshold", params.seq_err_thresh.into(), ""),
            ("congestion threshold", params.slow_adjust_thresh.into(), ""),
            ("fast step", params.high_speed_delta.into(), " rows"),
            ("number of held sub-intervals", params.held_sub_intervals.into(), ""),
        ]
    };
    let changed =
        settings(granted).into_iter().zip(settings(asked)).filter(|(granted, asked)| granted != asked);
    let numbers =
        changed.map(|((name, value, unit), _)| format!("The server changed the {name} to {value}{unit}."));
    let others = those_that_apply([
        (
            granted.duration_s < asked.duration_s,
            format!("The server shortened the test to {} s.", granted.duration_s),
        ),
        (granted.ce_thresh == 0 && asked.ce_thresh > 0, refused("ECN")),
        (
            asked.random_payload && !granted.random_payload,
            refused("a random payload, so the packets held zeroes"),
        ),
        (asked.one_way_delay && !granted.one_way_delay, refused("a search by one-way delay")),
        (!asked.ignore_reordering && granted.ignore_reordering, refused("counting reordering as loss")),
        (asked.algorithm == Algorithm::C && granted.algorithm == Algorithm::B, refused("algorithm C")),
        (
            order.rate.is_none() && granted.workload != asked.workload,
            "The server changed the starting rate.".to_owned(),
        ),
    ]);
    others.chain(numbers).collect()
}

/// What the path and the hosts did beside carrying the load.
pub fn incidents(measurement: &Measurement) -> impl Iterator<Item = String> {
    let incidents = measurement.incidents();
    let sent = measurement.params().tos >> 2;
    let arrived = incidents.dscp_arrived.unwrap_or(sent);
    let limit = incidents.packet_limit.unwrap_or(0);
    let why_cut = if measurement.has_narrow_hop() {
        "The path's MTU is too small for the usual packets"
    } else {
        "On some flows the usual packets met a narrow hop or were crowded out"
    };
    those_that_apply([
        (arrived != sent, format!("The path changed the DSCP from {sent} to {arrived}.")),
        (limit > 0, format!("{why_cut}, so they were cut to {limit} bytes.")),
        (incidents.ecn_bleached, "The path cleared the ECN marks.".to_owned()),
        (incidents.status_lost > 0, format!("{} Status PDUs were lost on the way back.", incidents.status_lost)),
        (incidents.went_quiet || incidents.peer_went_quiet, "Traffic stopped altogether for a while.".to_owned()),
        (
            incidents.unassigned_drops,
            "The receiver's NIC dropped packets that could not be assigned to a flow. Losses of that time count as the host's, up to that number.".to_owned(),
        ),
    ])
}
