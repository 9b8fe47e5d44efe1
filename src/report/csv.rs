//! Reports as CSV: one row for each sub-interval.

use std::io::{self, Write};

use super::timestamp;
use crate::result::measurement::Interval;
use crate::result::{Phase, Report};
use crate::units::{Nanos, millis, seconds};

const COLUMNS: [&str; 24] = [
    "direction",
    "phase",
    "interval",
    "seconds",
    "time",
    "flows",
    "mbps",
    "datagrams",
    "lost",
    "loss_ratio",
    "reordered",
    "duplicated",
    "host_drops",
    "ce_marks",
    "pdv_min_ms",
    "pdv_avg_ms",
    "pdv_max_ms",
    "rtt_min_ms",
    "rtt_max_ms",
    "interface_mbps",
    "meets_criteria",
    "valid",
    "server",
    "note",
];

/// A spreadsheet would run a cell that begins like a formula.
pub fn as_text(text: &str) -> String {
    let risky = text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']);
    if risky { format!("'{text}") } else { text.to_owned() }
}

fn row(report: &Report, phase: &Phase, interval: &Interval) -> [String; COLUMNS.len()] {
    let tally = &interval.tally;
    let (rtt_min, rtt_max) = interval.round_trips();
    let ms = |span: Nanos| format!("{:.3}", millis(span));
    [
        report.direction.to_string(),
        phase.kind.to_string(),
        interval.number.to_string(),
        format!("{:.3}", seconds(interval.since_start)),
        timestamp(interval.ended),
        interval.flows.to_string(),
        format!("{:.3}", interval.rate.as_mbps()),
        tally.datagrams.to_string(),
        tally.lost.to_string(),
        format!("{:.9}", tally.loss_ratio()),
        tally.reordered.to_string(),
        tally.duplicated.to_string(),
        tally.host_drops.to_string(),
        tally.ce_marks.to_string(),
        ms(tally.delay.min()),
        ms(tally.delay.mean()),
        ms(tally.delay.max()),
        ms(rtt_min),
        ms(rtt_max),
        interval.interface_rate.map(|rate| format!("{:.3}", rate.as_mbps())).unwrap_or_default(),
        report.order.method.criteria.are_met(tally).to_string(),
        report.is_valid().to_string(),
        as_text(&report.order.hosts.iter().map(|host| host.name.as_str()).collect::<Vec<_>>().join(" ")),
        as_text(report.order.note.as_deref().unwrap_or_default()),
    ]
}

pub fn write(reports: &[Report], sink: impl Write) -> io::Result<()> {
    let mut writer = ::csv::Writer::from_writer(sink);
    writer.write_record(COLUMNS)?;
    for (report, phase) in
        reports.iter().flat_map(|report| report.phases.iter().map(move |phase| (report, phase)))
    {
        phase
            .analysis
            .intervals
            .iter()
            .try_for_each(|interval| writer.write_record(row(report, phase, interval)))?;
    }
    writer.flush()
}
