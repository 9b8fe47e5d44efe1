//! `udpstx client`.

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result};

use super::client_args::{ClientArgs, ReportFormat};
use super::connection::start_client;
use super::exit::{self, Failure, Outcome};
use super::output;
use super::progress::Progress;
use crate::client::trace::TraceWriter;
use crate::report::json::{self, Detail};
use crate::report::trace::TraceLayout;
use crate::report::{csv, html, text};
use crate::result::Report;
use crate::result::problem::Problem;

pub fn run(args: &ClientArgs) -> Outcome {
    let mut order = args.order().map_err(Failure::usage)?;
    let settings = args.connection.settings(order.flows).map_err(Failure::usage)?;
    let hosts = args.connection.resolve(&args.hosts, args.protocol.usual_port())?;
    // The files are made first, so that no test is run for a result that has nowhere to go.
    let create = |path| {
        File::create(path).with_context(|| format!("cannot create {}", std::path::Path::display(path)))
    };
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
    let printed = progress.written.and_then(|()| print(args, &reports));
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

fn print(args: &ClientArgs, reports: &[Report]) -> Result<()> {
    match args.format {
        ReportFormat::Text | ReportFormat::Prometheus => Ok(()),
        ReportFormat::Csv => {
            csv::write(reports, std::io::stdout().lock()).context("cannot write to standard output")
        }
        ReportFormat::Json => match (
            reports.iter().map(|report| json::render(report, Detail::FULL)).collect::<Vec<_>>(),
            args.directions(),
        ) {
            (documents, [_]) => documents.iter().try_for_each(output::print_json),
            (documents, _) => output::print_json(&documents),
        },
    }
}
