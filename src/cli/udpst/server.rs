//! OB-UDPST's server flags, as a configuration of ours.

use std::fs::OpenOptions;
use std::net::SocketAddr;

use anyhow::{Context, anyhow};
use log::LevelFilter;

use super::common::xdp_interfaces;
use super::exit::{CANNOT_START, GENERAL, WRONG_FLAGS, WRONG_KEY_FILE, with_status};
use super::export::Export;
use super::flags::Flags;
use crate::cli::connection::family;
use crate::cli::exit::{Failure, Outcome};
use crate::cli::output;
use crate::cli::server::unlocked;
use crate::client::hosts;
use crate::config::ServerConfig;
use crate::control::keys::Key;
use crate::control::policy::{Limits, Policy};
use crate::datapath::Capabilities;
use crate::logging;
use crate::result::Family;
use crate::server::Server;
use crate::server::statistics::{Identity, Statistics};
use crate::session::params::{DURATION_S, Workload};
use crate::sys::{clock, process};
use crate::units::Rate;
use crate::wire::dialect::Dialect;
use crate::wire::key::Secret;

fn policy(flags: &Flags) -> Policy {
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
        fixed_rates_for_all: true,
        ..defaults
    };
    let dialects = vec![Dialect::Rfc9946, Dialect::V11];
    Policy {
        dialects,
        limits,
        troubleshooting: true,
        jumbo: !flags.no_jumbo,
        ecn: true,
        max_marking: Some(flags.marking.unwrap_or(u8::MAX)),
        ..Policy::default()
    }
}

/// Without its keys.
fn configuration(flags: &Flags) -> Result<ServerConfig, Failure> {
    let family = family(flags.ipv4, flags.ipv6);
    let mut listen = match flags.hosts.as_slice() {
        [] => ServerConfig::all_addresses(flags.port),
        [host] => vec![
            hosts::resolve(host, flags.port, family)
                .map_err(|error| with_status(CANNOT_START)(anyhow!(error)))?
                .address,
        ],
        _ => return Err(with_status(WRONG_FLAGS)(anyhow!("a server takes one address to listen on"))),
    };
    listen.retain(|address| family == Family::Any || address.is_ipv4() == (family == Family::Ipv4));
    let mut config = ServerConfig {
        listen,
        key_file: flags.key_file.clone(),
        no_auth: flags.key_file.is_none(),
        policy: policy(flags),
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
    Ok(config)
}

/// The key of `-a` answers to every id, behind any key that the file has for it.
fn with_keys(config: ServerConfig, secret: Option<&Secret>) -> anyhow::Result<ServerConfig> {
    let mut config = config.load_keys()?;
    if let Some(secret) = secret {
        config.policy.keys.0.extend((0..=u8::MAX).map(|id| Key::new(id, secret.clone())));
    }
    Ok(config)
}

fn statistics(flags: &Flags, config: &ServerConfig, pattern: &str) -> anyhow::Result<Statistics> {
    let named = flags.hosts.first().zip(config.listen.first());
    let identity = Identity {
        host_name: named.map(|(name, _)| name.clone()).unwrap_or_default(),
        host_address: named.map(|(_, address)| address.ip().to_string()).unwrap_or_default(),
        port: config.listen.first().map_or(flags.port, SocketAddr::port),
        options: flags.options(),
        bandwidth_mbps: flags.bandwidth,
    };
    Statistics::new(pattern, identity, clock::wall_time())
}

pub fn run(flags: &Flags) -> Outcome {
    let settings = configuration(flags)?;
    let secret = flags.secret()?;
    let load = move || with_keys(settings.clone(), secret.as_ref());
    let config = load().map_err(with_status(WRONG_KEY_FILE))?;
    let statistics = flags.statistics.as_deref().map(|pattern| statistics(flags, &config, pattern));
    let statistics = statistics.transpose().map_err(with_status(CANNOT_START))?;
    let mut log = unlocked(std::io::stdout());
    if let Some(path) = &flags.log_file {
        let file = OpenOptions::new()
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot open {}", path.display()));
        log = Box::new(file.map_err(with_status(CANNOT_START))?);
    }
    output::print(flags.banner()).map_err(with_status(GENERAL))?;
    let _log = logging::start_spooled(config.log_level, config.log_format, log);
    // Going to the background only once the ports are bound lets a failure to bind reach the caller.
    let bound = || {
        if flags.daemon {
            process::daemonize()?;
        }
        Ok(Capabilities::Drop)
    };
    let mut server = Server::start(config, bound).map_err(with_status(CANNOT_START))?;
    if let Some(statistics) = statistics {
        server.keep_statistics(statistics).map_err(with_status(CANNOT_START))?;
    }
    let (_export, tracer) = Export::start(flags).map_err(with_status(CANNOT_START))?.unzip();
    if let Some(tracer) = tracer {
        server.trace_with(tracer);
    }
    server.run(flags.once, load).map_err(with_status(GENERAL))?;
    Ok(0)
}
