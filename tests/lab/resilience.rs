//! What goes wrong around a running server.

use std::net::UdpSocket;

use nix::sys::signal::Signal;
use udpstx::internals::sys::udp_batch;
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::{AuthMode, Envelope, Side};
use udpstx::internals::wire::key::Secret;
use udpstx::internals::wire::setup::Setup;

use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::support::{max_mbps, now, pause, wait_until};
use crate::tries::assert_reads;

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
    assert_eq!(server.status()["socket_fallbacks"], 0);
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

/// Sends 50,000 datagrams a second for `seconds`: half noise, and half Setup Requests with a wrong key.
fn flood(socket: &UdpSocket, seconds: f64) {
    let unix_time = udpstx::internals::sys::clock::wall_time().unix_seconds();
    let envelope = Envelope::keyed(
        Dialect::Rfc9946,
        Side::Client,
        AuthMode::Control,
        0,
        &Secret::new(b"wrong").unwrap(),
        unix_time,
    );
    let forged = envelope.seal(Setup { version: 20, command: Setup::REQUEST, ..Setup::default() }, unix_time);
    let noise: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(25 * 56).collect();
    let batch = [forged.repeat(25), noise].concat();
    let began = now();
    for millisecond in 0..(seconds * 1000.0) as u32 {
        let _ = udp_batch::send(socket, &batch, 56, false);
        std::thread::sleep(std::time::Duration::from_secs_f64(
            (began + f64::from(millisecond) / 1000.0 - now()).max(0.0),
        ));
    }
}

#[test]
fn a_flood_at_the_control_port_moves_no_result_and_fills_neither_memory_nor_the_log() {
    let lab = Lab::shaped(100);
    let server = lab.server.serve(ON_XDP);
    // From the router, which has no shaper towards the server while the test runs downstream.
    lab.router.output("tc qdisc delete dev to-server root");
    let socket = lab.inside("router", || UdpSocket::bind("0.0.0.0:0").unwrap());
    socket.connect((SERVER, 24601)).unwrap();
    lab.client.test(&format!("{SERVER} --duration 1"));
    let memory = server.process.resident_kib();
    let began = now();
    assert_reads("under a flood", 100, || {
        let client = lab.client.start_test(&format!("{SERVER} --duration 4"));
        pause(100);
        flood(&socket, 4.5);
        max_mbps(&client.finish().succeeded().json())
    });
    let drops = server.status()["drops"].clone();
    let growth = server.process.resident_kib().saturating_sub(memory);
    println!(
        "dropped {drops}; memory grew by {growth} KiB; {} lines of log",
        server.process.stderr().lines().count()
    );
    assert!(
        drops["digest"].as_u64() > Some(50_000)
            && drops.as_object().unwrap().values().filter_map(|count| count.as_u64()).sum::<u64>() > 150_000,
        "{drops}"
    );
    assert!(growth < 2048 && (server.process.stderr().lines().count() as f64) < 30.0 + 2.0 * (now() - began));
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
