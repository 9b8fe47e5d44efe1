//! The control port's defences.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use strum::VariantArray;
use udpstx::internals::server::suspects::Suspects;
use udpstx::internals::sys::control_socket::{BATCH, ControlSocket, Queue, Rules};
use udpstx::internals::units::{MICRO, MILLI, Moment, Nanos, SECOND};
use udpstx::internals::wire::Reject;
use udpstx::internals::wire::dialect::{Dialect, Kind};
use udpstx::internals::wire::fields::{MAX_PDU_LEN, Pdu};
use udpstx::internals::wire::setup::Setup;

use crate::flood::{address_in_prefix, setup_request};
use crate::support::{SECRET, pause, wait_until};
use crate::{here, serve};

/// The rules after half a second of failures, one each `period`.
fn learnt(period: Nanos, source: impl Fn(u32) -> SocketAddr) -> (Suspects, Rules) {
    let mut suspects = Suspects::default();
    for number in 0..500 * MILLI / period {
        suspects.note_failure(Moment(number * period), source(number as u32), Reject::Digest);
    }
    let rules = suspects.new_rules(Moment(500 * MILLI)).unwrap_or_default();
    (suspects, rules)
}

fn rules(flooding: &[&str], suspect: &[&str]) -> Rules {
    Rules {
        flooding: flooding.iter().map(|text| text.parse().unwrap()).collect(),
        suspect: suspect.iter().map(|text| text.parse().unwrap()).collect(),
    }
}

#[test]
fn a_flood_is_traced_as_narrowly_as_it_can_be_and_only_a_single_port_is_dropped() {
    const FLOOD: Nanos = 5 * MICRO;
    let one_port = |_| (address_in_prefix(0), 7).into();
    assert_eq!(learnt(10 * MILLI, one_port).1, Rules::default());
    let (mut suspects, first) = learnt(FLOOD, one_port);
    assert_eq!(first, rules(&["100.64.0.1:7"], &["100.64.0.1/32"]));
    let later = [2, 3, 11].map(|second| suspects.new_rules(Moment(second * SECOND)));
    assert_eq!(later, [Some(rules(&[], &["100.64.0.1/32"])), None, Some(Rules::default())]);

    assert_eq!(
        learnt(FLOOD, |number| (address_in_prefix(0), number as u16).into()).1,
        rules(&[], &["100.64.0.1/32"])
    );
    let spread = learnt(FLOOD, |number| (address_in_prefix(number), 7).into()).1;
    assert_eq!(spread, rules(&[], &["100.64.0.0/16", "100.65.0.0/16"]));
    let network = learnt(FLOOD, |number| ([0x2001, 2, 0, number as u16, 0, 0, 0, 1], 7).into()).1;
    assert_eq!(network, rules(&[], &["2001:2::/48"]));
    let everywhere = learnt(FLOOD, |number| (number.wrapping_mul(0x9E37_79B9).to_be_bytes(), 7).into()).1;
    assert!(everywhere.flooding.is_empty() && everywhere.suspect.len() == 48);
}

/// Sends one datagram, and says where it ended.
fn queue_of(port: &ControlSocket, sender: &UdpSocket, datagram: &[u8]) -> Queue {
    let drops = || [Queue::Malformed, Queue::Flooding].map(|queue| (queue, port.drops(queue).unwrap()));
    let before = drops();
    sender.send_to(datagram, port.local_addr().unwrap()).unwrap();
    let mut found = None;
    wait_until("the datagram", || {
        let is_read = |&queue: &Queue| port.receive(queue, &mut [[0; MAX_PDU_LEN]; BATCH]).is_ok();
        let dropped = drops().into_iter().find(|count| !before.contains(count)).map(|(queue, _)| queue);
        found = [Queue::Ordinary, Queue::Suspect].into_iter().find(is_read).or(dropped);
        found.is_some()
    });
    found.unwrap()
}

#[test]
fn the_socket_filter_sorts_by_shape_port_and_prefix() {
    for (loopback, own, other) in
        [("127.0.0.1", "127.0.0.0/31", "127.0.0.2/31"), ("::1", "::/127", "::2/127")]
    {
        let address = SocketAddr::new(loopback.parse::<IpAddr>().unwrap(), 0);
        let mut port = ControlSocket::bind(address, 64).unwrap();
        port.add_queues().unwrap();
        assert!(ControlSocket::bind(port.local_addr().unwrap(), 64).is_err());
        let [sender, neighbour] = [(); 2].map(|()| UdpSocket::bind(address).unwrap());
        for &dialect in Dialect::VARIANTS {
            let request = Setup::default().encode(dialect);
            assert_eq!(queue_of(&port, &sender, &request), Queue::Ordinary);
            assert_eq!(queue_of(&port, &sender, &request[..request.len() - 1]), Queue::Malformed);
            let may_be_encrypted =
                if dialect == Dialect::Draft07 { Queue::Ordinary } else { Queue::Malformed };
            assert_eq!(queue_of(&port, &sender, &vec![1; dialect.pdu_len(Kind::Setup)]), may_be_encrypted);
        }
        assert_eq!(queue_of(&port, &sender, &[]), Queue::Malformed);

        let request = Setup::default().encode(Dialect::Rfc9946);
        for (prefix, expected) in [(own, Queue::Suspect), (other, Queue::Ordinary)] {
            // As many rules as there can be.
            let mut all = rules(&[], &[other; 47]);
            all.suspect.push(prefix.parse().unwrap());
            all.flooding = vec![sender.local_addr().unwrap(); 16];
            port.sort(&all).unwrap();
            assert_eq!(
                [&sender, &neighbour].map(|from| queue_of(&port, from, &request)),
                [Queue::Flooding, expected]
            );
        }
    }
}

#[test]
fn the_null_request_leaves_before_the_setup_response_and_the_port_is_no_second_servers() {
    let (server, address) = serve("");
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    socket.send_to(&setup_request(SECRET, 1), &address).unwrap();
    let replies = [(); 2].map(|()| socket.recv_from(&mut [0; MAX_PDU_LEN]).unwrap());
    assert_eq!(replies.map(|(len, from)| (len, from.port() == server.port)), [(48, false), (56, true)]);
    let second = here().udpstx(&format!("server --no-auth --listen {address}"));
    assert!(second.stderr.contains("is another server running?"), "{second:?}");
}

#[test]
fn a_suspect_address_is_answered_after_each_rest_of_its_queue() {
    let (server, address) = serve("");
    let from_a_new_port = |request: &[u8]| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.send_to(request, &address).unwrap();
        socket
    };
    // Far more failures than are tolerated in a second.
    for ident in 1..=400 {
        from_a_new_port(&setup_request("wrong", ident));
        pause(u64::from(ident % 20 == 0));
    }
    wait_until("every failure to be read", || server.status()["drops"]["digest"] == 400);
    for ident in 1..=3 {
        let socket = from_a_new_port(&setup_request(SECRET, ident));
        socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
        let replies = [(); 2].map(|()| socket.recv(&mut [0; MAX_PDU_LEN]).unwrap());
        assert_eq!(replies, [48, 56]);
    }
}
