//! The options of `udpstx client`, and the order that they add up to.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::builder::RangedU64ValueParser;
use clap::{ArgGroup, Args, ValueEnum, value_parser};

use super::connection::{ConnectionArgs, KEY_VARIABLE};
use super::values::{self, fraction, whole};
use crate::control::handshake::Proposal;
use crate::control::keys::Key;
use crate::report::json::MAX_FLOWS;
use crate::result::Order;
use crate::result::analysis::{Criteria, Method, Split};
use crate::session::ECT_0;
use crate::session::params::{self, Algorithm, Direction, MIN_RATE, TestParams, Workload};
use crate::session::rate_table::{MtuOptions, Row};
use crate::sys::nic::Nic;
use crate::units::{MICRO, MILLI, Nanos, Rate, SECOND};
use crate::wire::dialect::Dialect;
use crate::wire::envelope::AuthMode;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum ReportFormat {
    Text,
    Json,
    Csv,
    /// For node_exporter's textfile collector
    Prometheus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[value(rename_all = "UPPER")]
enum Search {
    B,
    C,
}

fn flow_count() -> RangedU64ValueParser<usize> {
    (1..=MAX_FLOWS as u64).into()
}

#[derive(Args)]
#[command(group = ArgGroup::new("direction").args(["down", "up", "both"]))]
pub struct ClientArgs {
    /// Servers. The flows take turns among them
    #[arg(value_name = "HOST[:PORT]", required = true)]
    pub hosts: Vec<String>,
    /// The server sends (the default)
    #[arg(long)]
    down: bool,
    /// This host sends
    #[arg(long)]
    up: bool,
    /// Downstream, then upstream
    #[arg(long)]
    both: bool,
    /// Of each phase
    #[arg(long, value_name = "SECONDS", default_value = "10", value_parser = whole(SECOND, params::DURATION_S))]
    duration: u16,
    /// A fixed rate in place of a search, shared among the flows. Needs an operator key
    #[arg(long, value_name = "MBPS", value_parser = values::rate, allow_negative_numbers = true)]
    #[arg(conflicts_with_all = ["verify", "start_rate", "start_row", "until_stable"])]
    rate: Option<Rate>,
    /// Connections [default: one for each server]
    #[arg(long, value_name = "N", value_parser = flow_count())]
    flows: Option<usize>,
    /// Go on while this many flows are left [default: 1]
    #[arg(long, value_name = "N", value_parser = flow_count())]
    min_flows: Option<usize>,
    /// Confirm the maximum at a fixed rate just below it. Needs an operator key
    #[arg(long)]
    verify: bool,
    /// End the search once three sub-intervals agree within 1%
    #[arg(long)]
    until_stable: bool,

    /// With --both, JSON is a list of two reports
    #[arg(long, value_enum, default_value = "text", help_heading = "Output")]
    pub format: ReportFormat,
    /// Also write a page with plots
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub html: Option<PathBuf>,
    /// Write each packet that arrives as a line of CSV (downstream)
    #[arg(long, value_name = "FILE", conflicts_with = "up", help_heading = "Output")]
    pub trace: Option<PathBuf>,
    /// Words to keep with the result
    #[arg(long, value_name = "TEXT", help_heading = "Output", allow_hyphen_values = true)]
    note: Option<String>,

    #[command(flatten)]
    pub connection: ConnectionArgs,
    /// The dialect to speak; v8 to v11 call port 25000
    #[arg(long, value_name = "NAME", default_value = "rfc9946", value_parser = values::variant::<Dialect>())]
    pub protocol: Dialect,
    /// 0 none, 1 signs control PDUs, 2 also Status PDUs, 3 also encrypts (draft07) [default: 1 with a key]
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(0..=3))]
    auth_mode: Option<u8>,
    /// What the test may need, for a server that budgets its bandwidth
    #[arg(long, value_name = "MBPS", value_parser = value_parser!(u16).range(1..=32767))]
    bandwidth: Option<u16>,
    /// Never send faster, whatever the server asks
    #[arg(long, value_name = "MBPS", value_parser = values::rate)]
    max_rate: Option<Rate>,
    /// Fill in the PDUs' optional checksums
    #[arg(long)]
    header_checksums: bool,
    /// Do not offer udpstx's extensions to the server
    #[arg(long)]
    no_extensions: bool,

    #[command(flatten)]
    search: SearchArgs,
    #[command(flatten)]
    analysis: AnalysisArgs,
}

#[derive(Args)]
#[command(next_help_heading = "Search and packets")]
struct SearchArgs {
    /// B adds 10 Mbps a step, C doubles
    #[arg(long, value_enum, default_value = "B", ignore_case = true)]
    algorithm: Search,
    /// Start each flow's search here. Needs an operator key
    #[arg(long, value_name = "MBPS", value_parser = values::rate, conflicts_with = "start_row")]
    start_rate: Option<Rate>,
    /// The same, as a row of the rate table
    #[arg(long, value_name = "ROW", value_parser = value_parser!(u16).range(0..=1542))]
    start_row: Option<u16>,
    /// Keep the starting rate for this many sub-intervals
    #[arg(long, value_name = "N", default_value_t = 0)]
    hold: u16,
    /// RFC 9097's dt
    #[arg(long, value_name = "MS", default_value = "1000", value_parser = whole(MILLI, params::SUB_INTERVAL_MS))]
    sub_interval: u32,
    /// Between Status PDUs
    #[arg(long, value_name = "MS", default_value = "50", value_parser = whole(MILLI, params::TRIAL_MS))]
    feedback: u16,
    /// Speed up below this much delay variation
    #[arg(long, value_name = "MS", default_value = "30", value_parser = whole(MILLI, params::DELAY_THRESH_MS))]
    low_thresh: u16,
    /// Slow down above this much
    #[arg(long, value_name = "MS", default_value = "90", value_parser = whole(MILLI, params::DELAY_THRESH_MS))]
    upper_thresh: u16,
    /// Judge by one-way delay, not by round trips
    #[arg(long)]
    one_way_delay: bool,
    /// Slow down above this many losses between Status PDUs
    #[arg(long, value_name = "N", default_value_t = 10)]
    seq_err_thresh: u16,
    /// Count reordered and duplicated packets among those
    #[arg(long)]
    count_reordering: bool,
    /// Congested intervals that end the fast phase
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    congestion_thresh: u16,
    /// Rows in a step of the fast phase
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u8).range(1..))]
    high_speed_delta: u8,
    /// Mark the load with this DSCP
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u8).range(0..=63))]
    dscp: u8,
    /// Send ECT(0), and slow down when more than (N - 1)/255 of the packets come marked
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..))]
    ecn: Option<u8>,
    /// Defeat compression on the path
    #[arg(long)]
    random_payload: bool,
    /// Permit no jumbo packets above 1 Gbps
    #[arg(long)]
    no_jumbo: bool,
    /// Use 1500-byte packets, not 1250
    #[arg(long)]
    traditional_mtu: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Analysis")]
struct AnalysisArgs {
    /// The most loss in a sub-interval that meets the criteria
    #[arg(long, value_name = "RATIO", default_value = "5%", value_parser = fraction(0.0..=1.0))]
    max_loss: f64,
    /// The most that its RTT may lie above the minimum
    #[arg(long, value_name = "MS", value_parser = values::span(MILLI, MICRO, 0..=10 * SECOND))]
    max_delay: Option<Nanos>,
    /// The most reordering in it
    #[arg(long, value_name = "RATIO", value_parser = fraction(0.0..=1.0))]
    max_reordering: Option<f64>,
    /// Count a packet as lost if it is this much later than the fastest (downstream)
    #[arg(long, value_name = "MS", value_parser = values::span(MILLI, MILLI, MILLI..=10 * SECOND))]
    #[arg(conflicts_with_all = ["up", "both"])]
    tmax: Option<Nanos>,
    /// Send for this much longer at the start, and discard it
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = whole(SECOND, 0..=5u16))]
    preamble: u16,
    /// The link's first mode lasts this many sub-intervals [default: found in the data]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    bimodal: Option<u16>,
    /// Read this interface's counters, to show competing traffic
    #[arg(long, value_name = "IF")]
    watch_interface: Option<String>,
}

impl ClientArgs {
    pub fn directions(&self) -> &'static [Direction] {
        match (self.up, self.both) {
            (true, _) => &[Direction::Upstream],
            (_, true) => &[Direction::Downstream, Direction::Upstream],
            _ => &[Direction::Downstream],
        }
    }

    fn security(&self) -> Result<(Option<Key>, AuthMode)> {
        let dialect = self.protocol;
        let asked = self.auth_mode.and_then(AuthMode::from_repr);
        let Some(key) = (if asked == Some(AuthMode::Open) { None } else { self.connection.key()? }) else {
            ensure!(
                asked.is_none_or(|mode| mode == AuthMode::Open),
                "--auth-mode 1 to 3 need --key-file or {KEY_VARIABLE}"
            );
            return Ok((None, AuthMode::Open));
        };
        let mode = asked.unwrap_or(key.min_mode);
        let highest = AuthMode::highest(dialect);
        ensure!(mode <= highest, "--auth-mode must be 0 to {} with --protocol {dialect}", highest as u8);
        ensure!(
            mode != AuthMode::Encrypted || key.secret.can_encrypt(),
            "--auth-mode 3 needs a key of exactly 16 bytes"
        );
        ensure!(
            key.id == 0 || dialect.has_key_id(),
            "--protocol {dialect} has no key ids, so the key must be number 0"
        );
        Ok((Some(key), mode))
    }

    fn params(&self, options: MtuOptions) -> Result<TestParams> {
        let search = &self.search;
        let start = search.start_row.map(Row).or(search.start_rate.map(|rate| options.standard_row(rate)));
        let params = TestParams {
            workload: Workload::Search { start },
            algorithm: if search.algorithm == Search::C { Algorithm::C } else { Algorithm::B },
            duration_s: self.duration + self.analysis.preamble,
            sub_interval_ms: search.sub_interval,
            trial_ms: search.feedback,
            low_thresh_ms: search.low_thresh,
            upper_thresh_ms: search.upper_thresh,
            one_way_delay: search.one_way_delay,
            high_speed_delta: search.high_speed_delta,
            slow_adjust_thresh: search.congestion_thresh,
            seq_err_thresh: search.seq_err_thresh,
            ignore_reordering: !search.count_reordering,
            random_payload: search.random_payload,
            tos: search.dscp << 2 | search.ecn.map_or(0, |_| ECT_0),
            ce_thresh: search.ecn.unwrap_or(0),
            held_sub_intervals: search.hold,
            ..TestParams::default()
        };
        let count = params.sub_interval_count();
        let whole_test = u32::from(self.duration) * 1000;
        ensure!(
            params::DURATION_S.contains(&params.duration_s),
            "--duration and --preamble together must be at most 3600 s"
        );
        ensure!(
            search.sub_interval <= whole_test,
            "--sub-interval must be from 100 to {whole_test} ms in a test of this --duration"
        );
        ensure!(
            u32::from(search.feedback) <= search.sub_interval / 2,
            "--feedback must be from 5 ms to half of --sub-interval"
        );
        ensure!(search.low_thresh <= search.upper_thresh, "--low-thresh must be from 1 ms to --upper-thresh");
        ensure!(
            usize::from(search.hold) < count,
            "--hold must be from 0 to {}, below the number of sub-intervals",
            count - 1
        );
        ensure!(
            self.analysis.bimodal.is_none_or(|first| usize::from(first) < count),
            "--bimodal must be below {count}, the number of sub-intervals"
        );
        Ok(params)
    }

    /// Refuses what the dialect has no field for.
    fn check_dialect(&self, proposal: &Proposal) -> Result<()> {
        let dialect = self.protocol;
        let params = &proposal.params;
        let newest = dialect == Dialect::Rfc9946;
        let oldest = dialect == Dialect::V8;
        let impossible = [
            (
                !newest && !params.sub_interval_ms.is_multiple_of(1000),
                "a --sub-interval that is not whole seconds",
            ),
            (!newest && params.held_sub_intervals > 0, "--hold"),
            (!newest && params.ce_thresh > 0, "--ecn"),
            (!dialect.has_checksums() && proposal.header_checksums, "--header-checksums"),
            (oldest && params.algorithm == Algorithm::C, "--algorithm C"),
            (oldest && params.workload != Workload::Search { start: None }, "a starting rate"),
            (oldest && params.random_payload, "--random-payload"),
            (oldest && proposal.options.traditional, "--traditional-mtu"),
            (oldest && proposal.bandwidth > 0, "--bandwidth"),
        ];
        if let Some((_, what)) = impossible.iter().find(|(applies, _)| *applies) {
            anyhow::bail!("--protocol {dialect} cannot express {what}");
        }
        ensure!(
            params.ce_thresh == 0 || proposal.mode < AuthMode::ControlAndStatus,
            "--ecn needs --auth-mode 0 or 1"
        );
        Ok(())
    }

    /// The order, still without its hosts. An error names the option that is wrong.
    pub fn order(&self) -> Result<Order> {
        let options = MtuOptions { jumbo: !self.search.no_jumbo, traditional: self.search.traditional_mtu };
        let (key, mode) = self.security()?;
        let params = self.params(options)?;
        let analysis = &self.analysis;
        let proposal = Proposal {
            dialect: self.protocol,
            key,
            mode,
            options,
            params,
            bandwidth: self.bandwidth.unwrap_or(0),
            max_rate: self.max_rate.unwrap_or(Rate::MAX),
            tmax: analysis.tmax,
            header_checksums: self.header_checksums,
            offer_extensions: !self.no_extensions,
            offer_detail: true,
        };
        self.check_dialect(&proposal)?;
        let flows = self.flows.unwrap_or(self.hosts.len());
        let min_flows = self.min_flows.unwrap_or(1);
        ensure!(
            flows >= self.hosts.len(),
            "--flows must be from {}, the number of servers, to {MAX_FLOWS}",
            self.hosts.len()
        );
        ensure!(min_flows <= flows, "--min-flows must be from 1 to {flows}, the number of flows");
        ensure!(
            self.rate.is_none_or(|rate| rate.0 >= MIN_RATE.0 * flows as u64),
            "--rate must be at least 0.1 Mbps for each flow"
        );
        ensure!(self.rate.is_none_or(|rate| rate <= proposal.max_rate), "--rate must be at most --max-rate");
        if let Some(name) = &analysis.watch_interface {
            ensure!(Nic(name).bytes(true).is_some(), "--watch-interface: there is no interface {name:?}");
        }
        let method = Method {
            criteria: Criteria {
                max_loss: analysis.max_loss,
                max_delay: analysis.max_delay,
                max_reordering: analysis.max_reordering,
            },
            split: analysis.bimodal.map_or(Split::Detect, |count| Split::After(count.into())),
            preamble: (u32::from(analysis.preamble) * 1000).div_ceil(params.sub_interval_ms) as usize,
            interface_decides: false,
        };
        Ok(Order {
            family: self.connection.family(),
            flows,
            min_flows,
            rate: self.rate,
            verify: self.verify,
            until_stable: self.until_stable,
            method,
            watched_interface: analysis.watch_interface.clone(),
            note: self.note.clone(),
            ..Order::new(Vec::new(), proposal)
        })
    }
}
