//! A report for people, in 80 columns.

use super::{ETHERNET_FRAMING, LINE_FRAMING, timestamp};
use crate::result::analysis::{Analysis, Mode};
use crate::result::measurement::{Interval, Measurement};
use crate::result::verdict::Limit;
use crate::result::verify::Qualification;
use crate::result::{Phase, PhaseKind, Report};
use crate::session::params::Direction;
use crate::units::{Nanos, millis, seconds};

const WIDTH: usize = 79;
/// More flows than this are listed only in JSON.
const LISTED_FLOWS: usize = 32;

pub fn title(direction: Direction) -> &'static str {
    if direction == Direction::Upstream { "Upstream" } else { "Downstream" }
}

/// `text` follows `lead`, and goes on beneath itself where the line is full.
pub fn wrapped(text: &str, lead: &str) -> String {
    if text.trim().is_empty() {
        return lead.trim_end().to_owned();
    }
    let indent = " ".repeat(lead.len());
    let options = textwrap::Options::new(WIDTH).initial_indent(lead).subsequent_indent(&indent);
    textwrap::fill(text, options.break_words(false))
}

/// Users' text, without anything that a terminal would obey.
pub fn printable(text: &str) -> String {
    text.chars().flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] }).collect()
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn phase_heading(kind: PhaseKind, measurement: &Measurement) -> String {
    let params = measurement.params();
    let what = match (kind, measurement.fixed_rate()) {
        (PhaseKind::Verify, Some(rate)) => format!("verification at {rate}"),
        (_, Some(rate)) => format!("test at {rate}"),
        (_, None) => format!("search (algorithm {})", params.algorithm),
    };
    let flows = counted(measurement.flows().len(), "flow");
    format!(
        "{} {what}: {} s, {flows}\n{:>7} {:>10} {:>8} {:>7} {:>6} {:>18} {:>16}",
        title(params.direction),
        seconds(params.measured_time()),
        "Time s",
        "Mbps",
        "Loss %",
        "Reorder",
        "Dup",
        "PDV avg/max ms",
        "RTT min/max ms"
    )
}

/// Microseconds show while they matter, if they were measured.
fn short_millis(span: Nanos, coarse: bool) -> String {
    match (coarse, millis(span)) {
        (true, ..1.0) => "<1".to_owned(),
        (true, whole) => format!("{whole:.0}"),
        (false, short @ ..10.0) => format!("{short:.3}"),
        (false, long) => format!("{long:.1}"),
    }
}

fn round_trips(interval: &Interval) -> [String; 2] {
    <[Nanos; 2]>::from(interval.round_trips())
        .map(|span| short_millis(span, interval.precision.coarse_round_trip))
}

pub fn interval_line(interval: &Interval) -> String {
    let time = seconds(interval.since_start);
    let tally = &interval.tally;
    if interval.impossible {
        return format!("{time:>7.1} {:>10}", "invalid");
    }
    let line = format!(
        "{time:>7.1} {:>10.2} {:>8.3} {:>7} {:>6} {:>18} {:>16}",
        interval.rate.as_mbps(),
        100.0 * tally.loss_ratio(),
        tally.reordered,
        tally.duplicated,
        [tally.delay.mean(), tally.delay.max()]
            .map(|span| short_millis(span, interval.precision.coarse_delay))
            .join(" / "),
        round_trips(interval).join(" / "),
    );
    line + if interval.host_limited() { "*" } else { "" }
}

/// The cells of a phase in RFC 9097's table 2.
pub fn phase_cells(phase: &Phase) -> Option<[String; 7]> {
    let max = phase.analysis.whole.as_ref()?.max;
    let [least, most] = round_trips(&max);
    Some([
        phase.kind.to_string(),
        max.flows.to_string(),
        format!("{:.2}", max.rate.as_mbps()),
        format!("{:.4}", max.tally.loss_ratio()),
        least,
        most,
        phase.qualification.map(Qualification::describe).unwrap_or_default(),
    ])
}

pub const PHASE_COLUMNS: [&str; 7] = ["Phase", "Flows", "Max Mbps", "Loss ratio", "RTT min", "RTT max", ""];

fn phase_row([phase, flows, max, loss, least, most, outcome]: [String; 7]) -> String {
    let figures = format!("  {phase:<6} {flows:>5} {max:>10} {loss:>10} {least:>8} {most:>8}  ");
    wrapped(&outcome, &figures)
}

/// What there is to say beside the maximum, each as a sentence.
/// `host_limited` says which sub-intervals a host fell short in, as the reader can tell them.
pub fn remarks(report: &Report, host_limited: &str) -> Vec<String> {
    let Some(Phase { analysis: Analysis { whole: Some(whole), modes, intervals, .. }, measurement, .. }) =
        report.main()
    else {
        return report.notes.clone();
    };
    let max = &whole.max;
    let criteria = &report.order.method.criteria;
    let ethernet = max.rate_with(ETHERNET_FRAMING[1]);
    let line = max.rate_with(LINE_FRAMING);
    let mut remarks =
        vec![format!("That is {ethernet} of Ethernet frames (L2), and {line} on the line (L1).")];
    let mut limits = vec![format!("loss at most {}%", criteria.max_loss * 100.0)];
    limits.extend(criteria.max_delay.map(|max| format!("RTT at most {} ms above its minimum", millis(max))));
    limits.extend(criteria.max_reordering.map(|max| format!("reordering at most {}%", max * 100.0)));
    match whole.qualified_max {
        Some(qualified) if super::mbps(qualified.rate) == super::mbps(max.rate) => {}
        Some(qualified) => remarks.push(format!(
            "The maximum that meets the criteria ({}) is {}.",
            limits.join(", "),
            qualified.rate
        )),
        None => remarks.push(format!("No sub-interval meets the criteria ({}).", limits.join(", "))),
    }
    let describe = |(index, mode): (usize, &Mode)| {
        let from = seconds(mode.first.since_start - measurement.params().sub_interval());
        format!(
            "Mode {}, from {from} s to {} s: {}.",
            index + 1,
            seconds(mode.last.since_start),
            mode.max.rate
        )
    };
    remarks.extend(modes.iter().enumerate().filter(|_| modes.len() > 1).map(describe));
    if let (Some(name), Some(all)) = (&report.order.watched_interface, max.interface_rate) {
        let other = all.as_mbps() - max.rate_with(ETHERNET_FRAMING[0]).as_mbps();
        remarks.push(format!(
            "{name} carried {all} then, {:.2} Mbps more than the test delivered.",
            other.max(0.0)
        ));
    }
    if let Some(peak) = measurement.sender_rates().into_iter().max() {
        remarks.push(format!("The Sender Bit Rate peaked at {peak} (per 50 ms)."));
    }
    let wait = measurement.incidents().send_wait;
    if !wait.waits.is_empty() {
        let [mean, most] = [wait.waits.mean(), wait.waits.max()].map(|span| short_millis(span, false));
        remarks.push(format!(
            "Packets waited {mean} ms in this host before leaving, and at most {most} ms ({} stamps).",
            wait.source()
        ));
    }
    if max.port_full {
        remarks.push(
            "The PDV includes the wait in the sender's own port, which is none of the path's.".to_owned(),
        );
    }
    if report.order.method.preamble > 0 {
        remarks.push(format!(
            "The first {} were a preamble, and do not count.",
            counted(report.order.method.preamble, "sub-interval")
        ));
    }
    if intervals.iter().any(Interval::host_limited) {
        remarks.push(format!("In {host_limited}, a host dropped packets or could not send them all."));
    }
    remarks.extend(report.notes.iter().cloned());
    remarks
}

pub fn limit_heading(limit: Limit) -> &'static str {
    match limit {
        Limit::Path => "Limited by the path.",
        Limit::Host => "Limited by a host, not by the path.",
        Limit::Policy => "Limited by a policy, not by the path.",
        Limit::NotReached => "The capacity was not reached.",
    }
}

/// The parameters and circumstances, as names and values.
pub fn context(report: &Report) -> Vec<(&'static str, String)> {
    let Some(measurement) = report.main().map(|phase| &phase.measurement) else { return Vec::new() };
    let order = &report.order;
    let params = measurement.params();
    let servers: Vec<String> = order.hosts.iter().map(|host| host.address.to_string()).collect();
    let security = order
        .proposal
        .key
        .as_ref()
        .map_or("no key".to_owned(), |key| format!("key {}, mode {}", key.id, order.proposal.mode as u8));
    let max = report.main().and_then(|phase| phase.analysis.whole.as_ref()).map(|whole| whole.max);
    let dscp = params.tos >> 2;
    let mut packets = Vec::from_iter(max.map(|max| format!("{} bytes on average", max.mean_packet())));
    packets.push(if params.random_payload { "random payload" } else { "zeroes" }.to_owned());
    packets.push(match measurement.incidents().dscp_arrived {
        Some(arrived) if arrived != dscp => format!("DSCP {dscp} sent and {arrived} arrived"),
        Some(_) => format!("DSCP {dscp}"),
        None => format!("DSCP {dscp} sent"),
    });
    packets.extend(report.hop_limit.map(|limit| format!("hop limit {limit} from this host")));
    let sampled = if report.datapath.sampled_checksums { ", sampled checksums" } else { "" };
    let mut context = vec![
        ("Began", timestamp(measurement.began())),
        ("Between", format!("{} and {}", measurement.first().local.ip(), servers.join(", "))),
        ("Protocol", format!("{}, {security}", order.proposal.dialect)),
        (
            "Method",
            format!(
                "dt {} ms, feedback {} ms, Tmax {} ms",
                params.sub_interval_ms,
                params.trial_ms,
                order.tmax_ms(),
            ),
        ),
        ("Packets", packets.join(", ")),
        ("Data path", format!("{}, {} timestamps{sampled}", report.datapath.carrier, report.stamp_source())),
        ("Valid", if report.is_valid() { "yes" } else { "no" }.to_owned()),
    ];
    context.extend(order.note.clone().map(|note| ("Note", note)));
    context
}

/// What follows the lines of the sub-intervals. Empty if no phase ran.
pub fn summary(report: &Report) -> String {
    let Some(main) = report.main() else { return String::new() };
    let mut lines = vec![String::new()];
    if let Some(max) = main.analysis.max_rate() {
        let doubt = if report.is_valid() { "" } else { " (the test is not valid)" };
        lines.push(format!("{} Maximum IP-Layer Capacity: {max}{doubt}", title(report.direction)));
        let remarks = remarks(report, "sub-intervals marked *");
        lines.extend(remarks.iter().map(|remark| wrapped(&printable(remark), "  ")));
        lines.extend([String::new(), phase_row(PHASE_COLUMNS.map(str::to_owned))]);
        lines.extend(report.phases.iter().filter_map(phase_cells).map(phase_row));
        lines.push(String::new());
    }
    let flows = main.measurement.flows();
    if (2..=LISTED_FLOWS).contains(&flows.len()) {
        lines.extend(flows.iter().enumerate().map(|(index, flow)| {
            let max = Analysis::new(&Measurement::of_flow(flow.clone()), &report.order.method)
                .max_rate()
                .unwrap_or_default();
            format!(
                "  Flow {:<3} {:>15} {}{}",
                index + 1,
                max.to_string(),
                flow.remote.ip(),
                if flow.has_failed() { " (broke off)" } else { "" }
            )
        }));
        lines.push(String::new());
    }
    if let Some(verdict) = report.verdict().filter(|_| report.is_valid()) {
        lines.extend([
            wrapped(
                &format!("{} {} {}", limit_heading(verdict.limit), verdict.explanation, verdict.advice),
                "",
            ),
            String::new(),
        ]);
    }
    lines.extend(
        context(report).iter().map(|(name, value)| wrapped(&printable(value), &format!("  {name:<10} "))),
    );
    lines.join("\n") + "\n"
}
