//! Paths and orders that are not the plain case, with the kernel's own ICMP and routing.

use crate::support::lab::{CLIENT_ON_XDP, Lab, ON_XDP, SERVER};
use crate::support::max_mbps;
use crate::tries::{assert_reads, assert_run, reads};

/// 40 Mbps through a router that forwards no larger IPv4 packet.
pub fn narrow(mtu: u32, sends_icmp: bool) -> Lab {
    let lab = Lab::shaped(40);
    for (host, port) in [(SERVER, "to-server"), ("198.18.2.1", "to-client")] {
        lab.router.output(&format!("ip route add {host} dev {port} mtu lock {mtu}"));
    }
    if !sends_icmp {
        // ICMP by its number, as a bare system has no /etc/protocols.
        lab.router.output("ip rule add ipproto 1 blackhole");
    }
    lab
}

#[test]
fn a_narrow_hop_is_followed_on_xdp_and_on_sockets_with_icmp_and_without() {
    let cases = [
        (ON_XDP, "--down", true, 1492),
        (ON_XDP, "--up", false, 1250),
        ("", "--down", false, 1250),
        ("", "--up", true, 1492),
    ];
    for (settings, direction, sends_icmp, limit) in cases {
        let lab = narrow(1492, sends_icmp);
        let _server = lab.server.serve(settings);
        let datapath = if settings.is_empty() { "" } else { CLIENT_ON_XDP };
        let run = || {
            let report =
                lab.client.test(&format!("{SERVER} {datapath} {direction} --traditional-mtu --duration 3"));
            (max_mbps(&report), report["Context"]["PacketSizeLimit"].clone())
        };
        assert_run(run, |(max, found)| reads(*max, 40) && *found == limit);
    }
}

#[test]
fn a_flow_that_comes_partly_in_fragments_is_not_reordered_by_our_own_host() {
    let lab = narrow(1492, true);
    lab.router.output("nft add table ip lax");
    lab.router.output("nft add chain ip lax arriving { type filter hook prerouting priority 0 ; }");
    lab.router.output("nft add rule ip lax arriving ip frag-off set 0");
    let server = lab.server.serve(ON_XDP);
    let run = || {
        let report = lab
            .client
            .test(&format!("{SERVER} {CLIENT_ON_XDP} --up --traditional-mtu --rate 31 --duration 2"));
        let last = &report["Output"]["IncrementalResult"][1];
        (last["IPLayerCapacity"].as_f64().unwrap(), last["ReorderedCount"].clone())
    };
    assert_run(run, |(mbps, reordered)| reads(*mbps, 31) && *reordered == 0);
    server.wait_for_log("such as fragments");
    assert_eq!(server.status()["xdp_faults"]["passed"], 0);
}

#[test]
fn two_hundred_flows_beside_a_closed_port_read_the_link() {
    let lab = Lab::shaped(100);
    let _server = lab.server.serve(ON_XDP);
    assert_reads("200 flows", 100, || {
        max_mbps(&lab.client.test(&format!("{SERVER} {SERVER}:9 --flows 200 --duration 3")))
    });
}

#[test]
fn a_test_that_stops_once_stable_after_its_preamble_is_valid_at_both_ends() {
    let lab = Lab::shaped(20);
    let folder = tempfile::TempDir::new().unwrap();
    let log = folder.path().join("results.jsonl");
    let _server = lab.server.serve(&format!("[log]\nresults = {log:?}"));
    let run = || {
        let report = lab.client.test(&format!("{SERVER} --preamble 4 --until-stable"));
        crate::support::pause(500);
        let lines = std::fs::read_to_string(&log).unwrap();
        let logged: serde_json::Value = serde_json::from_str(lines.lines().last().unwrap()).unwrap();
        (
            report["Output"]["Summary"]["Intervals"].clone(),
            [&logged["valid"], &logged["cause"]].map(ToString::to_string),
        )
    };
    assert_run(run, |(counted, logged)| *counted == 3 && *logged == ["true", "\"queue\""]);
}
