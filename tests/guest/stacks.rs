//! Devices on top of NICs, and routes that frames cannot follow.

use crate::checks::{LINK_MBPS, assert_within_a_percent, on_xdp};
use crate::lab::machine::{Kernel, Nic};
use crate::lab::network::{Network, routed};
use crate::support::lab::SERVER;
use crate::support::{pause, wait_until};

#[test]
fn a_vlan_in_zero_copy() {
    routed(Kernel::Newest, Nic::Igb).test(|| {
        let network = Network::unjoined();
        for (host, port) in [(&network.server, "server0"), (&network.router, "to-server")] {
            host.ip(&[
                &format!("link set {port} up"),
                &format!("link add tagged link {port} type vlan id 100"),
            ]);
        }
        network.join("tagged", "tagged", LINK_MBPS);
        let server = network.server.serve(&on_xdp("tagged"));
        network.exercise(&server, "native", "xdp-zerocopy");
    });
}

#[test]
fn a_bond_that_gains_a_member_fails_over_and_loses_one() {
    let mut machine = routed(Kernel::V6_12, Nic::Igb);
    machine.ports.push((Nic::Igb, "server1", 1));
    machine.test(|| {
        let network = Network::unjoined();
        // A NIC that is down would keep all that comes on its cable, and hand it over later.
        network.server.ip(&["link set server1 up", "link add bond type bond mode active-backup miimon 100"]);
        network.server.output("sysctl -qw net.ipv4.conf.server1.arp_ignore=1");
        network.server.ip(&["link set server0 master bond"]);
        network.join("bond", "to-server", LINK_MBPS);
        let server = network.server.serve(&on_xdp("bond"));
        network.exercise(&server, "native", "xdp-copy");

        network.server.ip(&["link set server1 down", "link set server1 master bond"]);
        server.wait_for_log("message=\"XDP attached\" interface=server1");
        let fail_over = "ip link set bond type bond active_slave server1";
        pause(5000);
        let running = network.client.start_test(&format!("{SERVER} --rate 9 --duration 3"));
        server.wait_for_tests(1);
        network.server.output(fail_over);
        let report = running.finish().succeeded().json();
        let last = &report["Output"]["IncrementalResult"][2]["IPLayerCapacity"];
        assert!((last.as_f64().unwrap() - 9.0).abs() <= 0.09, "{report}");

        network.server.ip(&["link set server0 nomaster"]);
        wait_until("XDP to leave", || !network.server.output("ip link show server0").contains("xdp"));
        let fallbacks = server.status()["socket_fallbacks"].clone();
        network.reads_link_both_ways("");
        network.has_everything_back(&server);
        assert_eq!(server.status()["socket_fallbacks"], fallbacks, "{}", server.process.stderr());
    });
}

#[test]
fn a_vrf_new_rules_encapsulation_and_a_team() {
    routed(Kernel::V6_12, Nic::PlainVirtio).test(|| {
        let network = Network::shaped(LINK_MBPS);
        let server = network.server.serve(&on_xdp("server0"));
        network
            .server
            .ip(&["route add 198.18.2.0/24 encap ip id 1 dst 198.18.1.254 via 198.18.1.254 table 7"]);
        let running = network.client.start_test(&format!("{SERVER} --duration 3"));
        server.wait_for_tests(1);
        network.server.ip(&["rule add to 198.18.2.0/24 lookup 7"]);
        assert_within_a_percent("across a new rule", &running.finish().succeeded().json(), LINK_MBPS);
        server.wait_for_log("its port or its route changed");
        network.reads_link(SERVER);
        server.wait_for_log("its route encapsulates packets");
        network.server.ip(&["rule delete to 198.18.2.0/24 lookup 7"]);
        drop(server);

        // The main table leads nowhere, and only the VRF's leads to the client.
        network.server.ip(&[
            "link add blue up type vrf table 8",
            "link set server0 master blue",
            "route add default via 198.18.1.254 vrf blue",
        ]);
        network.server.output("mount -t cgroup2 none /sys/fs/cgroup");
        let server = network.server.through("ip vrf exec blue").serve("[datapath]\ninterface = 'server0'");
        network.reads_link_both_ways("");
        assert_eq!(server.status()["socket_fallbacks"], 0, "{}", server.process.stderr());
        drop(server);

        network.server.ip(&["link add team0 type team"]);
        let server = network.server.serve("[datapath]\ninterface = 'team0'");
        server.wait_for_log("team0 is a team device");
        assert_eq!(server.status()["datapath"], "socket");
    });
}
