//! A study as CSV: a row for each group, or one for each figure of a prefix that got worse.

use std::io::{self, Write};

use crate::history::Study;
use crate::history::distribution::Quantiles;
use crate::history::grouping::{Dimension, Grouping};
use crate::history::sample::Metric;
use crate::report::csv::as_text;

const QUANTILES: [&str; 7] = ["min", "p10", "p25", "p50", "p75", "p90", "max"];

fn cells(Quantiles { min, p10, p25, p50, p75, p90, max, .. }: Quantiles) -> [String; QUANTILES.len()] {
    [min, p10, p25, p50, p75, p90, max].map(|value| value.to_string())
}

pub fn write_groups(study: &Study, dimensions: &[Dimension], sink: impl Write) -> io::Result<()> {
    let mut writer = ::csv::Writer::from_writer(sink);
    let figures = Metric::ALL.map(|metric| QUANTILES.map(|name| format!("{}_{name}", <&str>::from(metric))));
    let names = ["by", "group", "direction", "tests"].map(str::to_owned);
    writer.write_record(names.iter().chain(figures.as_flattened()))?;
    for &by in dimensions {
        for group in Grouping::new(&study.samples, by).groups() {
            let names = [
                <&str>::from(by).to_owned(),
                as_text(&group.name.to_string()),
                group.direction.to_string(),
                group.samples.len().to_string(),
            ];
            let figures = Metric::ALL.map(|metric| group.quantiles(metric).map(cells).unwrap_or_default());
            writer.write_record(names.iter().chain(figures.as_flattened()))?;
        }
    }
    writer.flush()
}

pub fn write_worse(study: &Study, sink: impl Write) -> io::Result<()> {
    let mut writer = ::csv::Writer::from_writer(sink);
    let columns =
        ["prefix", "direction", "metric", "median_before", "tests_before", "median_after", "tests_after"];
    writer.write_record(columns)?;
    for each in study.worsenings() {
        writer.write_record([
            each.prefix,
            each.direction.to_string(),
            <&str>::from(each.metric).to_owned(),
            each.before.median.to_string(),
            each.before.tests.to_string(),
            each.after.median.to_string(),
            each.after.tests.to_string(),
        ])?;
    }
    writer.flush()
}
