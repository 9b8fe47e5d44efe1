//! The words and figures that the text and the page share.

use jiff::Timestamp;

use crate::history::Study;
use crate::history::sample::Metric;
use crate::history::worsening::Worsening;
use crate::report::text::counted;
use crate::session::params::Direction;

pub const WORSE_COLUMNS: [&str; 7] = ["Prefix", "Way", "Median of", "Before", "Tests", "After", "Tests"];

pub fn name(metric: Metric) -> &'static str {
    match metric {
        Metric::CapacityMbps => "Capacity",
        Metric::LossRatio => "Loss",
        Metric::LoadedDelayMs => "Added delay",
        Metric::IdleRttMs => "Idle RTT",
    }
}

pub fn unit(metric: Metric) -> &'static str {
    match metric {
        Metric::CapacityMbps => "Mbps",
        Metric::LossRatio => "%",
        Metric::LoadedDelayMs | Metric::IdleRttMs => "ms",
    }
}

pub fn heading(metric: Metric) -> String {
    format!("{}, {}", name(metric), unit(metric))
}

pub fn in_unit(metric: Metric, value: f32) -> f64 {
    f64::from(value) * if metric == Metric::LossRatio { 100.0 } else { 1.0 }
}

/// Three digits, or as many as the whole part has.
pub fn figure(metric: Metric, value: f32) -> String {
    let value = in_unit(metric, value);
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}")
}

pub fn way(direction: Direction) -> &'static str {
    if direction == Direction::Upstream { "up" } else { "down" }
}

fn local_time(study: &Study, time: Timestamp) -> String {
    time.to_zoned_datetime(study.question.time_zone.clone()).strftime("%F %R %Z").to_string()
}

/// What was counted, and what was not.
pub fn overview(study: &Study) -> String {
    let census = &study.census;
    let (kind, other_kinds) = match study.question.fixed_rates {
        true => ("fixed-rate test", "searches or RFC 8337 tests"),
        false => ("capacity test", "fixed-rate or RFC 8337 tests"),
    };
    let mut text = counted(census.counted as usize, kind);
    if let Some((first, last)) = study.span() {
        text += &format!(" from {} to {}", local_time(study, first), local_time(study, last));
    }
    text += &format!(", in {}.", counted(census.lines as usize, "line"));
    let left_out = [
        (census.not_selected, "tests not asked for"),
        (census.of_another_kind, other_kinds),
        (census.invalid, "invalid tests"),
        (census.partial, "tests with a connection that is in none of these logs"),
        (census.repeated_lines, "repeated lines"),
        (census.skipped_lines, "unreadable lines"),
    ];
    let left_out: Vec<String> = left_out
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("{what} ({count})"))
        .collect();
    if left_out.is_empty() { text } else { format!("{text} Left out: {}.", left_out.join(", ")) }
}

pub fn worse_heading(study: &Study, worsenings: &[Worsening]) -> String {
    let since = study.split().map(|split| format!(" since {}", local_time(study, split))).unwrap_or_default();
    if worsenings.is_empty() {
        format!("No prefix is clearly worse{since}")
    } else {
        format!("Prefixes that are worse{since}")
    }
}

pub fn worse_cells(worsening: &Worsening) -> [String; WORSE_COLUMNS.len()] {
    let Worsening { prefix, direction, metric, before, after, .. } = worsening;
    [
        prefix.clone(),
        way(*direction).to_owned(),
        heading(*metric),
        figure(*metric, before.median),
        before.tests.to_string(),
        figure(*metric, after.median),
        after.tests.to_string(),
    ]
}

/// Empty if nothing was left out.
pub fn more_rows(count: usize) -> String {
    if count == 0 { String::new() } else { format!("And {count} more: raise --top, or use JSON or CSV.") }
}
