//! `udpstx results`.

use std::io::BufWriter;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum, value_parser};
use ipnet::IpNet;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use strum::VariantArray;

use super::exit::{self, Failure, Outcome};
use super::output::{self, Replacement};
use super::values;
use crate::history::grouping::Dimension;
use crate::history::{Question, Study};
use crate::report::history::{csv, html, json, text};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
    Csv,
}

fn network(text: &str) -> Result<IpNet, String> {
    let parsed = text.parse().ok().or_else(|| text.parse::<std::net::IpAddr>().ok().map(IpNet::from));
    parsed.ok_or_else(|| "must be an address or a prefix, such as 192.0.2.0/24".to_owned())
}

fn time_zone(name: &str) -> Result<TimeZone, String> {
    TimeZone::get(name)
        .map_err(|_| "must be a time zone that this host knows, such as UTC or Europe/Oslo".to_owned())
}

#[derive(Args)]
pub struct ResultsArgs {
    /// Result logs of any servers, in any order, plain or gzipped; - is standard input
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Group the tests by each of these in turn; hour is that of the day [default: all; on the page, each]
    #[arg(long, value_name = "WHAT", value_delimiter = ',', value_parser = values::variant::<Dimension>())]
    by: Vec<Dimension>,
    /// Show only the prefixes that got worse
    #[arg(long, conflicts_with = "by")]
    worse: bool,
    /// Compare the tests from this time on with those before [default: a day before the last, or halfway]
    #[arg(long, value_name = "TIME")]
    compare_at: Option<String>,
    /// The length of an IPv4 client's prefix
    #[arg(long, value_name = "BITS", default_value_t = 24, value_parser = value_parser!(u8).range(0..=32))]
    ipv4_prefix: u8,
    /// The length of an IPv6 client's prefix
    #[arg(long, value_name = "BITS", default_value_t = 48, value_parser = value_parser!(u8).range(0..=128))]
    ipv6_prefix: u8,
    /// For hours, days and times without an offset [default: this host's]
    #[arg(long, value_name = "NAME", value_parser = time_zone)]
    time_zone: Option<TimeZone>,

    /// Only tests from this time on, such as 2026-03-01 or 2026-03-01T18:00
    #[arg(long, value_name = "TIME", help_heading = "Selection")]
    since: Option<String>,
    /// Only tests before this time
    #[arg(long, value_name = "TIME", help_heading = "Selection")]
    until: Option<String>,
    /// Only clients within this prefix
    #[arg(long, value_name = "PREFIX", value_parser = network, help_heading = "Selection")]
    client: Option<IpNet>,
    /// Only tests with this key's name or id
    #[arg(long, value_name = "NAME", help_heading = "Selection")]
    key: Option<String>,
    /// Fixed-rate tests in place of searches
    #[arg(long, help_heading = "Selection")]
    fixed_rate: bool,

    /// JSON and CSV have every group
    #[arg(long, value_enum, default_value = "text", help_heading = "Output")]
    format: Format,
    /// Also write a page with plots
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    html: Option<PathBuf>,
    /// Rows in a table of the text or the page: the groups with the most tests
    #[arg(long, value_name = "N", default_value_t = 30, help_heading = "Output")]
    top: usize,
}

fn moment(option: &str, text: Option<&str>, zone: &TimeZone) -> Result<Option<Timestamp>> {
    let parse = |text: &str| {
        let local = || text.parse::<DateTime>().and_then(|time| zone.to_timestamp(time));
        let time = text.parse().or_else(|_| local()).ok();
        time.with_context(|| {
            format!("{option} must be like 2026-03-01, 2026-03-01T18:00 or 2026-03-01T18:00Z")
        })
    };
    text.map(parse).transpose()
}

impl ResultsArgs {
    fn question(&self) -> Result<Question> {
        let time_zone = self.time_zone.clone().unwrap_or_else(TimeZone::system);
        let since = moment("--since", self.since.as_deref(), &time_zone)?;
        let until = moment("--until", self.until.as_deref(), &time_zone)?;
        ensure!(
            since.zip(until).is_none_or(|(since, until)| since < until),
            "--since must be before --until"
        );
        Ok(Question {
            since,
            until,
            compare_at: moment("--compare-at", self.compare_at.as_deref(), &time_zone)?,
            clients: self.client,
            key: self.key.clone(),
            fixed_rates: self.fixed_rate,
            ipv4_prefix: self.ipv4_prefix,
            ipv6_prefix: self.ipv6_prefix,
            time_zone,
        })
    }

    fn dimensions<'a>(&'a self, unless_given: &'a [Dimension]) -> &'a [Dimension] {
        if self.by.is_empty() && !self.worse { unless_given } else { &self.by }
    }

    fn print(&self, study: &Study) -> Result<()> {
        let dimensions = self.dimensions(&[Dimension::All]);
        let stdout = || BufWriter::new(std::io::stdout().lock());
        let written = match self.format {
            Format::Text => return output::print(text::render(study, dimensions, self.top)),
            Format::Json => json::write(study, dimensions, stdout()),
            Format::Csv if self.worse => csv::write_worse(study, stdout()),
            Format::Csv => csv::write_groups(study, dimensions, stdout()),
        };
        written.context("cannot write to standard output")
    }
}

pub fn run(args: &ResultsArgs) -> Outcome {
    let question = args.question().map_err(Failure::usage)?;
    // A pattern after --html would else make the first log the page.
    if let Some(path) = args.html.as_ref().filter(|path| Study::is_log(path)) {
        return Err(Failure::usage(format!("--html would overwrite the result log {}", path.display())));
    }
    let page = args.html.as_deref().map(Replacement::begin).transpose()?;
    let study = Study::read(&args.files, question).map_err(Failure::usage)?;
    study.damage.iter().for_each(output::complain);
    if study.census.lines == 0 && !study.damage.is_empty() {
        return Err(Failure::usage(
            "nothing here is a line of a result log, which a server writes to log.results",
        ));
    }
    let printed = args.print(&study);
    if let Some(page) = page {
        page.finish(html::render(&study, args.dimensions(Dimension::VARIANTS), args.top)?.as_bytes())?;
    }
    printed?;
    Ok(exit::FINISHED)
}
