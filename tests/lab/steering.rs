//! The XDP program's verdicts.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use nix::sys::signal::Signal;
use udpstx::internals::datapath::ports::driver::PoolNeeds;
use udpstx::internals::sys::clock;
use udpstx::internals::sys::flow_map::FlowMap;
use udpstx::internals::sys::steering::{AttachMode, Prefix, SharedMaps, Steering, Variant};
use udpstx::internals::sys::summing::checksum_sum;
use udpstx::internals::sys::xsk::Frame;
use udpstx::internals::sys::xsk::socket::{Binding, Xsk};
use udpstx::internals::sys::xsk::{Abilities, Rings};
use udpstx::internals::wire::frame::{self, HEAD_LEN, IpFlow, LinkHeader, Template};

use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::support::wait_until;

const DROPPED: u32 = 1;
const PASSED: u32 = 2;
const STEERED: u32 = 4;
const BACKLOG: u32 = 256;

/// The program, with a socket on queue 0 of the calling thread's eth0.
fn load(variant: Variant) -> (Steering, FlowMap, Rings<Xsk>) {
    let maps = SharedMaps::create().unwrap();
    let steering = Steering::load(variant, &maps).unwrap();
    let layout = PoolNeeds::new(BACKLOG, 1500).layout(false);
    let binding = Binding { layout, abilities: Abilities::default(), huge_pages: false };
    let rings =
        binding.bind(nix::net::if_::if_nametoindex("eth0").unwrap(), 0, steering.allowance(0)).unwrap();
    steering.add_socket(0, rings.kernel.as_fd()).unwrap();
    (steering, FlowMap::open(&maps).unwrap(), rings)
}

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
    for multi_buffer in [false, true] {
        let lab = Lab::new("cable");
        let (steering, flows, _rings) =
            lab.inside("server", || load(Variant { stamping_device: None, multi_buffer }));
        check_verdicts(&steering, flows);
    }
}

fn check_verdicts(steering: &Steering, mut flows: FlowMap) {
    let verdict = |bytes: &[u8]| steering.test_run(bytes).unwrap().0;
    for (token, [client, server, other]) in [
        (77, ["192.0.2.2", "192.0.2.1", "192.0.2.3"]),
        (78, ["[2001:db8::2]", "[2001:db8::1]", "[2001:db8::3]"]),
    ] {
        let from = format!("{client}:5000");
        let to = format!("{server}:6000");
        assert_eq!(verdict(&frame(&from, &to, None)), PASSED);
        assert!(flows.admit(to.parse().unwrap(), from.parse().unwrap(), token));
        for (number, vlan) in [(0, None), (1, Some(5))] {
            let sent = frame(&from, &to, vlan);
            let before = clock::now().0;
            let (verdict, steered) = steering.test_run(&sent).unwrap();
            let (prefix, rest) = split(&steered);
            assert_eq!(
                (verdict, prefix.token, prefix.number, prefix.hardware, rest),
                (STEERED, token, number, false, &sent[..])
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
    assert_eq!(verdict(&frame("[c000:202::]:5000", "[c000:201::]:6000", None)), PASSED);
    flows.release(6000, 77);
    assert_eq!((verdict(&admitted), flows.admitted()), (PASSED, 1));
    assert_eq!(verdict(&frame("[2001:db8::2]:5000", "[2001:db8::1]:6000", None)), STEERED);
}

#[test]
fn a_full_backlog_drops_and_counts_and_a_queue_without_a_socket_passes() {
    let lab = Lab::new("cable");
    let (steering, mut flows, mut rings) = lab.inside("server", || load(Variant::default()));
    assert!(flows.admit("192.0.2.1:6000".parse().unwrap(), "192.0.2.2:5000".parse().unwrap(), 77));
    let sent = frame("192.0.2.2:5000", "192.0.2.1:6000", None);
    let verdicts: Vec<u32> = (0..BACKLOG + 5).map(|_| steering.test_run(&sent).unwrap().0).collect();
    assert_eq!(verdicts, [vec![STEERED; BACKLOG as usize], vec![DROPPED; 5]].concat());

    rings.receive(0, |_| {});
    assert_eq!(split(&steering.test_run(&sent).unwrap().1).0.number, BACKLOG + 5);
    steering.remove_socket(0);
    assert_eq!(steering.test_run(&sent).unwrap(), (PASSED, sent));
}

#[test]
fn four_addresses_may_share_a_port_number() {
    let lab = Lab::new("cable");
    let (steering, mut flows, _rings) = lab.inside("server", || load(Variant::default()));
    let local = |host| format!("192.0.2.{host}:6000");
    let admitted = [1, 2, 3, 4, 5]
        .map(|host| flows.admit(local(host).parse().unwrap(), "192.0.2.9:5000".parse().unwrap(), host));
    assert_eq!(admitted, [true, true, true, true, false]);
    flows.release(6000, 2);
    let verdicts = [1, 2, 3, 4, 5]
        .map(|host| steering.test_run(&frame("192.0.2.9:5000", &local(host), None)).unwrap().0);
    assert_eq!(verdicts, [STEERED, PASSED, STEERED, STEERED, PASSED]);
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
        let (mut steering, mut flows, mut socket) =
            load(Variant { stamping_device: Some(device), multi_buffer: false });
        steering.attach(device, AttachMode::Native).unwrap();
        assert!(flows.admit(receiver, sender.local_addr().unwrap(), 77));

        let before = clock::now().0;
        sender.send_to(b"hello", receiver).unwrap();
        wait_until("the frame", || {
            1 == socket.receive(0, |batch| {
                let Some(Frame { bytes, .. }) = batch.peek() else { return };
                let (prefix, rest) = split(bytes);
                assert!(!prefix.hardware && (before..=clock::now().0).contains(&prefix.stamp), "{prefix:?}");
                assert_eq!(frame::parse(rest, checksum_sum).unwrap().payload, b"hello");
            })
        });
    });
}

#[test]
fn one_tests_flows_spread_over_the_queues_and_deferred_interrupts_are_put_back() {
    let lab = Lab::new("cable 1500 2");
    let deferral = || lab.server.output("cat /sys/class/net/eth0/napi_defer_hard_irqs");
    let server = lab.server.serve(&format!("{ON_XDP}workers = 2\ndefer_interrupts = true"));
    assert_eq!(deferral(), "2\n");
    let packets =
        |kind: &str| [0, 1].map(|worker| server.status()["workers"][worker][kind].as_u64().unwrap());
    for (direction, kind) in [("--down", "sent_packets"), ("--up", "received_packets")] {
        let before = packets(kind);
        lab.client.test(&format!("{SERVER} {direction} --flows 24 --rate 24 --duration 1"));
        let after = packets(kind);
        assert!(
            [0, 1].iter().all(|&worker| after[worker] - before[worker] > 900),
            "{direction}: {before:?} {after:?}"
        );
    }
    server.process.signal(Signal::SIGTERM);
    server.process.finish().succeeded();
    assert_eq!(deferral(), "0\n");
}
