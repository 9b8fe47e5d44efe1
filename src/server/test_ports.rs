//! Opens a connection's test port.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::ops::RangeInclusive;

use crate::sys::udp;

/// A range that is this full refuses, rather than be searched from end to end for each request.
const TRIES: u32 = 256;

/// The port is unpredictable, because knowing it is what proves that a client got our Setup Response.
pub fn open(
    mut local: SocketAddr,
    range: Option<&RangeInclusive<u16>>,
    hop_limit: u8,
) -> io::Result<UdpSocket> {
    let Some(range) = range else { return udp::bind(local, hop_limit) };
    let count = range.len() as u32;
    let start = getrandom::u32().map_err(|error| io::Error::other(error.to_string()))?;
    for step in 0..count.min(TRIES) {
        local.set_port(range.start() + ((start % count + step) % count) as u16);
        match udp::bind(local, hop_limit) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
            result => return result,
        }
    }
    Err(io::ErrorKind::AddrInUse.into())
}
