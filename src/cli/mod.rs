//! Arguments and exit statuses.

mod client;
mod client_args;
mod connection;
mod exit;
mod manual;
mod mbm;
mod output;
mod progress;
mod results;
mod server;
mod status;
mod tools;
mod udpst;
mod values;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::exit::Outcome;

/// Measures Maximum IP-Layer Capacity (RFC 9097) with the UDP Speed Test Protocol
#[derive(Parser)]
#[command(name = "udpstx", version, max_term_width = 100, after_long_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve capacity tests
    Server(server::ServerArgs),
    /// Measure the path to one or more servers
    Client(Box<client::ClientCommand>),
    /// Plan and run Model-Based Metrics (RFC 8337)
    #[command(subcommand)]
    Mbm(mbm::MbmCommand),
    /// Stand in for OB-UDPST 9, with its flags, layouts and exit statuses
    #[command(disable_help_flag = true)]
    Udpst {
        /// OB-UDPST's own flags; -? lists them
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        flags: Vec<OsString>,
    },
    /// Check a server's configuration and key file
    CheckConfig {
        /// The configuration
        file: PathBuf,
    },
    /// Print a new random key
    Keygen(tools::KeygenArgs),
    /// Check whether this host is ready for line-rate tests; changes nothing
    Doctor(tools::DoctorArgs),
    /// Show the tests that a server on this host is running
    Status(status::StatusArgs),
    /// Show how the tests in result logs are distributed, and which prefixes got worse
    Results(Box<results::ResultsArgs>),
    /// Write the man pages and shell completions to a folder
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

fn run(command: Command) -> Outcome {
    match command {
        Command::Server(args) => server::run(&args),
        Command::Client(args) => client::run(&args),
        Command::Mbm(command) => mbm::run(&command),
        Command::Udpst { flags } => Ok(udpst::run(flags)),
        Command::CheckConfig { file } => server::check_config(&file),
        Command::Keygen(args) => tools::keygen(&args),
        Command::Doctor(args) => tools::doctor(&args),
        Command::Status(args) => status::run(&args),
        Command::Results(args) => results::run(&args),
        Command::Manual { folder } => manual::write(Cli::command(), &folder),
    }
}

/// Runs the program with the process's arguments.
pub fn main() -> ExitCode {
    let mut arguments = std::env::args_os();
    let is_udpst =
        arguments.next().is_some_and(|name| Path::new(&name).file_name().is_some_and(|name| name == "udpst"));
    let command = if is_udpst { Command::Udpst { flags: arguments.collect() } } else { Cli::parse().command };
    ExitCode::from(run(command).unwrap_or_else(|failure| {
        output::complain(format_args!("{:#}", failure.error));
        failure.status
    }))
}
