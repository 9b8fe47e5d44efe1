//! `udpstx server` and `udpstx check-config`.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;

use super::exit::{self, Failure, Outcome};
use super::{output, values};
use crate::config::ServerConfig;
use crate::datapath::{Capabilities, Mode};
use crate::logging;
use crate::report::text::counted;
use crate::server::Server;

/// Each option overrides the file's setting.
#[derive(Args, Clone, Default)]
pub struct ServerArgs {
    /// The configuration; config/udpstx.toml explains every setting
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Attach XDP to this interface
    #[arg(long, value_name = "IF")]
    interface: Vec<String>,
    /// auto falls back to sockets and says why; xdp fails instead [default: auto]
    #[arg(long, value_name = "MODE", value_parser = values::variant::<Mode>())]
    datapath: Option<Mode>,
    /// Keys, as TOML or as lines of id,key
    #[arg(long, value_name = "FILE", conflicts_with = "no_auth")]
    key_file: Option<PathBuf>,
    /// Serve anyone, without keys
    #[arg(long)]
    no_auth: bool,
    /// A control address and port [default: 0.0.0.0:24601 and [::]:24601]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Vec<SocketAddr>,
    /// Let every client ask for fixed and starting rates, not only operators
    #[arg(long)]
    allow_fixed_rates: bool,
}

impl ServerArgs {
    fn load(&self) -> Result<ServerConfig> {
        let mut config =
            self.config.as_deref().map_or_else(|| Ok(ServerConfig::default()), ServerConfig::read)?;
        if !self.interface.is_empty() {
            config.datapath.interfaces.clone_from(&self.interface);
        }
        if !self.listen.is_empty() {
            config.listen.clone_from(&self.listen);
        }
        config.datapath.mode = self.datapath.unwrap_or(config.datapath.mode);
        config.key_file = self.key_file.clone().or(config.key_file);
        config.no_auth |= self.no_auth;
        config.policy.limits.fixed_rates_for_all |= self.allow_fixed_rates;
        let lacks_interface = config.datapath.mode == Mode::Xdp && config.datapath.interfaces.is_empty();
        anyhow::ensure!(
            !lacks_interface,
            "the xdp data path needs an interface: --interface, or datapath.interface"
        );
        config.load_keys()
    }
}

/// A standard stream without its lock, which a log that is stuck would hold for ever.
pub fn unlocked(stream: impl AsFd + Write + Send + 'static) -> Box<dyn Write + Send> {
    match stream.as_fd().try_clone_to_owned() {
        Ok(descriptor) => Box::new(File::from(descriptor)),
        Err(_) => Box::new(stream),
    }
}

pub fn run(args: &ServerArgs) -> Outcome {
    let config = args.load().map_err(Failure::usage)?;
    let _log = logging::start_spooled(config.log_level, config.log_format, unlocked(std::io::stderr()));
    let args = args.clone();
    Server::start(config, || Ok(Capabilities::Drop))?.run(false, move || args.load())?;
    Ok(exit::FINISHED)
}

pub fn check_config(file: &Path) -> Outcome {
    let config = ServerArgs { config: Some(file.to_owned()), ..ServerArgs::default() }
        .load()
        .map_err(Failure::usage)?;
    config.warnings.iter().for_each(output::complain);
    let list = |items: Vec<String>| if items.is_empty() { "none".to_owned() } else { items.join(", ") };
    output::print(format!(
        "The configuration is valid.\n  Listens on  {}\n  Protocols   {}\n  Interfaces  {}\n  Keys        {} (ids: {})\n",
        list(config.listen.iter().map(ToString::to_string).collect()),
        list(config.policy.dialects.iter().map(ToString::to_string).collect()),
        list(config.datapath.interfaces.iter().map(|name| name.escape_debug().to_string()).collect()),
        counted(config.policy.keys.0.len(), "key"),
        list(config.policy.keys.0.iter().map(|key| key.id.to_string()).collect()),
    ))?;
    Ok(exit::FINISHED)
}
