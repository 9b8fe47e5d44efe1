//! A client's reports in Prometheus's text format, for node_exporter's textfile collector.

use super::idle_and_loaded;
use crate::result::Report;
use crate::result::measurement::Interval;
use crate::result::verify::Qualification;
use crate::session::params::Direction;
use crate::units::{WallTime, seconds};

type Figure = fn(&Report) -> Option<f64>;

/// Each has a sample for each valid report that has its figure.
const GAUGES: [(&str, &str, Figure); 5] = [
    ("capacity_bits_per_second", "The Maximum IP-Layer Capacity", |report| Some(max(report)?.rate.0 as f64)),
    ("verified_bits_per_second", "The fixed rate that passed verification", verified),
    ("loss_ratio", "Loss in the sub-interval of the maximum", |report| Some(max(report)?.tally.loss_ratio())),
    ("idle_rtt_seconds", "The least round-trip time", |report| {
        Some(seconds(idle_and_loaded(max(report)?)?.0))
    }),
    ("loaded_rtt_seconds", "The mean round-trip time in the sub-interval of the maximum", |report| {
        Some(seconds(idle_and_loaded(max(report)?)?.1))
    }),
];

fn max(report: &Report) -> Option<&Interval> {
    Some(&report.main()?.analysis.whole.as_ref()?.max)
}

fn verified(report: &Report) -> Option<f64> {
    let passed = report.phases.iter().find(|phase| phase.qualification == Some(Qualification::Passed))?;
    Some(passed.measurement.fixed_rate()?.0 as f64)
}

fn label_value(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}

fn family(name: &str, help: &str, samples: impl Iterator<Item = (String, f64)>) -> String {
    let name = format!("udpstx_link_{name}");
    let lines: String = samples.map(|(labels, value)| format!("{name}{{{labels}}} {value}\n")).collect();
    if lines.is_empty() { lines } else { format!("# HELP {name} {help}\n# TYPE {name} gauge\n{lines}") }
}

/// Each of `directions` gets a `success`, also one that was never run because the one before it failed.
pub fn render(servers: &[String], directions: &[Direction], reports: &[Report], now: WallTime) -> String {
    let server = label_value(&servers.join(" "));
    let labels = |direction: Direction| format!("server=\"{server}\",direction=\"{direction}\"");
    let valid = || reports.iter().filter(|report| report.is_valid());
    let successes = directions
        .iter()
        .map(|&each| (labels(each), f64::from(valid().any(|report| report.direction == each))));
    let times = directions.iter().map(|&each| (labels(each), now.unix_seconds().into()));
    let limits = valid().filter_map(|report| {
        let limit: &str = report.verdict()?.limit.into();
        Some((format!("{},limited_by=\"{limit}\"", labels(report.direction)), 1.0))
    });
    let mut text = family("success", "Whether the test gave a valid result", successes)
        + &family("last_run_timestamp_seconds", "When the test ended", times)
        + &family("verdict", "What limited the result", limits);
    for (name, help, figure) in GAUGES {
        text += &family(
            name,
            help,
            valid().filter_map(|report| Some((labels(report.direction), figure(report)?))),
        );
    }
    text
}
