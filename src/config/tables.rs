//! The settings of each table. `config/udpstx.toml` explains them.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use ipnet::IpNet;
use log::LevelFilter;
use toml::de::DeValue;

use super::ServerConfig;
use super::privacy::Privacy;
use super::section::{
    Reader, Section, flag, integer, mbps, megabytes, one_of, optional, parsed, secret, string, test_count,
    variant,
};
use super::text::FileError;
use crate::control::policy::{Limits, PrefixLengths, Quotas};
use crate::datapath::Settings;
use crate::datapath::worker::exchange::SLOTS;
use crate::session::params::DURATION_S;
use crate::units::SECOND;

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

fn prefix_lengths(section: &mut Section<'_>, lengths: &mut PrefixLengths) -> Outcome {
    section.set("ipv4_prefix", &mut lengths.ipv4, integer(0..=32))?;
    section.set("ipv6_prefix", &mut lengths.ipv6, integer(0..=128))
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
    section.set("serve_keyless", &mut policy.serve_keyless, flag)?;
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
    section.set("defer_interrupts", &mut settings.defer_interrupts, flag)?;
    section.set("huge_pages", &mut settings.huge_pages, flag)?;
    section.set("checksums", &mut settings.checksums, variant())?;
    section.set("hop_limit", &mut settings.hop_limit, integer(1..=u8::MAX))
}

pub fn limits(section: &mut Section<'_>, limits: &mut Limits) -> Outcome {
    // The other half of the slots is for connections that are stopping.
    section.set("max_connections", &mut limits.max_connections, integer(1..=SLOTS / 2))?;
    if let Some(mebibytes) = section.get("max_journal_mib", integer(1usize..=1 << 20))? {
        limits.max_journal_bytes = mebibytes << 20;
    }
    prefix_lengths(section, &mut limits.source)?;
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

pub fn quota(section: &mut Section<'_>, quotas: &mut Quotas) -> Outcome {
    if let Some(seconds) = section.get("period", integer(1..=366 * 86_400u64))? {
        quotas.period = seconds * SECOND;
    }
    section.set("tests_per_source", &mut quotas.source.tests, optional(test_count()))?;
    section.set("megabytes_per_source", &mut quotas.source.bytes, optional(megabytes))?;
    section.set("tests_per_key", &mut quotas.key.tests, optional(test_count()))?;
    section.set("megabytes_per_key", &mut quotas.key.bytes, optional(megabytes))
}

pub fn privacy(section: &mut Section<'_>, privacy: &mut Privacy) -> Outcome {
    #[derive(Clone, Copy)]
    enum Form {
        Full,
        Truncated,
        Pseudonym,
    }
    let forms = vec![("full", Form::Full), ("truncated", Form::Truncated), ("pseudonym", Form::Pseudonym)];
    let form = section.get("addresses", one_of(forms))?.unwrap_or(Form::Full);
    let mut lengths = PrefixLengths { ipv4: 24, ipv6: 48 };
    prefix_lengths(section, &mut lengths)?;
    // There are so few addresses that one known pair would give a short secret away.
    let long_secret = |value: &DeValue<'_>| match value.as_str() {
        Some(text) if text.len() < 16 => Err("must have 16 to 64 bytes".to_owned()),
        _ => secret(value),
    };
    let secret = section.get("secret", long_secret)?;
    section.finish()?;
    *privacy = match (form, secret) {
        (Form::Full, _) => Privacy::Full,
        (Form::Truncated, _) => Privacy::Truncated(lengths),
        (Form::Pseudonym, Some(secret)) => Privacy::Pseudonym(lengths, secret),
        (Form::Pseudonym, None) => {
            return Err(section.error("pseudonyms need privacy.secret; `udpstx keygen` prints a good one"));
        }
    };
    Ok(())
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
