//! The server's settings, and their defaults.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use super::privacy::Privacy;
use crate::control::policy::Policy;
use crate::datapath::Settings;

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
    pub privacy: Privacy,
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
            privacy: Privacy::Full,
            warnings: Vec::new(),
        }
    }
}

impl ServerConfig {
    pub fn all_addresses(port: u16) -> Vec<SocketAddr> {
        vec![(Ipv4Addr::UNSPECIFIED, port).into(), (Ipv6Addr::UNSPECIFIED, port).into()]
    }
}
