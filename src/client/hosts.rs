//! Servers as people name them.

use std::net::{SocketAddr, ToSocketAddrs};

use crate::result::{Family, Host};

/// Splits `name`, `name:port`, an IPv6 address, or `[address]:port`.
pub fn split(text: &str) -> Result<(&str, Option<u16>), String> {
    let (name, port) = match text.strip_prefix('[').map(|rest| rest.split_once(']')) {
        Some(Some((name, ""))) => (name, None),
        Some(Some((name, rest))) if rest.starts_with(':') => (name, rest.get(1..)),
        Some(_) => {
            return Err(format!(
                "{text:?} is not a host; write an IPv6 address with a port as [2001:db8::1]:24601"
            ));
        }
        None => text
            .split_once(':')
            .filter(|(_, port)| !port.contains(':'))
            .map_or((text, None), |(name, port)| (name, Some(port))),
    };
    let port = port.map(|port| {
        port.parse().ok().filter(|&port| port > 0).ok_or(format!("the port of {text:?} must be 1 to 65535"))
    });
    if name.is_empty() { Err(format!("{text:?} names no host")) } else { Ok((name, port.transpose()?)) }
}

pub fn resolve(text: &str, default_port: u16, family: Family) -> Result<Host, String> {
    let (name, port) = split(text)?;
    let found = (name, port.unwrap_or(default_port))
        .to_socket_addrs()
        .map_err(|error| format!("cannot resolve {name:?}: {error}"))?;
    let unmapped = |mut address: SocketAddr| {
        address.set_ip(address.ip().to_canonical());
        address
    };
    let suits = |address: &SocketAddr| family == Family::Any || address.is_ipv4() == (family == Family::Ipv4);
    let (unscoped, found): (Vec<_>, Vec<_>) = found.map(unmapped).filter(suits).partition(lacks_interface);
    let Some(&address) = found.first() else {
        return Err(match unscoped.first() {
            Some(address) => format!(
                "{0} is a link-local address, which needs its interface, as in {0}%eth0",
                address.ip()
            ),
            None => format!("{name:?} has no {family} address"),
        });
    };
    // A whole family is likelier to be broken than one address, so the other family comes next.
    let mut others: Vec<SocketAddr> = found.into_iter().filter(|&other| other != address).collect();
    others.sort_by_key(|other| other.is_ipv4() == address.is_ipv4());
    others.dedup();
    Ok(Host { others, ..Host::at(name, address) })
}

fn lacks_interface(address: &SocketAddr) -> bool {
    matches!(address, SocketAddr::V6(address) if address.ip().is_unicast_link_local() && address.scope_id() == 0)
}
