//! A study as tables for a terminal.

use super::wording::{self, WORSE_COLUMNS, figure};
use crate::history::Study;
use crate::history::grouping::{Dimension, Group, Grouping};
use crate::history::sample::Metric;
use crate::report::text::{printable, wrapped};

/// Each metric, and the percentiles of it that are shown.
const SHOWN: [(Metric, &[usize]); 4] = [
    (Metric::CapacityMbps, &[10, 50, 90]),
    (Metric::LossRatio, &[50, 90]),
    (Metric::LoadedDelayMs, &[50, 90]),
    (Metric::IdleRttMs, &[50]),
];

/// The first `words` columns are set left, and the rest right.
fn table(rows: &[Vec<String>], words: usize) -> String {
    let rows: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let padded =
            row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| match column < words {
                true => format!("{cell:<width$}"),
                false => format!("{cell:>width$}"),
            });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn heading_rows(dimension: Dimension) -> [Vec<String>; 3] {
    let title =
        if dimension == Dimension::All { String::new() } else { format!("By {}", <&str>::from(dimension)) };
    let mut names = vec![String::new(); 3];
    let mut units = vec![String::new(); 3];
    let mut percentiles = vec![title, "Way".to_owned(), "Tests".to_owned()];
    for (metric, shown) in SHOWN {
        let name = match metric {
            Metric::CapacityMbps => "Rate",
            Metric::LossRatio => "Loss",
            Metric::LoadedDelayMs => "Added",
            Metric::IdleRttMs => "Idle",
        };
        for percent in shown {
            names.push(name.to_owned());
            units.push(wording::unit(metric).to_owned());
            percentiles.push(format!("p{percent}"));
        }
    }
    [names, units, percentiles]
}

fn group_row(group: &Group) -> Vec<String> {
    let mut cells = vec![
        group.name.to_string(),
        wording::way(group.direction).to_owned(),
        group.samples.len().to_string(),
    ];
    for (metric, shown) in SHOWN {
        let distribution = group.distribution(metric);
        cells.extend(shown.iter().map(|&percent| {
            distribution.as_ref().map_or("-".to_owned(), |values| figure(metric, values.percentile(percent)))
        }));
    }
    cells
}

fn with_rest(table: String, left_out: usize) -> String {
    (table + &wording::more_rows(left_out)).trim_end().to_owned()
}

fn groups(grouping: &Grouping, limit: usize) -> String {
    let (listed, left_out) = grouping.shortlist(limit);
    let rows: Vec<_> =
        heading_rows(grouping.dimension).into_iter().chain(listed.iter().map(group_row)).collect();
    with_rest(table(&rows, 2), left_out)
}

fn worse(study: &Study, limit: usize) -> String {
    let found = study.worsenings();
    let heading = wording::worse_heading(study, &found);
    if found.is_empty() {
        return heading + ".";
    }
    let rows = std::iter::once(WORSE_COLUMNS.map(str::to_owned))
        .chain(found.iter().take(limit).map(wording::worse_cells));
    let rows: Vec<Vec<String>> = rows.map(Vec::from).collect();
    with_rest(format!("{heading}:\n{}", table(&rows, 3)), found.len().saturating_sub(limit))
}

pub fn render(study: &Study, dimensions: &[Dimension], limit: usize) -> String {
    let mut parts = vec![wrapped(&wording::overview(study), "")];
    if !study.samples.is_empty() {
        parts.extend(
            dimensions.iter().map(|&dimension| groups(&Grouping::new(&study.samples, dimension), limit)),
        );
        parts.push(worse(study, limit));
    }
    parts.join("\n\n") + "\n"
}
