//! The name of a connection's export file, from the pattern that `-O` gives.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::tz::TimeZone;

use super::flags::Flags;
use crate::client::hosts;
use crate::units::WallTime;
use crate::wire::setup::Membership;

pub struct NamePattern {
    pattern: String,
    is_client: bool,
    /// Each one's name and control port, as the command line gave them. Never empty.
    servers: Vec<(String, u16)>,
    interface: String,
}

impl NamePattern {
    pub fn new(pattern: &str, flags: &Flags) -> Self {
        let named = flags.hosts.iter().filter_map(|host| hosts::split(host).ok());
        let mut servers: Vec<_> =
            named.map(|(name, port)| (name.to_owned(), port.unwrap_or(flags.port))).collect();
        if servers.is_empty() {
            servers.push(("InAddrAny".to_owned(), flags.port));
        }
        let interface = flags.watched_interface.clone().unwrap_or_default();
        Self { pattern: pattern.to_owned(), is_client: flags.is_client(), servers, interface }
    }

    fn field(&self, letter: char, flow: Membership, local: SocketAddr, remote: SocketAddr) -> Option<String> {
        let (server, control_port) = &self.servers[usize::from(flow.index) % self.servers.len()];
        Some(match letter {
            'i' => flow.index.to_string(),
            'c' => flow.count.to_string(),
            'I' => flow.ident.to_string(),
            'l' => local.ip().to_canonical().to_string(),
            'r' => remote.ip().to_canonical().to_string(),
            // The source and the destination are those of the load, which this end receives.
            's' => remote.port().to_string(),
            'd' => local.port().to_string(),
            'M' => if self.is_client { "C" } else { "S" }.to_owned(),
            'D' => if self.is_client { "D" } else { "U" }.to_owned(),
            'H' => server.clone(),
            'p' => control_port.to_string(),
            'E' => self.interface.clone(),
            _ => return None,
        })
    }

    pub fn fill(
        &self,
        flow: Membership,
        local: SocketAddr,
        remote: SocketAddr,
        now: WallTime,
    ) -> Result<PathBuf> {
        let mut name = String::new();
        let mut rest = self.pattern.as_str();
        while let Some((before, after)) = rest.split_once('#') {
            name += before;
            let value = after.chars().next().and_then(|letter| self.field(letter, flow, local, remote));
            rest = if value.is_some() { &after[1..] } else { after };
            name += &value.map_or("#".to_owned(), |value| value.replace('%', "%%"));
        }
        let time = jiff::Timestamp::from_nanosecond(now.0.into())?.to_zoned_datetime(TimeZone::system());
        let like_c = Config::new().custom(PosixCustom::new()).lenient(true);
        Ok(BrokenDownTime::from(&time).to_string_with_config(&like_c, name + rest)?.into())
    }
}
