//! The XDP program's verdicts.

use std::net::{SocketAddr, UdpSocket};

use udpstx::internals::datapath::Settings;
use udpstx::internals::datapath::interface::socket_options;
use udpstx::internals::sys::clock;
use udpstx::internals::sys::rings::Rings;
use udpstx::internals::sys::steering::{AttachMode, Prefix, Steering, Variant};
use udpstx::internals::sys::summing::checksum_sum;
use udpstx::internals::sys::xsk::Xsk;
use udpstx::internals::wire::frame::{self, HEAD_LEN, IpFlow, LinkHeader, Template};

use crate::support::lab::Lab;
use crate::support::wait_until;

/// No socket is in the map, so a frame that is steered is dropped, with its prefix in place.
const STEERED: u32 = 1;
const PASSED: u32 = 2;

fn frame(from: &str, to: &str, vlan: Option<u16>) -> Vec<u8> {
    let flow = IpFlow { local: from.parse().unwrap(), remote: to.parse().unwrap(), tos: 0, hop_limit: 9 };
    let mut head = [0; HEAD_LEN];
    Template::new(&LinkHeader { vlan, ..LinkHeader::default() }, &flow).unwrap().write(&mut head, 32, 0);
    head.into()
}

fn split(steered: &[u8]) -> (Prefix, &[u8]) {
    steered.split_first_chunk().map(|(prefix, rest)| (Prefix::read(prefix), rest)).unwrap()
}

#[test]
fn only_whole_datagrams_of_admitted_flows_are_steered() {
    let steering = Steering::load(Variant::default()).unwrap();
    let verdict = |bytes: &[u8]| steering.test_run(bytes).unwrap().0;
    for [client, server, other] in
        [["192.0.2.2", "192.0.2.1", "192.0.2.3"], ["[2001:db8::2]", "[2001:db8::1]", "[2001:db8::3]"]]
    {
        let from = format!("{client}:5000");
        let to = format!("{server}:6000");
        assert_eq!(verdict(&frame(&from, &to, None)), PASSED);
        steering.admit(to.parse().unwrap(), from.parse().unwrap(), 77).unwrap();
        for (number, vlan) in [(0, None), (1, Some(5))] {
            let sent = frame(&from, &to, vlan);
            let before = clock::now().0;
            let (verdict, steered) = steering.test_run(&sent).unwrap();
            let (prefix, rest) = split(&steered);
            assert_eq!(
                (verdict, prefix.token, prefix.number, prefix.hardware, rest),
                (STEERED, 77, number, false, &sent[..])
            );
            assert!((before..=clock::now().0).contains(&prefix.stamp));
        }
        let strangers = [
            (format!("{other}:5000"), to.clone()),
            (format!("{client}:5001"), to.clone()),
            (from.clone(), format!("{other}:6000")),
            (from.clone(), format!("{server}:6001")),
        ];
        assert!(strangers.iter().all(|(from, to)| verdict(&frame(from, to, None)) == PASSED));
    }

    let admitted = frame("192.0.2.2:5000", "192.0.2.1:6000", None);
    for (what, at, value) in [
        ("more fragments", 20, 0x20),
        ("a later fragment", 21, 1),
        ("options", 14, 0x46),
        ("TCP", 23, 6),
        ("ARP", 13, 6),
    ] {
        let mut changed = admitted.clone();
        changed[at] = value;
        assert_eq!(steering.test_run(&changed).unwrap(), (PASSED, changed), "{what}");
    }
    assert_eq!(verdict(&admitted[..41]), PASSED);
    assert_eq!(verdict(&frame("[::ffff:192.0.2.2]:5000", "[::ffff:192.0.2.1]:6000", None)), PASSED);
    steering.release("192.0.2.1:6000".parse().unwrap(), "192.0.2.2:5000".parse().unwrap());
    assert_eq!((verdict(&admitted), steering.admitted()), (PASSED, 1));
}

#[test]
fn the_stamping_program_runs_on_a_device_and_falls_back_to_the_kernels_clock() {
    let lab = Lab::new("cable");
    let (sender, receiver): (UdpSocket, SocketAddr) = (
        lab.inside("client", || UdpSocket::bind("198.18.1.2:0").unwrap()),
        "198.18.1.1:6000".parse().unwrap(),
    );
    lab.inside("server", || {
        let device = nix::net::if_::if_nametoindex("eth0").unwrap();
        let mut steering =
            Steering::load(Variant { stamping_device: Some(device), multi_buffer: false }).unwrap();
        steering.attach(device, AttachMode::Native).unwrap();
        let mut socket = Xsk::bind("eth0", 0, socket_options(&Settings::default(), 1500, true)).unwrap();
        assert!(!socket.is_zero_copy(), "veth has no zero-copy, so the bind must have fallen back");
        steering.add_socket(0, socket.raw_fd()).unwrap();
        steering.admit(receiver, sender.local_addr().unwrap(), 77).unwrap();

        let before = clock::now().0;
        sender.send_to(b"hello", receiver).unwrap();
        wait_until("the frame", || {
            1 == socket.receive(|bytes, _| {
                let (prefix, rest) = split(bytes);
                assert!(!prefix.hardware && (before..=clock::now().0).contains(&prefix.stamp), "{prefix:?}");
                assert_eq!(frame::parse(rest, checksum_sum).unwrap().payload, b"hello");
            })
        });
    });
}
