//! Our own two ends over each kind of link.

use nix::sys::signal::Signal;
use pnet::datalink::{self, Channel, Config};
use pnet::packet::Packet;
use pnet::packet::ipv4::{self, Ipv4Flags, Ipv4Packet};
use pnet::packet::udp::{self, UdpPacket};

use crate::support::lab::{CLIENT_ON_XDP, Lab, ON_XDP, SERVER, SERVER_V6};
use crate::support::{max_mbps, pause};
use crate::tries::{assert_reads, assert_run, reads};

fn assert_both_ways(lab: &Lab, mbps: u32, arguments: &str) {
    for direction in ["--down", "--up"] {
        assert_reads(direction, mbps, || {
            max_mbps(&lab.client.test(&format!("{arguments} {direction} --duration 3")))
        });
    }
}

#[test]
fn on_xdp_only_the_control_pdus_reach_either_kernel() {
    let lab = Lab::shaped(100);
    let server = lab.server.serve(ON_XDP);
    let reports = lab.client.test(&format!("{SERVER} {CLIENT_ON_XDP} --both --duration 1 --auth-mode 2"));
    for report in reports.as_array().unwrap() {
        assert_eq!(
            (&report["Diagnostics"]["Datapath"], &report["Diagnostics"]["Timestamps"]),
            (&"xdp-copy".into(), &"kernel".into())
        );
    }
    assert_eq!(lab.server.udp_counters(), [4, 0, 6]);
    assert!(lab.client.udp_counters()[0] <= 8, "three control PDUs a test, and perhaps the first Load PDU");
    assert_both_ways(&lab, 100, &format!("{SERVER} {CLIENT_ON_XDP}"));
    assert!(server.status()["drops"].as_object().unwrap().values().all(|count| count == 0));
}

#[test]
fn sockets_measure_the_same() {
    let lab = Lab::shaped(100);
    let _server = lab.server.serve("");
    assert_both_ways(&lab, 100, SERVER);
}

#[test]
fn ipv6() {
    let lab = Lab::shaped(100);
    let _server = lab.server.serve(ON_XDP);
    assert_both_ways(&lab, 100, &format!("{SERVER_V6} {CLIENT_ON_XDP}"));
    assert_both_ways(&lab, 100, &format!("[{SERVER_V6}]:24601"));
}

#[test]
fn generic_mode_and_encrypted_status_pdus() {
    let lab = Lab::shaped(50);
    let _server = lab.server.serve(&format!("{ON_XDP}native = false\n[server]\nprotocols = ['draft07']"));
    assert!(lab.server.output("ip link show eth0").contains("xdpgeneric"));
    assert_both_ways(&lab, 50, &format!("{SERVER} --protocol draft07 --auth-mode 3"));
}

#[test]
fn four_queues_share_the_flows_and_none_is_reordered() {
    let lab = Lab::new("routed 1500 4");
    lab.shape(200, 40);
    let server = lab.server.serve(&format!("{ON_XDP}workers = 4"));
    assert_both_ways(&lab, 200, &format!("{SERVER} --flows 16"));
    let workers = server.status()["workers"].as_array().unwrap().clone();
    assert!(
        workers.len() == 4 && workers.iter().all(|worker| worker["sent_packets"].as_u64() > Some(1000)),
        "{workers:?}"
    );
    let reordered = || {
        lab.client.test(&format!("{SERVER} {CLIENT_ON_XDP} --flows 16 --rate 16 --duration 1"))["Output"]["Summary"]["ReorderedCount"].clone()
    };
    assert_run(reordered, |count| count == 0);
}

#[test]
fn jumbo_packets_cross_in_several_frames_only_if_the_operator_allows_them() {
    let lab = Lab::new("routed 9000");
    for (jumbo, largest) in [(true, 6000.0), (false, 1250.0)] {
        let server = lab.server.serve(&format!("{ON_XDP}[server]\njumbo = {jumbo}"));
        for direction in ["--down", "--up"] {
            let packets = || {
                let workers = server.status()["workers"].as_array().unwrap().clone();
                let kind = if direction == "--down" { "sent" } else { "received" };
                ["packets", "bytes"].map(|what| {
                    workers
                        .iter()
                        .map(|worker| worker[format!("{kind}_{what}")].as_f64().unwrap())
                        .sum::<f64>()
                })
            };
            let before = packets();
            let report = lab.client.test(&format!(
                "{SERVER} {CLIENT_ON_XDP} {direction} --rate 4800 --duration 1 --random-payload"
            ));
            let after = packets();
            let mean_size = (after[1] - before[1]) / (after[0] - before[0]) + 28.0;
            assert!((0.7 * largest..=largest).contains(&mean_size), "{mean_size}");
            assert!(max_mbps(&report) > 200.0 && report["Diagnostics"]["Datapath"] == "xdp-copy", "{report}");
        }
        assert_eq!(server.status()["drops"]["checksum"], 0);
    }
}

#[test]
fn a_second_address_answers_as_itself() {
    let lab = Lab::shaped(50);
    lab.server.output("ip address add 198.18.1.2/24 dev eth0");
    let _server = lab.server.serve(ON_XDP);
    assert_both_ways(&lab, 50, "198.18.1.2");
}

#[test]
fn a_flow_that_xdp_cannot_carry_runs_on_a_socket_and_the_log_says_why() {
    let lab = Lab::new("cable");
    let server = lab.server.serve(ON_XDP);
    assert_reads("loopback", 10, || max_mbps(&lab.server.test("127.0.0.1 --rate 10 --duration 2")));
    server.wait_for_log("lo is not an Ethernet device");
}

#[test]
fn two_interfaces_each_carry_their_own_clients() {
    let lab = Lab::new("cable");
    lab.server.output("ip link add eth1 type veth peer name far");
    lab.server.output(&format!("ip link set far netns {}", lab.client.prefix[3]));
    for (host, device, address) in
        [(&lab.server, "eth1", "198.18.3.1/24"), (&lab.client, "far", "198.18.3.2/24")]
    {
        host.output(&format!("ip address add {address} dev {device}"));
        host.output(&format!("ip link set {device} up"));
    }
    let server =
        lab.server.serve("[datapath]\ninterface = ['eth0', 'eth1']\n[limits]\ntests_per_address = 2");
    assert_both_ways(&lab, 40, &format!("{SERVER} 198.18.3.1 --rate 40"));
    // The second pair keeps veth's offloads, as a container's does.
    let status = server.status();
    assert!(
        status["socket_fallbacks"] == 0
            && status["unusual_frames"]["unfinished_checksum"].as_u64() > Some(1000),
        "{status}"
    );
}

#[test]
fn pnet_sees_our_marking_hop_limit_df_checksums_and_random_payload_on_the_wire() {
    let lab = Lab::new("routed");
    for datapath in [ON_XDP, "[datapath]\n"] {
        let _server = lab.server.serve(&format!("{datapath}hop_limit = 7"));
        let mut capture = lab.inside("router", || {
            let port =
                datalink::interfaces().into_iter().find(|interface| interface.name == "to-server").unwrap();
            let config =
                Config { read_timeout: Some(std::time::Duration::from_secs(10)), ..Config::default() };
            let Ok(Channel::Ethernet(_, capture)) = datalink::channel(&port, config) else {
                panic!("cannot capture")
            };
            capture
        });
        let client =
            lab.client.start_test(&format!("{SERVER} --rate 10 --duration 1 --dscp 46 --random-payload"));
        let mut fillers = std::collections::BTreeSet::new();
        while fillers.len() < 50 {
            let frame = capture.next().unwrap();
            let Some(ip) = Ipv4Packet::new(&frame[14..]).filter(|_| frame.len() == 1264) else { continue };
            let datagram = UdpPacket::new(ip.payload()).unwrap();
            assert_eq!(
                (ip.get_dscp(), ip.get_ecn(), ip.get_ttl(), ip.get_flags()),
                (46, 0, 7, Ipv4Flags::DontFragment)
            );
            assert_eq!(ip.get_checksum(), ipv4::checksum(&ip));
            assert_eq!(
                datagram.get_checksum(),
                udp::ipv4_checksum(&datagram, &ip.get_source(), &ip.get_destination())
            );
            fillers.insert(datagram.payload()[32..].to_vec());
        }
        client.finish().succeeded();
    }
}

#[test]
fn search_and_verify_give_200_and_just_below() {
    let lab = Lab::shaped(200);
    let _server = lab.server.serve(ON_XDP);
    let phases = || {
        let report = lab.client.test(&format!("{SERVER} {CLIENT_ON_XDP} --verify --duration 4"));
        let first = &report["Phases"][0];
        let last = report["Phases"].as_array().unwrap().last().unwrap();
        assert_eq!((&first["Phase"], &last["Phase"]), (&"Search".into(), &"Verify".into()));
        assert!(!report["Diagnostics"]["Advice"].as_str().unwrap().contains("--verify"));
        (
            [first, last].map(|phase| phase["MaxIPLayerCapacity"].as_f64().unwrap()),
            last["Qualified"] == true,
            report["Diagnostics"]["LimitedBy"].clone(),
        )
    };
    assert_run(phases, |([search, verify], qualified, limit)| {
        reads(*search, 200) && (198.0..=200.0).contains(verify) && *qualified && limit == "path"
    });
}

#[test]
fn a_server_starved_of_cpu_is_not_reported_as_a_slow_path() {
    let lab = Lab::shaped(200);
    let server = lab.server.serve(&format!("{ON_XDP}ring_size = 256"));
    for direction in ["--down", "--up"] {
        let starved = || {
            let mut client =
                lab.client.start_test(&format!("{SERVER} {direction} --duration 4 --start-rate 150"));
            while client.is_running() {
                server.process.signal(Signal::SIGSTOP);
                pause(45);
                server.process.signal(Signal::SIGCONT);
                pause(5);
            }
            let report = client.finish().succeeded().json();
            (max_mbps(&report), report["Diagnostics"].clone())
        };
        assert_run(starved, |(max, diagnostics)| {
            let blames_server = diagnostics["Explanation"].as_str().unwrap().starts_with("The server");
            *max < 190.0 && diagnostics["LimitedBy"] == "host" && blames_server
        });
    }
}

#[test]
fn a_receiver_that_is_held_up_loses_no_accuracy() {
    let lab = Lab::new("cable");
    let _server = lab.server.serve(ON_XDP);
    for datapath in [CLIENT_ON_XDP, ""] {
        let measure = || {
            let client = lab
                .client
                .start_test(&format!("{SERVER} {datapath} --rate 10 --duration 2 --sub-interval 200"));
            pause(1500);
            client.signal(Signal::SIGSTOP);
            pause(400);
            client.signal(Signal::SIGCONT);
            let report = client.finish().succeeded().json();
            (max_mbps(&report), report["Output"]["Summary"]["PDVMax"].as_f64().unwrap())
        };
        assert_run(measure, |&(max, delay)| (9.9..10.2).contains(&max) && delay < 0.1);
    }
}

#[test]
fn the_fast_search_fills_500_mbps_in_a_short_test() {
    let lab = Lab::shaped(500);
    let server = lab.server.serve(&format!("{ON_XDP}[server]\nsearch = 'fast'"));
    assert_both_ways(&lab, 500, &format!("{SERVER} {CLIENT_ON_XDP}"));
    server.wait_for_log("search=fast");
    lab.shape(100, 40);
    let seconds = || {
        lab.client.test(&format!("{SERVER} --until-stable --duration 20"))["Output"]["Summary"]["Intervals"]
            .as_u64()
            .unwrap()
    };
    assert_run(seconds, |&count| count < 12);
}
