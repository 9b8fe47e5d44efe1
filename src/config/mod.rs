//! The server's configuration, and key files.

pub mod keys;
mod section;
mod tables;
pub mod text;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use self::section::Section;
use self::text::{FileError, Text};
use crate::datapath::Settings;
use crate::proto::policy::Policy;

pub const DEFAULT_PORT: u16 = 24601;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum LogFormat {
    /// `key=value` pairs.
    #[default]
    Text,
    Json,
}

#[derive(Clone, Debug, PartialEq)]
pub struct ServerConfig {
    pub listen: Vec<SocketAddr>,
    /// `None` lets the kernel choose.
    pub test_ports: Option<RangeInclusive<u16>>,
    pub key_file: Option<PathBuf>,
    pub no_auth: bool,
    pub policy: Policy,
    pub datapath: Settings,
    pub metrics: Option<SocketAddr>,
    pub result_log: Option<PathBuf>,
    pub log_level: log::LevelFilter,
    pub log_format: LogFormat,
    /// Things that work, but should be mended.
    pub warnings: Vec<String>,
}

impl Default for ServerConfig {
    fn default() -> Self {
        Self {
            listen: Self::all_addresses(DEFAULT_PORT),
            test_ports: None,
            key_file: None,
            no_auth: false,
            policy: Policy::default(),
            datapath: Settings::default(),
            metrics: None,
            result_log: None,
            log_level: log::LevelFilter::Info,
            log_format: LogFormat::Text,
            warnings: Vec::new(),
        }
    }
}

impl ServerConfig {
    pub fn all_addresses(port: u16) -> Vec<SocketAddr> {
        vec![(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()]
    }

    /// The file's own content; `load_keys` completes it.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config = Self::parse(&Text::read(path)?)?;
        if !config.policy.keys.0.is_empty() {
            config.warnings.extend(keys::exposure(path));
        }
        Ok(config)
    }

    pub fn parse(text: &Text) -> Result<Self, FileError> {
        let (mut config, mut top) = (Self::default(), Section::parse(text)?);
        top.table("server", |section| tables::server(section, &mut config))?;
        top.table("datapath", |section| tables::datapath(section, &mut config.datapath))?;
        top.table("limits", |section| tables::limits(section, &mut config.policy.limits))?;
        top.table("metrics", |section| tables::metrics(section, &mut config))?;
        top.table("log", |section| tables::log(section, &mut config))?;
        keys::read_key_tables(&mut top, &mut config.policy.keys)?;
        top.finish()?;
        let folder = text.path.parent().unwrap_or(Path::new(""));
        for path in [&mut config.key_file, &mut config.result_log].into_iter().flatten() {
            *path = folder.join(&path);
        }
        Ok(config)
    }

    /// Adds the key file's keys, and checks that the server has keys or is meant to have none.
    pub fn load_keys(mut self) -> anyhow::Result<Self> {
        if let Some(path) = &self.key_file {
            for key in keys::read_key_file(path)?.0 {
                let clash = |problem| FileError {
                    path: path.clone(),
                    line: None,
                    message: format!("{problem}: here and in the configuration"),
                };
                keys::add_key(&mut self.policy.keys, key).map_err(clash)?;
            }
            self.warnings.extend(keys::exposure(path));
        }
        if self.policy.keys.get(0).is_some_and(|key| key.operator)
            && self.policy.dialects.iter().any(|dialect| !dialect.has_multi_connection())
        {
            self.warnings.push(
                "key 0 is an operator's, and versions 8 and 9 let anyone who sees its use replay it"
                    .to_owned(),
            );
        }
        match (self.policy.keys.0.is_empty(), self.no_auth) {
            (true, false) => anyhow::bail!(
                "the server has no key. Make one with `udpstx keygen > keys.toml` and pass --key-file keys.toml, \
                 or pass --no-auth to let anyone test"
            ),
            (false, true) => {
                anyhow::bail!("the server has keys, and also --no-auth or server.no_auth; choose one")
            }
            _ => Ok(self),
        }
    }
}
