//! The verdicts of the XDP program's guard.

use std::net::SocketAddr;

use etherparse::{PacketBuilder, VlanId};
use strum::VariantArray;
use udpstx::internals::sys::cpu;
use udpstx::internals::sys::guard::{EarlyDrops, Guard};
use udpstx::internals::sys::steering::{SharedMaps, Steering, Variant};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::fields::Pdu;
use udpstx::internals::wire::setup::Setup;

use crate::support::{now, pause};

const PASSED: u32 = 2;
const SERVERS: [&str; 2] = ["192.0.2.1:24601", "[2001:db8::1]:24601"];

#[derive(Clone)]
struct Packet {
    from: SocketAddr,
    to: SocketAddr,
    hop_limit: u8,
    tagged: bool,
    payload: Vec<u8>,
}

impl Packet {
    /// A Setup Request from the first address of network `number`.
    fn request(to: &str, number: u16, port: u16) -> Self {
        let to: SocketAddr = to.parse().unwrap();
        let [high, low] = number.to_be_bytes();
        let from = if to.is_ipv4() {
            ([10, high, low, 1], port).into()
        } else {
            ([0xfd00, 0, 0, number, 0, 0, 0, 1], port).into()
        };
        Self {
            from,
            to,
            hop_limit: 60,
            tagged: false,
            payload: Setup::default().encode(Dialect::Rfc9946).to_vec(),
        }
    }

    fn passes(&self, program: &Steering) -> bool {
        let link = PacketBuilder::ethernet2([2; 6], [4; 6]);
        let tag = VlanId::try_new(5).unwrap();
        let hops = self.hop_limit;
        let ip = match (self.from, self.to, self.tagged) {
            (SocketAddr::V4(from), SocketAddr::V4(to), false) => {
                link.ipv4(from.ip().octets(), to.ip().octets(), hops)
            }
            (SocketAddr::V4(from), SocketAddr::V4(to), true) => {
                link.single_vlan(tag).ipv4(from.ip().octets(), to.ip().octets(), hops)
            }
            (SocketAddr::V6(from), SocketAddr::V6(to), false) => {
                link.ipv6(from.ip().octets(), to.ip().octets(), hops)
            }
            (SocketAddr::V6(from), SocketAddr::V6(to), true) => {
                link.single_vlan(tag).ipv6(from.ip().octets(), to.ip().octets(), hops)
            }
            _ => panic!("two families"),
        };
        let mut frame = Vec::new();
        ip.udp(self.from.port(), self.to.port()).write(&mut frame, &self.payload).unwrap();
        program.test_run(&frame).unwrap().0 == PASSED
    }
}

fn guarded() -> (SharedMaps, Guard) {
    let maps = SharedMaps::create().unwrap();
    let guard = Guard::open(&maps).unwrap();
    guard.set_rates(100, u32::MAX);
    SERVERS.iter().for_each(|server| guard.protect(server.parse().unwrap()));
    (maps, guard)
}

#[test]
fn what_cannot_be_a_request_is_dropped_at_our_control_ports_only_by_each_program_that_is_loaded() {
    let (maps, guard) = guarded();
    let mut port = 0;
    for multi_buffer in [false, true] {
        let program = Steering::load(Variant { stamping_device: None, multi_buffer }, &maps).unwrap();
        for (server, tagged) in SERVERS.into_iter().flat_map(|server| [(server, false), (server, true)]) {
            let mut passes = |to: &str, payload: &[u8]| {
                port += 1;
                Packet { tagged, payload: payload.into(), ..Packet::request(to, port, port) }.passes(&program)
            };
            assert!(
                Dialect::VARIANTS.iter().all(|&dialect| passes(server, &Setup::default().encode(dialect)))
            );
            let request = Setup::default().encode(Dialect::Rfc9946);
            assert!(
                !passes(server, &request[..55]) && !passes(server, &[1; 56]) && !passes(server, &[1; 1400])
            );
            assert!(passes(server, &[1; 68]), "mode 3 looks like noise");
            assert!(passes(&server.replace("24601", "24602"), &[1; 56]));
            assert!(passes(&server.replace("1:2", "9:2").replace("1]", "9]"), &[1; 56]));
        }
    }
    assert_eq!(guard.drops(), EarlyDrops { malformed: 24, ..EarlyDrops::default() });
}

/// Checks that `per_second` of the packets pass at once, and then no more than that each second.
#[track_caller]
fn assert_held_to(per_second: f64, program: &Steering, packets: impl Iterator<Item = Packet>) {
    let began = now();
    let passed = packets.filter(|packet| packet.passes(program)).count() as f64;
    assert!((per_second..=per_second * (1.0 + now() - began)).contains(&passed), "{passed} passed");
}

#[test]
fn a_port_and_a_source_are_held_to_their_rates_and_nobody_else_pays() {
    for server in SERVERS {
        let (maps, guard) = guarded();
        let program = Steering::load(Variant::default(), &maps).unwrap();
        assert_held_to(20.0, &program, std::iter::repeat_n(Packet::request(server, 1, 7), 2000));
        assert!(
            (8..58).all(|port| Packet::request(server, 1, port).passes(&program)),
            "its neighbours behind a NAT"
        );

        assert_held_to(120.0, &program, (0..2000).map(|port| Packet::request(server, 2, port)));
        assert!(
            Packet { hop_limit: 55, ..Packet::request(server, 2, 5000) }.passes(&program),
            "the address's owner"
        );
        assert!(guard.drops().source_rate > 2000);

        // More sources than there are buckets.
        assert!((3..40_000).all(|number| Packet::request(server, number, 7).passes(&program)));
    }
}

#[test]
fn a_processor_with_too_many_requests_puts_other_networks_and_quiet_addresses_first() {
    cpu::pin_thread(&cpu::allowed().unwrap()[..1]).unwrap();
    let (maps, guard) = guarded();
    let program = Steering::load(Variant::default(), &maps).unwrap();
    guard.set_rates(20, 200);
    let passes = |number: u16, port| Packet::request(SERVERS[0], number, port).passes(&program);
    // 100 addresses of 10.0.0.0/16, each within its own rate of 20 a second.
    let flood = |port| {
        pause(50);
        (0..100).filter(|&number| passes(number, port)).count()
    };
    let began = now();
    let passed: usize = (0..15).map(flood).sum();
    assert!(passed as f64 <= 20.0 + 200.0 * (now() - began), "{passed} passed");
    assert_eq!(guard.drops(), EarlyDrops { overflow: 1500 - passed as u64, ..EarlyDrops::default() });
    for round in 0..3 {
        flood(100 + round);
        assert!(passes(200 + round, 7), "a quiet address of the flood's network");
        assert!(passes(256 + round, 7), "another network");
    }
}
