//! Our counts under the keys of OB-UDPST's statistics files, schema 1.0.
//!
//! The `system` groups describe its event loop and its system calls. We have neither, and give zeroes.

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};
use serde_json::{Value, json};

use crate::control::connections::Traffic;
use crate::control::gate::Census;
use crate::control::policy::Refusal;
use crate::report::rounded;
use crate::server::snapshot::{Answers, Snapshot};
use crate::session::params::Direction;
use crate::session::rate_table::MtuOptions;
use crate::units::{MICRO, Moment, Rate, WallTime, seconds};
use crate::wire::Reject;
use crate::wire::dialect::Dialect;

/// What the command line said of this server.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    /// Both are empty for a server on all addresses.
    pub host_name: String,
    pub host_address: String,
    pub port: u16,
    pub options: MtuOptions,
    pub bandwidth_mbps: u32,
}

/// What the server has counted by one instant.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub at: Moment,
    pub wall: WallTime,
    pub snapshot: Snapshot,
    /// By direction.
    pub traffic: [Traffic; 2],
    pub setups: Answers,
    pub activations: Answers,
    pub legacy_connections: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Peaks {
    connections: usize,
    downstream: Rate,
    upstream: Rate,
}

impl Peaks {
    pub fn note(&mut self, census: &Census) {
        self.connections = self.connections.max(census.admitted);
        self.downstream = self.downstream.max(census.reserved_downstream);
        self.upstream = self.upstream.max(census.reserved_upstream);
    }
}

pub fn zoned(time: WallTime, zone: &TimeZone) -> ZonedDateTime {
    Timestamp::from_nanosecond(time.0.into()).unwrap_or_default().to_zoned_datetime(zone.clone())
}

fn timestamp(time: WallTime) -> f64 {
    (time.0 / MICRO) as f64 / 1e6
}

fn datetime(time: WallTime, zone: &TimeZone) -> String {
    let local = zoned(time, zone);
    let form = if local.offset().is_zero() { "%FT%T%.6fZ" } else { "%FT%T%.6f%:z" };
    local.strftime(form).to_string()
}

fn averages(before: &Reading, after: &Reading) -> Value {
    let elapsed = seconds(after.at.since(before.at).max(1));
    let per_second = |growth: f64| rounded(growth.max(0.0) / elapsed, 2);
    let growth = |direction: Direction, count: fn(&Traffic) -> u64| {
        count(&after.traffic[direction as usize]).wrapping_sub(count(&before.traffic[direction as usize]))
            as f64
    };
    let down = |count| growth(Direction::Downstream, count);
    let up = |count| growth(Direction::Upstream, count);
    let mbps = |bytes: f64| per_second(bytes * 8e-6);
    let status_due = |direction: Direction| {
        after.traffic[direction as usize].status_due - before.traffic[direction as usize].status_due
    };
    let sent =
        |reading: &Reading| reading.snapshot.workers.iter().map(|worker| worker.sent_packets).sum::<u64>();
    let load_sent = (sent(after) - sent(before)) as f64 - status_due(Direction::Upstream);
    let sends_load = down(|traffic| traffic.sent_bytes) > 0.0;
    json!({
        "queued": {
            "tx_ip_rate_mbps": mbps(down(|traffic| traffic.sent_bytes)),
            "tx_datagram_rate": per_second(if sends_load { load_sent } else { 0.0 }),
        },
        "delivered": {
            "tx_ip_rate_mbps": mbps(down(|traffic| traffic.delivered_bytes)),
            "tx_datagram_rate": per_second(down(|traffic| traffic.delivered)),
            "tx_loss_rate": per_second(down(|traffic| traffic.lost)),
            "tx_ooo_dup_rate": per_second(down(|traffic| traffic.disordered)),
            "rx_ip_rate_mbps": mbps(up(|traffic| traffic.delivered_bytes)),
            "rx_datagram_rate": per_second(up(|traffic| traffic.delivered)),
            "rx_loss_rate": per_second(up(|traffic| traffic.lost)),
            "rx_ooo_dup_rate": per_second(up(|traffic| traffic.disordered)),
        },
        "system": {
            "tx_overrun_rate": 0.0, "tx_overrun_size": 0.0,
            "tx_burst_rate": 0.0, "tx_burst_size": 0.0,
            "rx_burst_rate": 0.0, "rx_burst_size": 0.0,
            "fd_ready_rate": 0.0, "fd_ready_size": 0.0,
            "timer_coalesce_rate": 0.0, "timer_coalesce_size": 0.0,
        },
        "status": {
            "tx_message_rate": per_second(status_due(Direction::Upstream)),
            "rx_message_rate": per_second(status_due(Direction::Downstream) - down(|traffic| traffic.status_lost)),
            "loc_message_loss_rate": per_second(down(|traffic| traffic.status_lost)),
            "rem_message_loss_rate": per_second(up(|traffic| traffic.status_lost)),
            "loc_traffic_stop_rate": per_second(down(|traffic| traffic.went_quiet) + up(|traffic| traffic.went_quiet)),
            "rem_traffic_stop_rate":
                per_second(down(|traffic| traffic.peer_went_quiet) + up(|traffic| traffic.peer_went_quiet)),
        },
    })
}

pub fn record(before: &Reading, after: &Reading, peaks: Peaks, zone: &TimeZone) -> Value {
    json!({
        "start_timestamp": timestamp(before.wall),
        "start_datetime": datetime(before.wall, zone),
        "maximum": {
            "allocated": {
                "connection_count": peaks.connections,
                "downstream_bandwidth": peaks.downstream.as_mbps() as u64,
                "upstream_bandwidth": peaks.upstream.as_mbps() as u64,
            },
            "system": {
                "tx_overrun_size": 0, "tx_burst_size": 0, "rx_burst_size": 0, "fd_ready_size": 0, "timer_coalesce_size": 0,
            },
        },
        "average": averages(before, after),
        "end_timestamp": timestamp(after.wall),
        "end_datetime": datetime(after.wall, zone),
    })
}

fn counters(reading: &Reading) -> Value {
    let Reading { snapshot, setups, activations, .. } = reading;
    let refused = |refusals: &[Refusal]| -> u64 {
        refusals.iter().filter_map(|&refusal| snapshot.refusals.get(<&str>::from(refusal))).sum()
    };
    let dropped = |rejects: &[Reject]| -> u64 {
        rejects.iter().filter_map(|&reject| snapshot.drops.get(<&str>::from(reject))).sum()
    };
    let unauthentic = dropped(&[Reject::AuthMode, Reject::UnknownKey, Reject::Digest]);
    json!({
        "setup": {
            "requests_received": setups.accepted + setups.refused + unauthentic,
            "accepts_sent": setups.accepted,
            "rejects_sent": setups.refused,
            "invalid_protocol_ver": refused(&[Refusal::Version]),
            "invalid_setup_option": refused(&[Refusal::MultiConnection, Refusal::BandwidthUnstated, Refusal::AuthMode]),
            "bandwidth_exceeded": refused(&[Refusal::Bandwidth]),
            "connection_create_fail": refused(&[Refusal::Connections, Refusal::NoPort]),
            "legacy_protocol_ver": reading.legacy_connections,
        },
        "activation": {
            "timeout_waiting": snapshot.abandoned_setups,
            "requests_received": activations.accepted + activations.refused,
            "accepts_sent": activations.accepted,
            "rejects_sent": activations.refused,
            "bad_parameter": refused(&[Refusal::Parameters, Refusal::NotOperator]),
        },
        // We count a bad datagram once, whatever PDU it was meant to be and whatever was wrong with its form.
        "control": {
            "invalid_size": 0,
            "invalid_format": dropped(&[Reject::Malformed]),
            "invalid_checksum": dropped(&[Reject::Checksum]),
            "auth_failure": unauthentic,
            "bad_auth_time": refused(&[Refusal::Clock]) + dropped(&[Reject::StaleTime]),
        },
        "data": {
            "load_invalid_size": 0, "load_invalid_format": 0, "load_invalid_checksum": 0,
            "status_invalid_size": 0, "status_invalid_format": 0, "status_invalid_checksum": 0,
        },
    })
}

pub fn file(
    identity: &Identity,
    began: WallTime,
    records: Vec<Value>,
    last: &Reading,
    zone: &TimeZone,
) -> Value {
    let count = records.len();
    json!({
        "host_name": identity.host_name,
        "host_ip_address": identity.host_address,
        "control_port": identity.port,
        "process_id": std::process::id(),
        "software_version": last.snapshot.version,
        "protocol_version": Dialect::Rfc9946.version(),
        "schema_version": 1.0,
        "jumbo_datagrams": identity.options.jumbo,
        "traditional_mtu": identity.options.traditional,
        "gso_enabled": last.snapshot.xdp_mode.is_none(),
        "max_connections": last.snapshot.max_connections,
        "max_bandwidth": identity.bandwidth_mbps,
        "start_timestamp": timestamp(began),
        "start_datetime": datetime(began, zone),
        "data_records": records,
        "data_record_count": count,
        "counters": counters(last),
        "process_uptime": last.snapshot.uptime_seconds,
        "end_timestamp": timestamp(last.wall),
        "end_datetime": datetime(last.wall, zone),
    })
}
