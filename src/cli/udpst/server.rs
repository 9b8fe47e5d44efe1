//! OB-UDPST's server flags, as a configuration of ours.

use std::fs::OpenOptions;
use std::io::Write;

use anyhow::{Context, anyhow};
use log::LevelFilter;

use super::common::xdp_interfaces;
use super::exit::{CANNOT_START, GENERAL, WRONG_FLAGS, WRONG_KEY_FILE, with_status};
use super::flags::Flags;
use crate::cli::connection::family;
use crate::cli::exit::{Failure, Outcome};
use crate::cli::output;
use crate::cli::server::drop_privileges;
use crate::client::hosts;
use crate::config::ServerConfig;
use crate::control::keys::{Key, KeyTable};
use crate::control::policy::{Limits, Policy};
use crate::logging;
use crate::report::udpst_text;
use crate::result::Family;
use crate::server::Server;
use crate::session::params::{DURATION_S, Workload};
use crate::sys::process;
use crate::units::Rate;
use crate::wire::dialect::Dialect;

fn policy(flags: &Flags) -> Result<Policy, Failure> {
    let defaults = Limits::default();
    let budget = Some(Rate::mbps(flags.bandwidth.into())).filter(|budget| budget.0 > 0);
    let limits = Limits {
        tests_per_address: defaults.max_connections,
        downstream: budget,
        upstream: budget,
        max_fixed_rate: match flags.row {
            Some(Workload::FixedRow(row) | Workload::Search { start: Some(row) }) => {
                flags.options().named_rate(row)
            }
            _ => Rate::MAX,
        },
        max_duration_s: flags.duration.unwrap_or(*DURATION_S.end()),
        max_dscp: flags.marking.unwrap_or(u8::MAX) >> 2,
        fixed_rates_for_all: true,
        ..defaults
    };
    // A key given with -a answers to every id.
    let keys = flags
        .secret()?
        .iter()
        .flat_map(|secret| (0..=u8::MAX).map(|id| Key::new(id, secret.clone())))
        .collect();
    let dialects = vec![Dialect::Rfc9946, Dialect::V11];
    Ok(Policy {
        dialects,
        keys: KeyTable(keys),
        limits,
        troubleshooting: true,
        jumbo: !flags.no_jumbo,
        ecn: true,
        ..Policy::default()
    })
}

fn configuration(flags: &Flags) -> Result<ServerConfig, Failure> {
    let family = family(flags.ipv4, flags.ipv6);
    let mut listen = match flags.hosts.as_slice() {
        [] => ServerConfig::all_addresses(flags.port),
        [host] => vec![
            hosts::resolve(host, flags.port, family)
                .map_err(|error| with_status(GENERAL)(anyhow!(error)))?
                .address,
        ],
        _ => return Err(with_status(WRONG_FLAGS)(anyhow!("a server takes one address to listen on"))),
    };
    listen.retain(|address| family == Family::Any || address.is_ipv4() == (family == Family::Ipv4));
    let mut config = ServerConfig {
        listen,
        key_file: flags.key_file.clone(),
        no_auth: flags.key.is_none() && flags.key_file.is_none(),
        policy: policy(flags)?,
        log_level: match (flags.verbose, flags.debug) {
            (_, true) => LevelFilter::Debug,
            (true, _) => LevelFilter::Info,
            _ => LevelFilter::Warn,
        },
        ..ServerConfig::default()
    };
    config.datapath.interfaces = xdp_interfaces();
    if config.datapath.interfaces.is_empty() {
        config.datapath.mode = crate::datapath::Mode::Socket;
    }
    config.load_keys().map_err(with_status(WRONG_KEY_FILE))
}

pub fn run(flags: &Flags) -> Outcome {
    let config = configuration(flags)?;
    let mut log: Box<dyn Write + Send> = Box::new(std::io::stdout());
    if let Some(path) = &flags.log_file {
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot open {}", path.display()));
        log = Box::new(file.map_err(with_status(CANNOT_START))?);
    }
    output::print(udpst_text::banner(true, flags.options())).map_err(with_status(GENERAL))?;
    logging::start(config.log_level, config.log_format, log);
    // Going to the background only once the ports are bound lets a failure to bind reach the caller.
    let bound =
        || drop_privileges().and_then(|()| Ok(if flags.daemon { process::daemonize() } else { Ok(()) }?));
    let server = Server::start(config, bound).map_err(with_status(CANNOT_START))?;
    server
        .run(flags.once, || configuration(flags).map_err(|failure| failure.error))
        .map_err(with_status(GENERAL))?;
    Ok(0)
}
