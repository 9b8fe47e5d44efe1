//! `udpstx mbm plan` and `udpstx mbm run`.

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand, value_parser};

use super::connection::{ConnectionArgs, KEY_VARIABLE, start_client};
use super::exit::{self, Failure, Outcome};
use super::output::{self, Format};
use super::values::{self, fraction};
use crate::client::mbm::check_host;
use crate::config::DEFAULT_PORT;
use crate::control::handshake::Proposal;
use crate::mbm::plan::{self, Model, Spec, Target, Test};
use crate::report::mbm as report;
use crate::result::Order;
use crate::result::problem::Problem;
use crate::session::ECT_0;
use crate::session::params::{DURATION_S, Direction, TestParams};
use crate::units::{MICRO, MILLI, Nanos, Rate, SECOND};

const SHARES: std::ops::RangeInclusive<f64> = 0.001..=1.0;

#[derive(Subcommand)]
pub enum MbmCommand {
    /// Work out what a path must do for TCP to reach a target; sends nothing
    Plan(TargetArgs),
    /// Test whether the path to a udpstx server does that. Needs an operator key
    Run(Box<RunArgs>),
}

#[derive(Args)]
pub struct TargetArgs {
    /// The application's data rate
    #[arg(long, value_name = "MBPS", value_parser = values::rate, allow_negative_numbers = true)]
    rate: Rate,
    /// The round-trip time of the whole path that TCP will cross
    #[arg(long, value_name = "MS", value_parser = values::span(MILLI, MICRO, plan::RTT), allow_negative_numbers = true)]
    rtt: Nanos,
    /// The size of TCP's IP packets
    #[arg(long, value_name = "BYTES", default_value_t = 1500)]
    #[arg(value_parser = value_parser!(u32).range(i64::from(*plan::MTU.start())..=i64::from(*plan::MTU.end())))]
    mtu: u32,
    /// Of TCP, for the run length
    #[arg(long, default_value = "reference", value_parser = values::variant::<Model>())]
    model: Model,
    /// This subpath's share of the loss budget, such as 0.4 or 40%
    #[arg(long, value_name = "RATIO", default_value = "1", value_parser = fraction(SHARES))]
    share: f64,
    /// Scale down the bursts that are sent at the interface's rate
    #[arg(long, value_name = "RATIO", default_value = "1", value_parser = fraction(SHARES))]
    derate_bursts: f64,
    /// Scale down the run length
    #[arg(long, value_name = "RATIO", default_value = "1", value_parser = fraction(SHARES))]
    derate_run_length: f64,
    /// The chance of failing a path that just meets the run length
    #[arg(long, value_name = "RATIO", default_value = "0.05", value_parser = fraction(plan::ERROR_RATE))]
    alpha: f64,
    /// The chance of passing a path that loses four times as much
    #[arg(long, value_name = "RATIO", default_value = "0.05", value_parser = fraction(plan::ERROR_RATE))]
    beta: f64,
    /// For people or for scripts
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(Args)]
pub struct RunArgs {
    /// A udpstx server
    #[arg(value_name = "HOST[:PORT]")]
    host: String,
    #[command(flatten)]
    target: TargetArgs,
    /// A test to run [default: paced, windowed, slowstart, sender-bursts, sustained-bursts]
    #[arg(long, value_name = "NAME", value_parser = values::variant::<Test>())]
    test: Vec<Test>,
    /// The server sends (the default)
    #[arg(long, conflicts_with = "up")]
    down: bool,
    /// This host sends
    #[arg(long)]
    up: bool,
    /// The most time for each test
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = values::whole(SECOND, DURATION_S))]
    budget: u16,
    /// Send ECT(0), and count CE marks as losses
    #[arg(long)]
    ecn: bool,
    /// What a test may need, for a server that budgets its bandwidth
    #[arg(long, value_name = "MBPS", value_parser = value_parser!(u16).range(1..=32767))]
    bandwidth: Option<u16>,
    #[command(flatten)]
    connection: ConnectionArgs,
}

impl TargetArgs {
    fn target(&self) -> Target {
        let Self { mtu, model, share, alpha, beta, .. } = *self;
        let burst_derating = self.derate_bursts;
        let run_length_derating = self.derate_run_length;
        Target {
            mtu,
            model,
            share,
            burst_derating,
            run_length_derating,
            alpha,
            beta,
            ..Target::new(self.rate, self.rtt)
        }
    }
}

impl RunArgs {
    fn specs(&self, target: &Target) -> Result<Vec<Spec>> {
        let tests = if self.test.is_empty() { &Test::CAPACITY[..] } else { &self.test };
        let spec = |&test: &Test| {
            let spec = target.spec(test).with_context(|| report::untestable(target))?;
            let needed = spec.seconds_needed();
            ensure!(
                needed <= self.budget.into(),
                "{test} needs {needed} s for {} packets, and --budget is {} s. Raise it (and the server's limits.max_duration), \
                 or lower --rate or --rtt",
                spec.expected_packets(),
                self.budget
            );
            Ok(spec)
        };
        tests.iter().map(spec).collect()
    }

    fn proposal(&self) -> Result<Proposal> {
        let key = self
            .connection
            .key()?
            .with_context(|| format!("RFC 8337 tests need an operator key: --key-file or {KEY_VARIABLE}"))?;
        let direction = if self.up { Direction::Upstream } else { Direction::Downstream };
        let params = TestParams {
            direction,
            duration_s: self.budget,
            tos: u8::from(self.ecn) * ECT_0,
            ..TestParams::default()
        };
        Ok(Proposal {
            mode: key.min_mode,
            key: Some(key),
            params,
            bandwidth: self.bandwidth.unwrap_or(0),
            ..Proposal::default()
        })
    }
}

pub fn run(command: &MbmCommand) -> Outcome {
    match command {
        MbmCommand::Plan(args) if args.format == Format::Json => {
            output::print_json(&report::plan_json(&args.target()))?
        }
        MbmCommand::Plan(args) => output::print(report::plan_text(&args.target()))?,
        MbmCommand::Run(args) => return run_suite(args),
    }
    Ok(exit::FINISHED)
}

fn run_suite(args: &RunArgs) -> Outcome {
    let target = args.target.target();
    let is_text = args.target.format == Format::Text;
    let specs = args.specs(&target).map_err(Failure::usage)?;
    let proposal = args.proposal().map_err(Failure::usage)?;
    let settings = args.connection.settings(1).map_err(Failure::usage)?;
    let hosts = args
        .connection
        .resolve(std::slice::from_ref(&args.host), DEFAULT_PORT)?
        .map_err(anyhow::Error::msg)?;
    let order = Order::new(hosts, proposal);
    specs.iter().try_for_each(|spec| check_host(&order, spec)).map_err(Failure::usage)?;

    let mut client = start_client(&settings)?;
    let say = |text: String| if is_text { output::print(text) } else { Ok(()) };
    say(report::target_text(&target) + "\n")?;
    let mut results = Vec::new();
    let mut problem = None;
    for spec in specs {
        match client.run_mbm(&order, spec) {
            Ok(result) => say(results.push_mut(result).text())?,
            Err(cause) => problem = Some(cause),
        }
        problem = problem.or(client.interrupt.is_raised().then_some(Problem::Interrupted));
        if problem.is_some() {
            break;
        }
    }
    say(format!("\nVerdict: {}\n", report::suite_verdict(&results, problem.as_ref())))?;
    if !is_text {
        output::print_json(&report::suite_json(
            &target,
            order.proposal.params.direction.into(),
            &results,
            problem.as_ref(),
        ))?;
    }
    problem.iter().for_each(output::complain);
    Ok(problem.as_ref().map_or(exit::FINISHED, exit::status_of))
}
