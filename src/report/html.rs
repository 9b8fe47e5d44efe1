//! A client's reports as a page.

use anyhow::Result;
use html_escape::encode_safe as escape;

use super::page::{self, row};
use super::plot::{Plot, Series, Stretch};
use super::text::{PHASE_COLUMNS, context, limit_heading, phase_cells, remarks, title};
use super::{idle_and_loaded, rounded};
use crate::result::measurement::Interval;
use crate::result::{Phase, Report};
use crate::session::journal::SENDER_SLICE;
use crate::units::{Nanos, millis, ratio, seconds};

fn length(phase: &Phase) -> f64 {
    phase.analysis.intervals.last().map_or(0.0, |last| seconds(last.since_start))
}

/// Each phase with the second at which it begins on a time axis that they share.
fn timeline(report: &Report) -> impl Iterator<Item = (f64, &Phase)> {
    report
        .phases
        .iter()
        .scan(0.0, |start, phase| Some((std::mem::replace(start, *start + length(phase)), phase)))
}

fn phase_names(report: &Report, with_rates: bool) -> Vec<Stretch> {
    let stretch = |(start, phase): (f64, &Phase)| {
        let rate = phase.measurement.fixed_rate().filter(|_| with_rates);
        let name = rate.map_or(phase.kind.to_string(), |rate| format!("{} {rate}", phase.kind));
        Stretch { name, range: start..start + length(phase) }
    };
    timeline(report).map(stretch).collect()
}

/// A step for each sub-interval that has a value, as that holds for all of it.
fn steps(report: &Report, name: &'static str, value: impl Fn(&Interval) -> Option<f64>) -> Series {
    let lines = timeline(report).map(|(start, phase)| {
        let length = seconds(phase.measurement.params().sub_interval());
        let step = |each: &Interval| {
            let end = start + seconds(each.since_start);
            value(each).map(|value| [(end - length, value), (end, value)])
        };
        phase.analysis.intervals.iter().filter_map(step).flatten().collect()
    });
    Series { name, lines: lines.collect() }
}

fn sender_rates(report: &Report) -> Series {
    let lines = timeline(report).map(|(start, phase)| {
        let slices = phase.analysis.intervals.last().map_or(0, |last| last.since_start / SENDER_SLICE);
        let rates = (1..=slices).zip(phase.measurement.sender_rates());
        rates.map(|(slice, rate)| (start + seconds(slice * SENDER_SLICE), rate.as_mbps())).collect()
    });
    Series { name: "sent, per 50 ms", lines: lines.collect() }
}

fn plots(report: &Report) -> Result<String> {
    let rates = [steps(report, "delivered", |each| Some(each.rate.as_mbps())), sender_rates(report)];
    let round_trips = [
        steps(report, "mean under load", |each| idle_and_loaded(each).map(|(_, loaded)| millis(loaded))),
        steps(report, "most", |each| idle_and_loaded(each).map(|_| millis(each.round_trips().1))),
        steps(report, "idle", |each| idle_and_loaded(each).map(|(idle, _)| millis(idle))),
    ];
    let loss = [
        steps(report, "on the path", |each| Some(100.0 * each.tally.loss_ratio())),
        steps(report, "in the host", |each| Some(100.0 * ratio(each.tally.host_drops, each.tally.sent()))),
    ];
    let variation = [
        steps(report, "mean", |each| Some(millis(each.tally.delay.mean()))),
        steps(report, "most", |each| Some(millis(each.tally.delay.max()))),
    ];
    let long_names = phase_names(report, true);
    let short_names = phase_names(report, false);
    let whole = Plot { x_title: "Time, s", stretches: &long_names, ..Plot::WHOLE };
    let half = Plot { x_title: "Time, s", stretches: &short_names, ..Plot::HALF };
    Ok(format!(
        "{}{}<div class=pair>{}{}</div>",
        Plot { caption: "IP-layer rate", y_title: "Mbps", ..whole }.draw(&rates)?,
        Plot { caption: "Round-trip time", y_title: "ms", ..whole }.draw(&round_trips)?,
        Plot { caption: "Loss", y_title: "% of packets", ..half }.draw(&loss)?,
        Plot { caption: "One-way delay variation", y_title: "ms", ..half }.draw(&variation)?
    ))
}

fn headline(max: Option<&Interval>) -> String {
    let Some(max) = max else { return "<p class=figure>No result</p>".to_owned() };
    let delay =
        |span: Nanos| format!("{} ms", rounded(millis(span), if millis(span) < 10.0 { 2 } else { 1 }));
    let mut figures = vec![("Capacity", max.rate.to_string())];
    if let Some((idle, loaded)) = idle_and_loaded(max) {
        figures.extend([("Idle round trip", delay(idle)), ("Round trip under load", delay(loaded))]);
    }
    figures.push(("Loss under load", format!("{:.2}%", 100.0 * max.tally.loss_ratio())));
    let figures: String =
        figures.iter().map(|(name, value)| format!("<div><dt>{name}</dt><dd>{value}</dd></div>")).collect();
    format!("<dl>{figures}</dl>")
}

fn phase_table(report: &Report) -> String {
    let columns =
        PHASE_COLUMNS.map(|name| format!("{name}{}", if name.starts_with("RTT") { ", ms" } else { "" }));
    let phases: String = report.phases.iter().filter_map(phase_cells).map(|cells| row("td", cells)).collect();
    format!("<div class=wide><table>{}{phases}</table></div>", row("th", columns))
}

fn section(report: &Report) -> Result<String> {
    let max = report.main().and_then(|phase| phase.analysis.whole.as_ref()).map(|whole| &whole.max);
    let mut html =
        format!("<section><h1>{} Maximum IP-Layer Capacity</h1>{}", title(report.direction), headline(max));
    if let Some(problem) = &report.problem {
        html += &format!("<p class=problem>{}</p>", escape(&problem.to_string()));
    }
    if let Some(verdict) = report.verdict().filter(|_| report.is_valid()) {
        let heading = limit_heading(verdict.limit);
        let explanation = escape(&verdict.explanation);
        let advice = escape(&verdict.advice);
        html += &format!("<p class=verdict><b>{heading}</b> {explanation} {advice}</p>");
    }
    if max.is_some() {
        html += &plots(report)?;
        html += &phase_table(report);
    }
    let remarks: String = remarks(report, "some sub-intervals")
        .iter()
        .map(|remark| format!("<li>{}</li>", escape(remark)))
        .collect();
    let facts: String = context(report)
        .iter()
        .map(|(name, value)| format!("<tr><th>{name}</th><td>{}</td></tr>", escape(value)))
        .collect();
    Ok(html + &format!("<ul>{remarks}</ul><table class=facts>{facts}</table></section>"))
}

pub fn render(reports: &[Report]) -> Result<String> {
    Ok(page::document("udpstx capacity test", &reports.iter().map(section).collect::<Result<String>>()?))
}
