//! OB-UDPST's client flags, as an order of ours, and the result in its layouts.

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::ser::{PrettyFormatter, Serializer};

use super::common::xdp_interfaces;
use super::exit::{CANNOT_START, GENERAL, UNSIGNED_ANSWER, WRONG_FLAGS, WRONG_KEY_FILE, with_status};
use super::export::Export;
use super::flags::{Flags, JsonLayout};
use crate::cli::connection::{family, key_from_file, start_client};
use crate::cli::exit::{Failure, Outcome};
use crate::cli::output;
use crate::client::{Watcher, hosts};
use crate::config::keys::read_key_file;
use crate::control::handshake::{Failure as HandshakeFailure, Proposal};
use crate::control::keys::Key;
use crate::datapath::Settings;
use crate::report::json::{self, Detail};
use crate::report::udpst_text::{self, Columns};
use crate::result::analysis::{Method, Split};
use crate::result::measurement::{Interval, Measurement};
use crate::result::problem::Problem;
use crate::result::{Order, PhaseKind, Report};
use crate::session::params::{Algorithm, Direction, TestParams};
use crate::sys::nic::Nic;

fn params(flags: &Flags) -> Result<TestParams> {
    let defaults = TestParams::default();
    let params = TestParams {
        direction: if flags.up { Direction::Upstream } else { Direction::Downstream },
        workload: flags.row.unwrap_or(defaults.workload),
        algorithm: if flags.algorithm.eq_ignore_ascii_case("C") { Algorithm::C } else { Algorithm::B },
        duration_s: flags.duration.unwrap_or(defaults.duration_s),
        sub_interval_ms: flags.sub_interval,
        trial_ms: flags.trial,
        low_thresh_ms: flags.low_thresh,
        upper_thresh_ms: flags.upper_thresh,
        one_way_delay: flags.one_way_delay,
        high_speed_delta: flags.high_speed_delta,
        slow_adjust_thresh: flags.slow_adjust_thresh,
        seq_err_thresh: flags.seq_err_thresh,
        ignore_reordering: !flags.count_reordering,
        random_payload: flags.random_payload,
        tos: flags.marking.unwrap_or(0),
        ce_thresh: flags.ce_thresh.unwrap_or(0),
        held_sub_intervals: flags.bimodal.filter(|bimodal| bimodal.held).map_or(0, |bimodal| bimodal.count),
        ..defaults
    };
    let count = params.sub_interval_count();
    let trial = u32::from(flags.trial);
    ensure!(count > 0, "-P must not be longer than -t");
    ensure!(
        flags.sub_interval >= 2 * trial && flags.sub_interval.is_multiple_of(trial),
        "-P must be a multiple of -F, at least twice it"
    );
    ensure!(flags.low_thresh <= flags.upper_thresh, "-L must not be above -U");
    ensure!(
        flags.bimodal.is_none_or(|bimodal| usize::from(bimodal.count) < count),
        "-i must be below {count}, the number of sub-intervals"
    );
    ensure!(
        params.ce_thresh == 0 || matches!(params.tos & 3, 1 | 2),
        "-Z needs -m with ECT(0) or ECT(1) in its last two bits"
    );
    Ok(params)
}

/// The least and the most.
fn flow_counts(flags: &Flags) -> Result<(usize, usize)> {
    let servers = flags.hosts.len();
    let least = flags.connections.map_or(servers, |connections| connections.least);
    let most = flags.connections.and_then(|connections| connections.most).unwrap_or(least.max(servers));
    ensure!(most >= servers, "-C must allow a connection for each server");
    ensure!(least <= most, "-C must not have a minimum above its maximum");
    Ok((least, most))
}

fn key(flags: &Flags) -> Result<Option<Key>, Failure> {
    let Some(path) = &flags.key_file else {
        return Ok(flags.secret()?.map(|secret| Key::new(flags.key_id, secret)));
    };
    let table = read_key_file(path).map_err(with_status(WRONG_KEY_FILE))?;
    let id = match table.0.as_slice() {
        [only] if flags.key_id == 0 => only.id,
        _ => flags.key_id,
    };
    key_from_file(path, Some(id)).map(Some).map_err(with_status(WRONG_KEY_FILE))
}

/// The order, still without its hosts and its key.
fn order(flags: &Flags) -> Result<Order> {
    let (min_flows, flows) = flow_counts(flags)?;
    ensure!(flags.bandwidth <= 32767, "-B must be within 0-32767 for a client");
    ensure!(flags.key.is_none() || flags.key_file.is_none(), "a client takes -a or -K, not both");
    ensure!(flags.key_id == 0 || flags.key.is_some() || flags.key_file.is_some(), "-y needs -a or -K");
    let proposal = Proposal {
        options: flags.options(),
        params: params(flags)?,
        bandwidth: flags.bandwidth as u16,
        ..Proposal::default()
    };
    let split = flags.bimodal.map_or(Split::None, |bimodal| Split::After(bimodal.count.into()));
    Ok(Order {
        family: family(flags.ipv4, flags.ipv6),
        flows,
        min_flows,
        method: Method { split, interface_decides: flags.interface_decides, ..Method::default() },
        watched_interface: flags.watched_interface.clone(),
        ..Order::new(Vec::new(), proposal)
    })
}

struct Lines<'a> {
    flags: &'a Flags,
    order: &'a Order,
    columns: Columns,
    written: Result<()>,
}

impl Lines<'_> {
    fn print(&mut self, text: &str) -> bool {
        if self.flags.json.is_none() && self.written.is_ok() {
            self.written = output::print(text);
        }
        self.written.is_ok()
    }
}

impl Watcher for Lines<'_> {
    fn phase_began(&mut self, _kind: PhaseKind, measurement: &Measurement) -> bool {
        self.columns.ce_marks = measurement.params().ce_thresh > 0;
        self.print(&udpst_text::heading(self.order, measurement))
    }

    fn interval_ended(&mut self, interval: &Interval) -> bool {
        self.flags.summary_only || interval.impossible || self.print(&self.columns.interval_line(interval))
    }
}

/// OB-UDPST's status, where it differs from the one in our own JSON.
fn status(report: &Report, flags: &Flags) -> u8 {
    match report.problem {
        // It tells these failures from others only in its text mode.
        Some(Problem::Local(_)) if flags.json.is_none() => CANNOT_START,
        // It does not believe the reason in an answer that lacks its key's signature.
        Some(Problem::Handshake {
            failure: HandshakeFailure::SetupRefused { unsigned: true, .. }, ..
        }) => UNSIGNED_ANSWER,
        _ => json::error_status(report).0,
    }
}

fn print_json(report: &Report, status: u8, layout: JsonLayout, intervals: bool) -> Result<()> {
    let mut document =
        json::render(report, Detail { brief: layout == JsonLayout::Jsonb, intervals, our_keys: false });
    document["ErrorStatus"] = status.into();
    // For OB-UDPST a warning makes a test incomplete.
    if let Some(completion) = document.pointer_mut("/Output/Status").filter(|_| status != 0) {
        *completion = "Error_Other".into();
    }
    let mut bytes = Vec::new();
    match layout {
        JsonLayout::Jsonf => document
            .serialize(&mut Serializer::with_formatter(&mut bytes, PrettyFormatter::with_indent(b"\t")))?,
        _ => serde_json::to_writer(&mut bytes, &document)?,
    }
    bytes.push(b'\n');
    output::print(bytes)
}

/// Finds on this host what the flags name.
fn prepare(flags: &Flags, order: &mut Order) -> Result<(), String> {
    let resolve = |host: &String| hosts::resolve(host, flags.port, order.family);
    order.hosts = flags.hosts.iter().map(resolve).collect::<Result<_, _>>()?;
    match &flags.watched_interface {
        Some(name) if Nic(name).bytes(true).is_none() => Err(format!("-E: there is no interface {name:?}")),
        _ => Ok(()),
    }
}

pub fn run(flags: &Flags) -> Outcome {
    let mut order = order(flags).map_err(with_status(WRONG_FLAGS))?;
    order.proposal.key = key(flags)?;
    let (_export, tracer) = Export::start(flags).map_err(with_status(CANNOT_START))?.unzip();
    let prepared = prepare(flags, &mut order);

    let direction = order.proposal.params.direction;
    let columns = Columns { loss_ratio: flags.loss_ratio, ce_marks: false };
    let mut lines = Lines { flags, order: &order, columns, written: Ok(()) };
    lines.print(&flags.banner());
    let report = match prepared {
        Ok(()) => {
            let mut client = start_client(&Settings::for_client(xdp_interfaces(), order.flows))
                .map_err(with_status(CANNOT_START))?;
            client.tracer = tracer;
            client.measure(&order, direction, &mut lines)
        }
        Err(message) => Report::unstarted(order.clone(), direction, Problem::Local(message)),
    };

    let status = status(&report, flags);
    let (_, [message, cause]) = json::error_status(&report);
    let complaints: String =
        [cause, message].iter().filter(|line| !line.is_empty()).map(|line| format!("{line}\n")).collect();
    lines.print(&(complaints + &lines.columns.summary(&report)));
    let printed = lines.written.and_then(|()| {
        flags.json.map_or(Ok(()), |layout| print_json(&report, status, layout, !flags.summary_only))
    });
    printed.map_err(with_status(GENERAL))?;
    Ok(status)
}
