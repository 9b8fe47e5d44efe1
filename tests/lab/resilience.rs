//! What goes wrong around a running server.

#[path = "../support/flood.rs"]
mod flood;

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::Signal;
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::fields::Pdu;
use udpstx::internals::wire::setup::Setup;

use self::flood::{Flood, Sources, address_in_prefix, setup_request};
use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::support::{SECRET, max_mbps, now, pause, wait_until};
use crate::tries::{assert_reads, assert_run};

#[test]
fn sigkill_in_mid_test_leaves_no_xdp_program_and_a_restart_serves_at_once() {
    let lab = Lab::shaped(50);
    let server = lab.server.serve(ON_XDP);
    let client = lab.client.start_test(SERVER);
    server.wait_for_tests(1);
    assert!(lab.server.output("ip link show eth0").contains("prog/xdp"));
    server.process.signal(Signal::SIGKILL);
    server.process.finish();
    assert!(!lab.server.output("ip link show eth0").contains("xdp"));

    let _restarted = lab.server.serve(ON_XDP);
    assert_reads("after a restart", 50, || max_mbps(&lab.client.test(&format!("{SERVER} --duration 3"))));
    let orphan = client.finish();
    assert!(orphan.status == Some(5) && orphan.json()["Output"]["Status"] == "Error_Other", "{orphan:?}");
}

#[test]
fn a_link_that_goes_down_and_up_needs_no_restart() {
    let lab = Lab::new("cable");
    let server = lab.server.serve(ON_XDP);
    for end in [&lab.server, &lab.client] {
        let client = lab.client.start_test(&format!("{SERVER} --rate 100"));
        server.wait_for_tests(1);
        // So that the flow is under way on XDP.
        pause(500);
        end.output("ip link set eth0 down");
        server.wait_for_tests(0);
        end.output("ip link set eth0 up");
        assert_eq!(client.finish().status, Some(5));
        wait_until("the link", || lab.client.run(&format!("ping -c 1 -W 1 {SERVER}")).status == Some(0));
        for direction in ["--down", "--up"] {
            assert_reads(direction, 100, || {
                max_mbps(&lab.client.test(&format!("{SERVER} {direction} --rate 100 --duration 2")))
            });
        }
    }
    assert_eq!(server.status()["socket_fallbacks"], 0, "{}", server.process.stderr());
    wait_until("all to be given back", || {
        ["flows", "map_entries", "frames_in_flight"].iter().all(|what| server.status()["held"][what] == 0)
    });
}

#[test]
fn ping_and_tcp_work_on_the_same_interface_during_a_test() {
    let lab = Lab::new("routed");
    let (server, _iperf) = (lab.server.serve(ON_XDP), lab.server.listening("iperf3 --server", 5201));
    let mut client = lab.client.start_test(&format!("{SERVER} --up --rate 200 --duration 6"));
    server.wait_for_tests(1);
    assert!(lab.client.output(&format!("ping -c 5 -i 0.1 -s 3000 {SERVER}")).contains(" 0% packet loss"));
    let transfer =
        lab.client.run(&format!("iperf3 --client {SERVER} --time 1 --bitrate 20M --json")).succeeded().json();
    assert!(transfer["end"]["sum_received"]["bytes"].as_u64() > Some(1_000_000) && client.is_running());
    client.finish().succeeded();
}

/// How many of 16 requests from `source` are accepted. Each is sent once.
fn accepted(lab: &Lab, role: &str, source: &str) -> usize {
    static IDENT: AtomicU16 = AtomicU16::new(0);
    let is_accepted = |_: &u8| {
        let socket = lab.inside(role, || UdpSocket::bind((source, 0)).unwrap());
        socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
        socket.connect((SERVER, 24601)).unwrap();
        socket.send(&setup_request(SECRET, IDENT.fetch_add(1, Relaxed))).unwrap();
        let mut reply = [0; 56];
        socket.recv(&mut reply).is_ok()
            && Setup::decode(Dialect::Rfc9946, &reply).unwrap().response == Setup::ACCEPTED
    };
    (0..16).filter(is_accepted).count()
}

/// Runs `work` under 200,000 datagrams a second. Also gives how many were sent.
fn flooded<T>(flood: &Flood, work: impl FnOnce() -> T) -> (T, u64) {
    let over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| flood.run(200_000.0, || over.load(Relaxed)));
        pause(300);
        let result = work();
        over.store(true, Relaxed);
        (result, sender.join().unwrap())
    })
}

#[test]
fn every_honest_request_is_served_under_a_flood_and_the_kernel_drops_what_it_can() {
    let lab = Lab::new("routed");
    flood::prepare(&lab);
    let flooding_address = address_in_prefix(0).to_string();
    for datapath in [ON_XDP, ""] {
        let server = lab.server.through("taskset -c 0").serve(datapath);
        let drops = |reason: &str| server.status()["drops"][reason].as_u64().unwrap();
        // Also from the flood's own address if `shared`. The kernel must drop nearly all for `reason`, if there is one.
        let check = |flood: Flood, shared: bool, reason: Option<&str>| {
            let attempt = || {
                let before = reason.map_or(0, drops);
                let (served, sent) = flooded(&flood, || {
                    let neighbours = if shared { accepted(&lab, "router", &flooding_address) } else { 16 };
                    [accepted(&lab, "client", "0.0.0.0"), neighbours]
                });
                (served, reason.map(|reason| (drops(reason) - before) as f64 / sent as f64))
            };
            assert_run(attempt, |(served, dropped)| {
                *served == [16, 16] && dropped.is_none_or(|share| (0.9..=1.0).contains(&share))
            });
        };
        check(Flood::new(&lab, Sources::OnePort), true, Some("source_rate"));
        check(Flood::of(&lab, Sources::Addresses(1000), &[1; 56]), true, Some("malformed"));
        check(Flood::new(&lab, Sources::OneAddress), false, None);
        check(Flood::new(&lab, Sources::Addresses(100_000)), false, None);
    }
}

#[test]
fn a_flood_at_the_control_port_moves_no_result_and_fills_neither_memory_nor_the_log() {
    let lab = Lab::shaped(100);
    flood::prepare(&lab);
    let server = lab.server.serve(ON_XDP);
    let flood = Flood::new(&lab, Sources::Addresses(100_000));
    lab.client.test(&format!("{SERVER} --duration 1"));
    let memory = server.process.resident_kib();
    let began = now();
    assert_reads("under a flood", 100, || {
        let client = lab.client.start_test(&format!("{SERVER} --duration 4"));
        let end = now() + 4.5;
        flood.run(50_000.0, || now() > end);
        max_mbps(&client.finish().succeeded().json())
    });
    let drops = server.status()["drops"].clone();
    let growth = server.process.resident_kib().saturating_sub(memory);
    let lines = server.process.stderr().lines().count();
    println!("dropped {drops}; memory grew by {growth} KiB; {lines} lines of log");
    assert!(drops["digest"].as_u64() > Some(150_000), "{drops}");
    assert!(growth < 2048 && (lines as f64) < 30.0 + 2.0 * (now() - began));
}

#[test]
fn a_test_over_two_servers_survives_one_that_dies_unless_it_needs_both() {
    let lab = Lab::shaped(100);
    let _survivor = lab.server.serve(ON_XDP);
    for (min_flows, status) in [(1, 0), (2, 5)] {
        let doomed = lab.server.serve("[server]\nlisten = '0.0.0.0:24602'");
        let client =
            lab.client.start_test(&format!("{SERVER} {SERVER}:24602 --duration 5 --min-flows {min_flows}"));
        doomed.wait_for_tests(1);
        drop(doomed);
        let finished = client.finish();
        assert_eq!(
            (finished.status, &finished.json()["Phases"][0]["Flows"][1]["Outcome"]),
            (Some(status), &"peer_silent".into())
        );
        assert!(max_mbps(&finished.json()) > 50.0);
    }
}
