//! Reports as one page that needs no other file, and runs no script.

use anyhow::Result;
use html_escape::encode_safe as escape;
use plotters::prelude::*;

use super::text::{PHASE_COLUMNS, context, limit_heading, phase_cells, remarks, title};
use crate::result::measurement::Interval;
use crate::result::{Phase, Report};
use crate::session::journal::SENDER_SLICE;
use crate::units::{millis, seconds};

const COLOURS: [RGBColor; 2] = [RGBColor(0x1F, 0x6F, 0xEB), RGBColor(0xD9, 0x77, 0x06)];
const GRID: RGBColor = RGBColor(0xE5, 0xE9, 0xF0);

/// A name, and one line of points for each phase.
type Series = (&'static str, Vec<Vec<(f64, f64)>>);

/// Each phase with the second at which it begins on a time axis that they share.
fn timeline(report: &Report) -> impl Iterator<Item = (f64, &Phase)> {
    report.phases.iter().scan(0.0, |start, phase| {
        let length = phase.analysis.intervals.last().map_or(0.0, |last| seconds(last.since_start));
        Some((std::mem::replace(start, *start + length), phase))
    })
}

/// A step for each sub-interval, as its value holds for all of it.
fn steps(report: &Report, name: &'static str, value: impl Fn(&Interval) -> f64) -> Series {
    let lines = timeline(report).map(|(start, phase)| {
        let length = seconds(phase.measurement.params().sub_interval());
        let step = |each: &Interval| {
            [length, 0.0].map(|before| (start + seconds(each.since_start) - before, value(each)))
        };
        phase.analysis.intervals.iter().flat_map(step).collect()
    });
    (name, lines.collect())
}

fn sender_rates(report: &Report) -> Series {
    let lines = timeline(report).map(|(start, phase)| {
        let slices = phase.analysis.intervals.last().map_or(0, |last| last.since_start / SENDER_SLICE);
        let rates = (1..=slices).zip(phase.measurement.sender_rates());
        rates.map(|(slice, rate)| (start + seconds(slice * SENDER_SLICE), rate.as_mbps())).collect()
    });
    ("sent, per 50 ms", lines.collect())
}

fn plot(caption: &str, size: (u32, u32), series: &[Series]) -> Result<String> {
    let points = || series.iter().flat_map(|(_, lines)| lines).flatten();
    let (end, top) = points().fold((0.1f64, 0.01f64), |(end, top), &(x, y)| (end.max(x), top.max(y * 1.08)));
    let mut svg = String::new();
    let mut legend = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(12)
            .x_label_area_size(24)
            .y_label_area_size(56)
            .build_cartesian_2d(0.0..end, 0.0..top)?;
        chart
            .configure_mesh()
            .x_labels(8)
            .y_labels(6)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(("sans-serif", 16))
            .x_label_formatter(&|x| format!("{} s", super::rounded(*x, 2)))
            .y_label_formatter(&|y| super::rounded(*y, 4).to_string())
            .draw()?;
        for ((name, lines), colour) in
            series.iter().zip(COLOURS).filter(|((_, lines), _)| lines.iter().any(|line| !line.is_empty()))
        {
            for line in lines {
                chart.draw_series(LineSeries::new(line.iter().copied(), colour.stroke_width(2)))?;
            }
            legend += &format!(
                "<span style=\"color:rgb({},{},{})\">&#9644; {name}</span>",
                colour.0, colour.1, colour.2
            );
        }
        area.present()?;
    }
    Ok(format!("<figure><figcaption>{caption}{legend}</figcaption>{svg}</figure>"))
}

fn row(tag: &str, cells: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    format!(
        "<tr>{}</tr>",
        cells.into_iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(&cell))).collect::<String>()
    )
}

fn section(report: &Report) -> Result<String> {
    let mut html = format!("<section><h1>{} Maximum IP-Layer Capacity</h1>", title(report.direction));
    let max = report.main().and_then(|phase| phase.analysis.max_rate());
    html += &format!("<p class=figure>{}</p>", max.map_or("No result".to_owned(), |max| max.to_string()));
    if let Some(problem) = &report.problem {
        html += &format!("<p class=problem>{}</p>", escape(&problem.to_string()));
    }
    if let Some(verdict) = report.verdict().filter(|_| report.is_valid()) {
        let heading = limit_heading(verdict.limit);
        let explanation = escape(&verdict.explanation);
        let advice = escape(verdict.advice);
        html += &format!("<p class=verdict><b>{heading}</b> {explanation} {advice}</p>");
    }
    if max.is_some() {
        html += &plot(
            "Rate, Mbps",
            (960, 260),
            &[steps(report, "delivered", |each| each.rate.as_mbps()), sender_rates(report)],
        )?;
        let host_share =
            |each: &Interval| 100.0 * crate::units::ratio(each.tally.host_drops, each.tally.sent());
        let loss = [
            steps(report, "on the path", |each| 100.0 * each.tally.loss_ratio()),
            steps(report, "in the host", host_share),
        ];
        let delay = [
            steps(report, "mean", |each| millis(each.tally.delay.mean())),
            steps(report, "most", |each| millis(each.tally.delay.max())),
        ];
        html += &format!(
            "<div class=pair>{}{}</div>",
            plot("Loss, %", (470, 200), &loss)?,
            plot("Delay variation, ms", (470, 200), &delay)?
        );
        let phases: String =
            report.phases.iter().filter_map(phase_cells).map(|cells| row("td", cells)).collect();
        html += &format!("<table>{}{phases}</table>", row("th", PHASE_COLUMNS));
    }
    let remarks: String =
        remarks(report).iter().map(|remark| format!("<li>{}</li>", escape(remark))).collect();
    let facts: String = context(report)
        .iter()
        .map(|(name, value)| format!("<tr><th>{name}</th><td>{}</td></tr>", escape(value)))
        .collect();
    Ok(html + &format!("<ul>{remarks}</ul><table>{facts}</table></section>"))
}

pub fn render(reports: &[Report]) -> Result<String> {
    let sections = reports.iter().map(section).collect::<Result<String>>()?;
    Ok(format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8><meta name=viewport content=\"width=device-width\">\
         <title>udpstx capacity test</title><style>{}</style>\n{sections}\n</html>\n",
        include_str!("page.css")
    ))
}
