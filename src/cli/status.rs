//! `udpstx status`.

use clap::Args;

use super::exit::{self, Outcome};
use super::output::{self, Format};
use crate::config::DEFAULT_PORT;
use crate::report::text::counted;
use crate::server::observer::fetch_status;
use crate::server::snapshot::{Counts, Snapshot};

#[derive(Args)]
pub struct StatusArgs {
    /// The server's first control port
    #[arg(long, default_value_t = DEFAULT_PORT)]
    port: u16,
    /// JSON has every counter
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

fn nonzero(counts: &Counts) -> String {
    let parts: Vec<String> = counts
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(name, count)| format!("{count} {name}"))
        .collect();
    if parts.is_empty() { "none".to_owned() } else { parts.join(", ") }
}

fn text(state: &Snapshot) -> String {
    let mut outcomes = Counts::new();
    state.finished.iter().for_each(|each| *outcomes.entry(each.outcome.clone()).or_default() += each.count);
    let draining = if state.draining { ", draining" } else { "" };
    let mut lines = vec![
        format!(
            "udpstx {}, up {} s, {}, {} timestamps{draining}",
            state.version, state.uptime_seconds, state.datapath, state.timestamps
        ),
        format!("Finished: {}", nonzero(&outcomes)),
        format!("Refused:  {}", nonzero(&state.refusals)),
        format!("Dropped:  {}", nonzero(&state.drops)),
        format!("Running:  {} of {}", counted(state.tests.len(), "connection"), state.max_connections),
    ];
    if state.keyless_tests > 0 {
        let tests = counted(state.keyless_tests as usize, "test");
        let sources = counted(state.keyless_sources, "source");
        lines.push(format!("Keyless:  {tests} so far, {sources} left"));
    }
    if state.lost_log_lines + state.lost_results > 0 {
        lines.push(format!(
            "Lost:     {} of the log's lines, {} of the result log's",
            state.lost_log_lines, state.lost_results
        ));
    }
    if !state.tests.is_empty() {
        lines.push(format!(
            "\n{:<10} {:<8} {:<6} {:>9} {:>10}  Client",
            "Direction", "Protocol", "Search", "Seconds", "Mbps"
        ));
    }
    lines.extend(state.tests.iter().map(|test| {
        let time = format!("{:.0}/{}", test.elapsed_seconds, test.duration_seconds);
        let mbps = test.mbps.map_or("-".to_owned(), |mbps| format!("{mbps:.2}"));
        format!(
            "{:<10} {:<8} {:<6} {time:>9} {mbps:>10}  {}",
            test.direction, test.protocol, test.search, test.client
        )
    }));
    lines.join("\n") + "\n"
}

pub fn run(args: &StatusArgs) -> Outcome {
    let state = fetch_status(args.port)?;
    if args.format == Format::Json { output::print_json(&state) } else { output::print(text(&state)) }?;
    Ok(exit::FINISHED)
}
