//! OB-UDPST 9.0.0's flags, with its defaults and ranges.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgAction, ArgGroup, Parser, ValueEnum};

use super::numbers::{decimal, octet};
use crate::client::hosts;
use crate::config::DEFAULT_PORT;
use crate::session::params::Workload;
use crate::session::rate_table::{MtuOptions, Row};

const MAX_CONNECTIONS: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum JsonLayout {
    Json,
    Jsonb,
    Jsonf,
}

/// The first mode's sub-intervals, and whether the rate is held during them.
#[derive(Clone, Copy, Debug)]
pub struct Bimodal {
    pub count: u16,
    pub held: bool,
}

/// The least number of connections that must work, and how many to try if that is given.
#[derive(Clone, Copy, Debug)]
pub struct Connections {
    pub least: usize,
    pub most: Option<usize>,
}

fn connections(text: &str) -> Result<Connections, String> {
    let count = decimal(1..=MAX_CONNECTIONS);
    match text.split_once('-') {
        Some((least, most)) => Ok(Connections { least: count(least)?, most: Some(count(most)?) }),
        None => Ok(Connections { least: count(text)?, most: None }),
    }
}

fn row(text: &str) -> Result<Workload, String> {
    let row = |text| decimal(0..=MtuOptions::LAST_STANDARD_ROW.0)(text).map(Row);
    match text.strip_prefix('@') {
        Some(start) => Ok(Workload::Search { start: Some(row(start)?) }),
        None => Ok(Workload::FixedRow(row(text)?)),
    }
}

fn bimodal(text: &str) -> Result<Bimodal, String> {
    let held = text.strip_prefix('-');
    Ok(Bimodal { count: decimal(1..=36_000)(held.unwrap_or(text))?, held: held.is_some() })
}

fn host(text: &str) -> Result<String, String> {
    hosts::split(text).map(|_| text.to_owned())
}

/// OB-UDPST 9's command line, served by udpstx. With -u or -d it is a client, and else a server.
/// UDPSTX_INTERFACE names an interface for XDP.
#[derive(Parser, Debug)]
#[command(name = "udpst", disable_help_flag = true, args_override_self = true, max_term_width = 100)]
#[command(group = ArgGroup::new("client").args(["up", "down"]).requires("hosts"))]
pub struct Flags {
    /// A client's servers, or the address that a server listens on
    #[arg(value_name = "SERVER[:PORT]", num_args = 0..=MAX_CONNECTIONS, action = ArgAction::Append, value_parser = host)]
    pub hosts: Vec<String>,
    /// Test upstream
    #[arg(short = 'u')]
    pub up: bool,
    /// Test downstream
    #[arg(short = 'd')]
    pub down: bool,
    /// IPv4 only
    #[arg(short = '4', overrides_with = "ipv6")]
    pub ipv4: bool,
    /// IPv6 only
    #[arg(short = '6', overrides_with = "ipv4")]
    pub ipv6: bool,
    /// Connections: the least that must work, and how many to try
    #[arg(short = 'C', value_name = "MIN[-MAX]", value_parser = connections, requires = "client")]
    pub connections: Option<Connections>,
    /// Run the server in the background
    #[arg(short = 'x', conflicts_with = "client")]
    pub daemon: bool,
    /// The server exits after one test
    #[arg(short = '1', conflicts_with = "client")]
    pub once: bool,
    /// No effect
    #[arg(short = 'e')]
    pub show_errors: bool,
    /// A server logs each test
    #[arg(short = 'v', conflicts_with = "json")]
    pub verbose: bool,
    /// Leave out the sub-intervals
    #[arg(short = 's')]
    pub summary_only: bool,
    /// JSON: on one line, brief, or formatted
    #[arg(short = 'f', value_name = "FORMAT", value_enum, ignore_case = true, requires = "client")]
    pub json: Option<JsonLayout>,
    /// No jumbo packets
    #[arg(short = 'j')]
    pub no_jumbo: bool,
    /// 1500-byte packets
    #[arg(short = 'T')]
    pub traditional_mtu: bool,
    /// A server logs details
    #[arg(short = 'D', requires = "verbose")]
    pub debug: bool,
    /// Random payloads
    #[arg(short = 'X')]
    pub random_payload: bool,
    /// Print the rate table
    #[arg(short = 'S')]
    pub show_rates: bool,
    /// A CSV file for each connection that we receive: round-trip samples, or with + every packet
    #[arg(short = 'O', value_name = "[+]FILE", conflicts_with = "up")]
    pub trace: Option<String>,
    /// The bandwidth that a client needs, or that a server has
    #[arg(short = 'B', value_name = "MBPS", default_value_t = 0, value_parser = decimal(0..=100_000_u32))]
    pub bandwidth: u32,
    /// Show the loss ratio in place of the share delivered
    #[arg(short = 'r')]
    pub loss_ratio: bool,
    /// Sub-intervals in the first of two modes; with - the rate is held during them
    #[arg(short = 'i', value_name = "[-]COUNT", value_parser = bimodal, allow_hyphen_values = true, requires = "client")]
    pub bimodal: Option<Bimodal>,
    /// Judge by one-way delay
    #[arg(short = 'o', requires = "client")]
    pub one_way_delay: bool,
    /// DSCP and ECN: a client's request, or a server's limit
    #[arg(short = 'm', value_name = "OCTET", value_parser = octet)]
    pub marking: Option<u8>,
    /// Count reordered and duplicated packets as errors
    #[arg(short = 'R', requires = "client")]
    pub count_reordering: bool,
    /// The secret
    #[arg(short = 'a', value_name = "KEY", allow_hyphen_values = true)]
    pub key: Option<String>,
    /// The key's id
    #[arg(short = 'y', value_name = "ID", default_value_t = 0, value_parser = decimal(0..=u8::MAX), requires = "client")]
    pub key_id: u8,
    /// A key file
    #[arg(short = 'K', value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// Write the server's statistics to this file, as JSON
    #[arg(short = 'G', value_name = "FILE", conflicts_with = "client")]
    pub statistics: Option<String>,
    /// No effect
    #[arg(short = 'n')]
    pub keep_sequence_numbers: bool,
    /// A fixed row, or with @ a starting row; for a server, the highest of either
    #[arg(short = 'I', value_name = "[@]ROW", value_parser = row)]
    pub row: Option<Workload>,
    /// Seconds: a client's request (10), or a server's limit (3600)
    #[arg(short = 't', value_name = "SECONDS", value_parser = decimal(5..=3600_u16))]
    pub duration: Option<u16>,
    /// The sub-interval
    #[arg(short = 'P', value_name = "MS", default_value_t = 1000, value_parser = decimal(100..=10_000_u32), requires = "client")]
    pub sub_interval: u32,
    /// The control port
    #[arg(short = 'p', value_name = "PORT", default_value_t = DEFAULT_PORT, value_parser = decimal(1..=u16::MAX))]
    pub port: u16,
    /// The search
    #[arg(short = 'A', value_name = "ALGORITHM", default_value = "B", value_parser = ["B", "C"], ignore_case = true, requires = "client")]
    pub algorithm: String,
    /// No effect
    #[arg(short = 'b', value_name = "BYTES", value_parser = decimal(0..=16_777_216_u32))]
    pub buffer: Option<u32>,
    /// The lower delay threshold
    #[arg(short = 'L', value_name = "MS", default_value_t = 30, value_parser = decimal(1..=10_000_u16), requires = "client")]
    pub low_thresh: u16,
    /// The upper delay threshold
    #[arg(short = 'U', value_name = "MS", default_value_t = 90, value_parser = decimal(1..=10_000_u16), requires = "client")]
    pub upper_thresh: u16,
    /// Between Status PDUs
    #[arg(short = 'F', value_name = "MS", default_value_t = 50, value_parser = decimal(5..=250_u16), requires = "client")]
    pub trial: u16,
    /// Congested intervals that end the fast phase
    #[arg(short = 'c', value_name = "COUNT", default_value_t = 3, value_parser = decimal(1..=u16::MAX), requires = "client")]
    pub slow_adjust_thresh: u16,
    /// Rows in a step of the fast phase
    #[arg(short = 'h', value_name = "ROWS", default_value_t = 10, value_parser = decimal(1..=u8::MAX), requires = "client")]
    pub high_speed_delta: u8,
    /// Sequence errors that count as congestion
    #[arg(short = 'q', value_name = "COUNT", default_value_t = 10, value_parser = decimal(0..=u16::MAX), requires = "client")]
    pub seq_err_thresh: u16,
    /// Also show this interface's rate
    #[arg(short = 'E', value_name = "IF", requires = "client")]
    pub watched_interface: Option<String>,
    /// Let that rate pick the maximum
    #[arg(short = 'M', requires = "watched_interface")]
    pub interface_decides: bool,
    /// A background server's log
    #[arg(short = 'l', value_name = "FILE", requires = "daemon", conflicts_with = "client")]
    pub log_file: Option<PathBuf>,
    /// No effect
    #[arg(short = 'k', value_name = "KBYTES", value_parser = decimal(10..=1_000_000_u32), conflicts_with = "client")]
    pub log_size: Option<u32>,
    /// The threshold on CE marks; -m must set an ECT bit
    #[arg(short = 'Z', value_name = "THRESHOLD", value_parser = decimal(1..=u8::MAX), requires = "client")]
    pub ce_thresh: Option<u8>,
    /// Print this help
    #[arg(short = '?', long = "help", action = ArgAction::Help)]
    help: Option<bool>,
}

impl Flags {
    pub fn read(arguments: Vec<OsString>) -> Result<Self, clap::Error> {
        let mut flags = Self::try_parse_from(std::iter::once("udpst".into()).chain(arguments))?;
        // Scripts pass an unset variable to mean no key.
        flags.key.take_if(|key| key.is_empty());
        Ok(flags)
    }

    pub fn is_client(&self) -> bool {
        self.up || self.down
    }

    pub fn options(&self) -> MtuOptions {
        MtuOptions { jumbo: !self.no_jumbo, traditional: self.traditional_mtu }
    }

    /// A note for each flag that was given and means nothing to us.
    pub fn idle_flags(&self) -> impl Iterator<Item = &'static str> {
        let notes = [
            (self.show_errors, "-e has no effect: socket errors are counted, not printed"),
            (self.verbose && self.is_client(), "-v and -D have no effect on a client"),
            (
                self.keep_sequence_numbers,
                "-n has no effect: a packet that cannot be sent never uses a sequence number",
            ),
            (self.buffer.is_some(), "-b has no effect: socket buffers are sized automatically"),
            (self.log_size.is_some(), "-k has no effect: rotate the log with logrotate's copytruncate"),
        ];
        notes.into_iter().filter(|(given, _)| *given).map(|(_, note)| note)
    }
}
