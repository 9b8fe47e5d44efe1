//! A study as a page of plots.

use anyhow::Result;
use html_escape::encode_safe as escape;

use super::wording::{self, WORSE_COLUMNS, figure, in_unit};
use crate::history::Study;
use crate::history::distribution::Quantiles;
use crate::history::grouping::{Dimension, Group, Grouping, Name};
use crate::history::sample::Metric;
use crate::report::page::{self, row};
use crate::report::plot::{Plot, Series};
use crate::session::params::Direction;

const DIRECTIONS: [Direction; 2] = [Direction::Downstream, Direction::Upstream];

/// A plot for each metric that the logs have, with a line for each direction.
fn plots(
    groups: &[Group],
    x_title: &str,
    x_label: &dyn Fn(f64) -> String,
    points: impl Fn(&Group, Metric) -> Vec<(f64, f64)>,
) -> Result<String> {
    let mut html = String::new();
    for metric in Metric::ALL {
        let series = DIRECTIONS.map(|direction| {
            let own = groups.iter().filter(|group| group.direction == direction);
            Series {
                name: direction.into(),
                lines: vec![own.flat_map(|group| points(group, metric)).collect()],
            }
        });
        if series.iter().any(Series::has_points) {
            let plot = Plot {
                caption: wording::name(metric),
                x_title,
                y_title: wording::unit(metric),
                x_label,
                ..Plot::HALF
            };
            html += &plot.draw(&series)?;
        }
    }
    Ok(format!("<div class=pair>{html}</div>"))
}

fn percentile_plots(groups: &[Group]) -> Result<String> {
    plots(groups, "Percentile of the tests", &|x| x.to_string(), |group, metric| {
        let Some(values) = group.distribution(metric) else { return Vec::new() };
        (1..100).map(|percent| (percent as f64, in_unit(metric, values.percentile(percent)))).collect()
    })
}

fn median_plots(groups: &[Group], x_title: &str, name: fn(i64) -> Name<'static>) -> Result<String> {
    let label = |x: f64| if x.fract() == 0.0 { name(x as i64).to_string() } else { String::new() };
    plots(groups, x_title, &label, |group, metric| match (group.name, group.quantiles(metric)) {
        (Name::Hour(x) | Name::Day(x), Some(quantiles)) => vec![(x as f64, in_unit(metric, quantiles.p50))],
        _ => Vec::new(),
    })
}

/// The median, and a box plot on a scale that ends at `top`.
fn spread_cell(metric: Metric, quantiles: Option<Quantiles>, top: f32) -> String {
    let Some(Quantiles { p10, p25, p50, p75, p90, .. }) = quantiles else {
        return "<td>-</td><td></td>".to_owned();
    };
    let bar = |class: &str, from: f32, to: f32| {
        let [left, width] = [from, to - from].map(|value| 100.0 * value / top.max(f32::MIN_POSITIVE));
        format!("<i class={class} style=\"left:{left:.1}%;width:{width:.1}%\"></i>")
    };
    format!(
        "<td class=number>{}</td><td class=spread title=\"p10 {}, p90 {}\"><div>{}{}{}</div></td>",
        figure(metric, p50),
        figure(metric, p10),
        figure(metric, p90),
        bar("whisker", p10, p90),
        bar("box", p25, p75),
        bar("median", p50, p50)
    )
}

fn spread_table(groups: &[Group]) -> String {
    let figures: Vec<_> =
        groups.iter().map(|group| Metric::ALL.map(|metric| group.quantiles(metric))).collect();
    let tops = Metric::ALL.map(|metric| {
        figures
            .iter()
            .filter_map(|row| row[metric as usize])
            .map(|quantiles| quantiles.p90)
            .fold(0.0, f32::max)
    });
    let headings =
        Metric::ALL.map(|metric| format!("<th colspan=2>{}</th>", wording::heading(metric))).concat();
    let mut html =
        format!("<div class=wide><table><tr><th></th><th>Way</th><th class=number>Tests</th>{headings}</tr>");
    for (group, figures) in groups.iter().zip(figures) {
        let cells =
            Metric::ALL.map(|metric| spread_cell(metric, figures[metric as usize], tops[metric as usize]));
        html += &format!(
            "<tr class={way}><td class=name>{}</td><td>{way}</td><td class=number>{}</td>{}</tr>",
            escape(&group.name.to_string()),
            group.samples.len(),
            cells.concat(),
            way = wording::way(group.direction),
        );
    }
    html + "</table></div>"
}

fn section(grouping: &Grouping, limit: usize) -> Result<String> {
    let (groups, left_out) = grouping.shortlist(limit);
    let (title, body) = match grouping.dimension {
        Dimension::All => ("All tests".to_owned(), spread_table(&groups) + &percentile_plots(&groups)?),
        Dimension::Hour => {
            ("Medians by hour".to_owned(), median_plots(&groups, "Hour of the day", Name::Hour)?)
        }
        Dimension::Day => ("Medians by day".to_owned(), median_plots(&groups, "Day", Name::Day)?),
        other => (format!("By {}", <&str>::from(other)), spread_table(&groups)),
    };
    Ok(format!("<section><h2>{title}</h2>{body}<p class=note>{}</p></section>", wording::more_rows(left_out)))
}

fn worse(study: &Study, limit: usize) -> String {
    let found = study.worsenings();
    let heading = wording::worse_heading(study, &found);
    if found.is_empty() {
        return format!("<p class=verdict>{}.</p>", escape(&heading));
    }
    let rows: String = found.iter().take(limit).map(|each| row("td", wording::worse_cells(each))).collect();
    format!(
        "<section><h2>{}</h2><div class=wide><table>{}{rows}</table></div><p class=note>{}</p></section>",
        escape(&heading),
        row("th", WORSE_COLUMNS),
        wording::more_rows(found.len().saturating_sub(limit))
    )
}

pub fn render(study: &Study, dimensions: &[Dimension], limit: usize) -> Result<String> {
    let mut body = format!("<h1>Results</h1><p>{}</p>", escape(&wording::overview(study)));
    body.extend(
        study.damage.iter().map(|damage| format!("<p class=problem>{}</p>", escape(&damage.to_string()))),
    );
    if !study.samples.is_empty() {
        body += &worse(study, limit);
        body += "<p class=note>Each figure below is a median. Its box holds the middle half of the tests, and its line \
                 runs from the 10th to the 90th percentile. Added delay is what a full load adds to the idle delay.</p>";
        for &dimension in dimensions {
            body += &section(&Grouping::new(&study.samples, dimension), limit)?;
        }
    }
    Ok(page::document("udpstx results", &body))
}
