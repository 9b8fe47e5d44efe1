//! The settings of each table. `config/udpstx.toml` explains them.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use ipnet::IpNet;
use log::LevelFilter;
use toml::de::DeValue;

use super::ServerConfig;
use super::section::{Reader, Section, flag, integer, mbps, one_of, optional, parsed, string, variant};
use super::text::FileError;
use crate::control::policy::Limits;
use crate::datapath::Settings;
use crate::datapath::worker::exchange::SLOTS;
use crate::session::params::DURATION_S;

type Outcome = Result<(), FileError>;

fn address() -> impl Reader<SocketAddr> {
    parsed("an address and port, such as \"192.0.2.1:24601\" or \"[::]:24601\"", |text| text.parse().ok())
}

fn prefix() -> impl Reader<IpNet> {
    parsed("a prefix, such as \"192.0.2.0/24\"", |text| {
        text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
    })
}

fn port_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-')?;
    Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
        .filter(|range| *range.start() >= 1024 && !range.is_empty())
}

fn path(value: &DeValue<'_>) -> Result<Option<PathBuf>, String> {
    string(value).map(|path| Some(path.into()))
}

fn ring_size(value: &DeValue<'_>) -> Result<u32, String> {
    let size = integer(256u32..=1 << 16)(value).ok().filter(|size| size.is_power_of_two());
    size.ok_or_else(|| "must be a power of two from 256 to 65536".to_owned())
}

pub fn server(section: &mut Section<'_>, config: &mut ServerConfig) -> Outcome {
    let policy = &mut config.policy;
    section.set_list("listen", &mut config.listen, address())?;
    section.set_list("protocols", &mut policy.dialects, variant())?;
    section.set("search", &mut policy.fast_search, one_of(vec![("standard", false), ("fast", true)]))?;
    section.set(
        "test_ports",
        &mut config.test_ports,
        optional(parsed("a range from 1024 up, such as \"40000-49999\"", port_range)),
    )?;
    section.set("key_file", &mut config.key_file, path)?;
    section.set("no_auth", &mut config.no_auth, flag)?;
    section.set("troubleshooting", &mut policy.troubleshooting, flag)?;
    section.set("header_checksums", &mut policy.header_checksums, flag)?;
    section.set("jumbo", &mut policy.jumbo, flag)?;
    section.set("ecn", &mut policy.ecn, flag)?;
    section.set("full_size_packets", &mut policy.full_size_packets, flag)?;
    if config.listen.is_empty() || policy.dialects.is_empty() {
        return Err(section.error("server.listen and server.protocols must not be empty"));
    }
    Ok(())
}

pub fn datapath(section: &mut Section<'_>, settings: &mut Settings) -> Outcome {
    section.set("mode", &mut settings.mode, variant())?;
    section.set_list("interface", &mut settings.interfaces, string)?;
    section.set("workers", &mut settings.workers, optional(integer(1..=1024)))?;
    section.set_list("cpus", &mut settings.cpus, integer(0..=1023))?;
    section.set("ring_size", &mut settings.ring_size, ring_size)?;
    section.set("zero_copy", &mut settings.zero_copy, flag)?;
    section.set("native", &mut settings.native, flag)?;
    section.set("hardware_timestamps", &mut settings.hardware_timestamps, flag)?;
    section.set("busy_poll", &mut settings.busy_poll, flag)?;
    section.set("huge_pages", &mut settings.huge_pages, flag)?;
    section.set("hop_limit", &mut settings.hop_limit, integer(1..=u8::MAX))
}

pub fn limits(section: &mut Section<'_>, limits: &mut Limits) -> Outcome {
    // The other half of the slots is for connections that are stopping.
    section.set("max_connections", &mut limits.max_connections, integer(1..=SLOTS / 2))?;
    section.set("tests_per_address", &mut limits.tests_per_address, integer(1..=SLOTS / 2))?;
    section.set("setups_per_second", &mut limits.setups_per_second, integer(1..=100_000))?;
    section.set("downstream_mbps", &mut limits.downstream, optional(mbps))?;
    section.set("upstream_mbps", &mut limits.upstream, optional(mbps))?;
    section.set("unstated_mbps", &mut limits.unstated, optional(mbps))?;
    section.set("max_rate_mbps", &mut limits.max_rate, mbps)?;
    section.set("max_fixed_rate_mbps", &mut limits.max_fixed_rate, mbps)?;
    section.set("max_duration", &mut limits.max_duration_s, integer(DURATION_S))?;
    section.set("max_dscp", &mut limits.max_dscp, integer(0..=63))?;
    section.set(
        "fixed_rates",
        &mut limits.fixed_rates_for_all,
        one_of(vec![("operator", false), ("all", true)]),
    )?;
    section.set_list("allow", &mut limits.allow, prefix())?;
    section.set_list("deny", &mut limits.deny, prefix())
}

pub fn metrics(section: &mut Section<'_>, config: &mut ServerConfig) -> Outcome {
    section.set("listen", &mut config.metrics, optional(address()))
}

pub fn log(section: &mut Section<'_>, config: &mut ServerConfig) -> Outcome {
    let levels = [
        ("error", LevelFilter::Error),
        ("warn", LevelFilter::Warn),
        ("info", LevelFilter::Info),
        ("debug", LevelFilter::Debug),
    ];
    section.set("level", &mut config.log_level, one_of(levels.into()))?;
    section.set("format", &mut config.log_format, variant())?;
    section.set("results", &mut config.result_log, path)
}
