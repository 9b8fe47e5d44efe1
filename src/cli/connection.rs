//! The options that every kind of client shares: its key, and its data path.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::exit::Failure;
use super::{output, values};
use crate::client::{Client, hosts};
use crate::config::LogFormat;
use crate::config::keys::{SECRET_LENGTH_ADVICE, exposure, read_key_file};
use crate::control::keys::Key;
use crate::datapath::worker::Checksums;
use crate::datapath::{Mode, Settings};
use crate::logging;
use crate::result::{Family, Host};
use crate::sys::clock;
use crate::sys::process::SignalFlag;
use crate::wire::key::Secret;

pub const KEY_VARIABLE: &str = "UDPSTX_KEY";

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionArgs {
    /// Keys, as TOML or as lines of id,key. Without it, the secret is $UDPSTX_KEY, if that is set
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The key to use [default: the file's newest that may be sent, or 0]
    #[arg(long, value_name = "N")]
    key_id: Option<u8>,
    /// Attach XDP to this interface
    #[arg(long, value_name = "IF")]
    interface: Vec<String>,
    /// auto uses XDP if an interface is named and can take it
    #[arg(long, value_name = "MODE", default_value = "auto", value_parser = values::variant::<Mode>())]
    datapath: Mode,
    /// Copy each frame, to work around a driver's fault in zero-copy
    #[arg(long, requires = "interface")]
    no_zero_copy: bool,
    /// sampled checks every packet's headers, and the payload of one in 16
    #[arg(long, value_name = "WHICH", default_value = "all", value_parser = values::variant::<Checksums>())]
    checksums: Checksums,
    /// Keep packets within this many hops
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u8).range(1..))]
    hop_limit: u8,
    /// Use only IPv4
    #[arg(short = '4', long, conflicts_with = "ipv6")]
    ipv4: bool,
    /// Use only IPv6
    #[arg(short = '6', long)]
    ipv6: bool,
}

pub fn family(ipv4: bool, ipv6: bool) -> Family {
    match (ipv4, ipv6) {
        (true, _) => Family::Ipv4,
        (_, true) => Family::Ipv6,
        _ => Family::Any,
    }
}

pub fn key_from_file(path: &Path, id: Option<u8>) -> Result<Key> {
    let table = read_key_file(path)?;
    let now = clock::wall_time();
    let file = path.display();
    let key = match id {
        Some(id) => table.get(id).with_context(|| format!("{file} has no key with id {id}"))?,
        None => table.for_sending(now).with_context(|| format!("no key in {file} may be sent now"))?,
    };
    ensure!(key.send.contains(now), "key {} in {file} is outside its send_from and send_until", key.id);
    Ok(key.clone())
}

/// Starts the data path, and from then on takes Ctrl-C as a request to stop the test.
pub fn start_client(settings: &Settings) -> Result<Client> {
    logging::start(log::LevelFilter::Warn, LogFormat::Text, Box::new(std::io::stderr()));
    let mut client = Client::start(settings)?;
    if let Some(reason) = client.datapath().fallback.filter(|_| !settings.interfaces.is_empty()) {
        output::complain(format_args!("running on sockets, not XDP: {reason}"));
    }
    client.interrupt = SignalFlag::on(&[SIGINT, SIGTERM])?;
    Ok(client)
}

impl ConnectionArgs {
    pub fn family(&self) -> Family {
        family(self.ipv4, self.ipv6)
    }

    pub fn key(&self) -> Result<Option<Key>> {
        if let Some(path) = &self.key_file {
            exposure(path).into_iter().for_each(output::complain);
            return key_from_file(path, self.key_id).map(Some);
        }
        let Some(text) = std::env::var_os(KEY_VARIABLE).filter(|text| !text.is_empty()) else {
            ensure!(self.key_id.is_none(), "--key-id needs --key-file or {KEY_VARIABLE}");
            return Ok(None);
        };
        let secret = Secret::new(text.as_encoded_bytes())
            .with_context(|| format!("{KEY_VARIABLE} {SECRET_LENGTH_ADVICE}"))?;
        Ok(Some(Key::new(self.key_id.unwrap_or(0), secret)))
    }

    pub fn settings(&self, flows: usize) -> Result<Settings> {
        match (self.datapath, self.interface.is_empty()) {
            (Mode::Xdp, true) => bail!("--datapath xdp needs --interface"),
            (Mode::Socket, false) => bail!("--interface attaches XDP, which --datapath socket forbids"),
            _ => {}
        }
        Ok(Settings {
            mode: self.datapath,
            zero_copy: !self.no_zero_copy,
            checksums: self.checksums,
            hop_limit: self.hop_limit,
            ..Settings::for_client(self.interface.clone(), flows)
        })
    }

    /// A host that is written wrongly is the user's error; one that does not resolve is not.
    pub fn resolve(&self, names: &[String], default_port: u16) -> Result<Result<Vec<Host>, String>, Failure> {
        names.iter().try_for_each(|name| hosts::split(name).map(drop)).map_err(Failure::usage)?;
        Ok(names.iter().map(|name| hosts::resolve(name, default_port, self.family())).collect())
    }
}
