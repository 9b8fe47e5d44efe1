//! How a subscriber's address appears in the log, the result log and `status`.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::control::policy::PrefixLengths;
use crate::wire::key::{Digest, Secret};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Privacy {
    #[default]
    Full,
    Truncated(PrefixLengths),
    Pseudonym(PrefixLengths, Secret),
}

fn digest(secret: &Secret, purpose: &[u8], address: IpAddr) -> Digest {
    secret.digest(&[purpose, address.to_string().as_bytes()])
}

impl Privacy {
    /// Always an address and a port, so that whatever reads our logs can go on doing so. The port is
    /// hidden too, because behind a carrier NAT it names the subscriber.
    pub fn mask(&self, client: SocketAddr) -> SocketAddr {
        match self {
            Self::Full => client,
            Self::Truncated(lengths) => (lengths.cut(client.ip()), 0).into(),
            Self::Pseudonym(lengths, secret) => {
                // A unique local address, whose /48 stands for the prefix.
                let mut octets = [0; 16];
                octets[0] = 0xfd;
                octets[1..6].copy_from_slice(&digest(secret, b"prefix ", lengths.cut(client.ip()))[..5]);
                octets[8..].copy_from_slice(&digest(secret, b"address ", client.ip())[..8]);
                (Ipv6Addr::from(octets), 0).into()
            }
        }
    }

    /// `None` if addresses are shown as they are.
    pub fn form(&self) -> Option<&'static str> {
        match self {
            Self::Full => None,
            Self::Truncated(_) => Some("truncated"),
            Self::Pseudonym(..) => Some("pseudonym"),
        }
    }
}
