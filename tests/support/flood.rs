//! Wrongly signed Setup Requests from a lab's router to its server, in the names of addresses that the router owns.

#![allow(dead_code, reason = "the tests and the benchmark each use their own part of this")]

use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;

use etherparse::PacketBuilder;
use nix::sys::socket::{LinkAddr, bind};
use socket2::{Domain, Socket, Type};
use udpstx::internals::sys::{clock, udp_batch};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::{AuthMode, Envelope, Side};
use udpstx::internals::wire::fields::PduBytes;
use udpstx::internals::wire::key::Secret;
use udpstx::internals::wire::setup::{Membership, Setup};

use crate::support::lab::{Lab, SERVER};
use crate::support::{now, pause};

/// The first address of the router's own /15.
pub const PREFIX: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);

pub fn address_in_prefix(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(PREFIX.to_bits() + 1 + number)
}

/// Gives the router its prefix, and takes the shaper out of a flood's way.
pub fn prepare(lab: &Lab) {
    lab.router.output(&format!("ip route add local {PREFIX}/15 dev lo"));
    lab.router.run("tc qdisc delete dev to-server root");
}

pub fn setup_request(secret: &str, ident: u16) -> PduBytes {
    let unix_time = clock::wall_time().unix_seconds();
    let secret = Secret::new(secret.as_bytes()).unwrap();
    let envelope = Envelope::keyed(Dialect::Rfc9946, Side::Client, AuthMode::Control, 0, &secret, unix_time);
    let membership = Membership { index: 0, count: 1, ident };
    envelope.seal(Setup { version: 20, membership, command: Setup::REQUEST, ..Setup::default() }, unix_time)
}

#[derive(Clone, Copy, Debug)]
pub enum Sources {
    OnePort,
    /// From many ports.
    OneAddress,
    Addresses(u32),
}

impl Sources {
    /// Their ports lie below those that the kernel gives to honest clients.
    fn all(self) -> Vec<SocketAddrV4> {
        let source = |number, port| SocketAddrV4::new(address_in_prefix(number), port);
        match self {
            Self::OnePort => vec![source(0, 2000); udp_batch::SEND_BATCH],
            Self::OneAddress => (2000..32_000).map(|port| source(0, port)).collect(),
            Self::Addresses(count) => {
                let mut all: Vec<_> = (0..count).map(|number| source(number, 2000)).collect();
                fastrand::Rng::with_seed(1).shuffle(&mut all);
                all
            }
        }
    }
}

pub struct Flood {
    /// A packet socket, for which `udp_batch` does as well.
    socket: UdpSocket,
    frames: Vec<u8>,
    frame_len: usize,
}

fn link(name: &str) -> LinkAddr {
    let mut named = nix::ifaddrs::getifaddrs().unwrap().filter(|each| each.interface_name == name);
    named.find_map(|each| each.address?.as_link_addr().copied()).unwrap()
}

impl Flood {
    pub fn new(lab: &Lab, sources: Sources) -> Self {
        Self::of(lab, sources, &setup_request("wrong", 1))
    }

    pub fn of(lab: &Lab, sources: Sources, payload: &[u8]) -> Self {
        let server_link = lab.inside("server", || link("eth0").addr().unwrap());
        let (socket, own_link) = lab.inside("router", || {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None).unwrap();
            bind(socket.as_raw_fd(), &link("to-server")).unwrap();
            (socket, link("to-server").addr().unwrap())
        });
        let server: Ipv4Addr = SERVER.parse().unwrap();
        let sources = sources.all();
        let mut frames = Vec::new();
        for source in &sources {
            let headers = PacketBuilder::ethernet2(own_link, server_link).ipv4(
                source.ip().octets(),
                server.octets(),
                64,
            );
            headers.udp(source.port(), 24601).write(&mut frames, payload).unwrap();
        }
        Self { socket: socket.into(), frame_len: frames.len() / sources.len(), frames }
    }

    /// Sends up to `per_second` until `is_over`, and for a minute at most. Gives how many it sent.
    pub fn run(&self, per_second: f64, is_over: impl Fn() -> bool) -> u64 {
        let began = now();
        let mut sent = 0;
        for batch in self.frames.chunks(udp_batch::SEND_BATCH * self.frame_len).cycle() {
            if is_over() || now() > began + 60.0 {
                break;
            }
            while sent as f64 > (now() - began) * per_second {
                pause(1);
            }
            sent += udp_batch::send(&self.socket, batch, self.frame_len, false).unwrap_or(0) as u64;
        }
        sent
    }
}
