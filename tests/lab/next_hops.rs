//! A next hop that changes, or ages, while a test runs.

use serde_json::Value;

use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::support::{pause, wait_until};

fn last_mbps(report: &Value) -> f64 {
    report["Output"]["IncrementalResult"].as_array().unwrap().last().unwrap()["IPLayerCapacity"]
        .as_f64()
        .unwrap()
}

#[test]
fn a_route_to_another_gateway_is_followed() {
    let lab = Lab::new("routed");
    for line in [
        "link add second link to-server type macvlan",
        "address add 198.18.1.253/32 dev second",
        "link set second up",
    ] {
        lab.router.output(&format!("ip {line}"));
    }
    lab.router.output("sysctl -qw net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.second.rp_filter=0");
    let server = lab.server.serve(ON_XDP);
    let client = lab.client.start_test(&format!("{SERVER} --rate 10 --duration 3"));
    server.wait_for_tests(1);
    lab.server.output("ip route replace default via 198.18.1.253");
    assert!(last_mbps(&client.finish().succeeded().json()) > 5.0);
    let through_second: u64 =
        lab.router.output("cat /sys/class/net/second/statistics/rx_packets").trim().parse().unwrap();
    assert!(through_second > 1000, "{through_second}");
}

#[test]
fn a_gateway_that_announces_a_new_address_is_followed() {
    let lab = Lab::new("routed");
    lab.router.output("sysctl -qw net.ipv4.conf.to-server.arp_notify=1");
    let server = lab.server.serve(ON_XDP);
    let client = lab.client.start_test(&format!("{SERVER} --rate 10 --duration 4"));
    server.wait_for_tests(1);
    // The kernel ignores a new address within a second of learning the old one.
    pause(1200);
    lab.router.output("ip link set to-server address 02:00:00:00:00:99");
    assert!(last_mbps(&client.finish().succeeded().json()) > 5.0);
}

#[test]
fn a_neighbour_entry_that_is_dropped_is_resolved_again_and_the_test_goes_on() {
    let lab = Lab::new("routed");
    let server = lab.server.serve(ON_XDP);
    let client = lab.client.start_test(&format!("{SERVER} --rate 10 --duration 3"));
    server.wait_for_tests(1);
    lab.server.output("ip neighbour flush dev eth0");
    wait_until("the neighbour", || lab.server.output("ip neighbour show 198.18.1.254").contains("REACHABLE"));
    assert_eq!(client.finish().succeeded().json()["Output"]["Summary"]["LossCount"], 0);
}
