//! `udpstx client`.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use super::client_args::{ClientArgs, ReportFormat};
use super::connection::start_client;
use super::exit::{self, Failure, Outcome};
use super::output::{self, Replacement};
use super::progress::Progress;
use crate::client::trace::TraceWriter;
use crate::report::json::{self, Detail};
use crate::report::trace::TraceLayout;
use crate::report::{csv, html, prometheus, text};
use crate::result::Report;
use crate::result::problem::Problem;
use crate::sys::clock;

#[derive(Args)]
pub struct ClientCommand {
    #[command(flatten)]
    args: ClientArgs,
    /// Replace this file with the report in one step, and print nothing; not for text
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    output: Option<PathBuf>,
}

pub fn run(ClientCommand { args, output }: &ClientCommand) -> Outcome {
    if output.is_some() && args.format == ReportFormat::Text {
        return Err(Failure::usage("--output needs --format json, csv or prometheus"));
    }
    let mut order = args.order().map_err(Failure::usage)?;
    let settings = args.connection.settings(order.flows).map_err(Failure::usage)?;
    let hosts = args.connection.resolve(&args.hosts, args.protocol.usual_port())?;
    // The files are made first, so that no test is run for a result that has nowhere to go.
    let create = |path| {
        File::create(path).with_context(|| format!("cannot create {}", std::path::Path::display(path)))
    };
    let replacement = output.as_deref().map(Replacement::begin).transpose()?;
    let page = args.html.as_deref().map(create).transpose()?;
    let trace = args.trace.as_deref().map(|path| TraceWriter::create(path, TraceLayout::Ours)).transpose()?;

    let mut progress = Progress::new(args.format == ReportFormat::Text);
    let mut reports = Vec::new();
    match hosts
        .map_err(Problem::Local)
        .and_then(|hosts| Ok((hosts, start_client(&settings).map_err(Problem::local)?)))
    {
        Ok((hosts, mut client)) => {
            order.hosts = hosts;
            client.trace = trace.as_ref().map(|writer| writer.trace.clone());
            for &direction in args.directions() {
                let report = reports.push_mut(client.measure(&order, direction, &mut progress));
                if !progress.print(&text::summary(report))
                    || !report.is_valid()
                    || client.interrupt.is_raised()
                {
                    break;
                }
            }
        }
        Err(problem) => reports.push(Report::unstarted(order, args.directions()[0], problem)),
    }

    // Each output is tried, whatever became of the others.
    let printed =
        progress.written.and_then(|()| render(args, &reports)).and_then(|bytes| match replacement {
            Some(replacement) => replacement.finish(&bytes),
            None => output::print(bytes),
        });
    let paged = page.map_or(Ok(()), |mut file| -> Result<()> {
        file.write_all(html::render(&reports)?.as_bytes()).context("cannot write the --html page")
    });
    let omitted = trace.map_or(Ok(0), TraceWriter::finish);
    if let omitted @ 1.. = printed.and(paged).and(omitted)? {
        output::complain(format_args!(
            "the trace lacks {omitted} packets, because its file could not be written fast enough"
        ));
    }
    let problems: Vec<&Problem> = reports.iter().filter_map(|report| report.problem.as_ref()).collect();
    problems.iter().for_each(output::complain);
    Ok(problems.last().map_or(exit::FINISHED, |problem| exit::status_of(problem)))
}

/// Empty for text, which is printed as the test runs.
fn render(args: &ClientArgs, reports: &[Report]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match args.format {
        ReportFormat::Text => {}
        ReportFormat::Csv => csv::write(reports, &mut bytes)?,
        ReportFormat::Prometheus => {
            bytes = prometheus::render(&args.hosts, args.directions(), reports, clock::wall_time()).into();
        }
        ReportFormat::Json => {
            let documents: Vec<_> = reports.iter().map(|report| json::render(report, Detail::FULL)).collect();
            match (documents.as_slice(), args.directions()) {
                ([only], [_]) => serde_json::to_writer_pretty(&mut bytes, only)?,
                _ => serde_json::to_writer_pretty(&mut bytes, &documents)?,
            }
            bytes.push(b'\n');
        }
    }
    Ok(bytes)
}
