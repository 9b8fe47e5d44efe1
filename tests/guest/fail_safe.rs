//! Hosts on which XDP does not see a test's packets.

use crate::checks::{LINK_MBPS, health, on_xdp};
use crate::lab::machine::{Kernel, Nic};
use crate::lab::network::{Network, routed};
use crate::support::lab::SERVER;
use crate::support::{pause, wait_until};

const BEHIND_NAT: &str = "198.18.3.1";

#[test]
fn nat_on_the_server_is_measured_through_sockets_and_a_deaf_port_fails_its_health() {
    // On a NIC without checksum offload, this kernel's NAT spoils the checksums of GSO.
    routed(Kernel::V6_12, Nic::Igb).test(|| {
        let network = Network::shaped(LINK_MBPS);
        network.router.ip(&[&format!("route add {BEHIND_NAT} via {SERVER}")]);
        network.server.output("nft add table ip nat");
        network.server.output("nft add chain ip nat arriving { type nat hook prerouting priority dstnat ; }");
        network
            .server
            .output(&format!("nft add rule ip nat arriving ip daddr {BEHIND_NAT} dnat to {SERVER}"));
        let server = network.server.serve(&on_xdp("server0"));
        for direction in ["--down", "--up"] {
            network.reads_link(&format!("{BEHIND_NAT} {direction}"));
        }
        network.has_everything_back(&server);
        server.wait_for_log("as with NAT");
        assert_eq!(server.status()["xdp_faults"]["passed"], 2);

        // One upstream test has failed already.
        for (tests, mode) in [(2, serde_json::json!("generic")), (3, serde_json::Value::Null)] {
            for _ in 0..tests {
                assert_ne!(server.status()["xdp_mode"], mode);
                network.reads_link(&format!("{BEHIND_NAT} --up"));
            }
            wait_until("a safer mode", || server.status()["xdp_mode"] == mode);
            network.client.wait_for_server();
        }
        server.wait_for_log("moving to a safer mode");
        assert!(server.status()["xdp_degraded"] == true && health().contains("200"));
        network.reads_link_both_ways("");
        drop(server);

        let server = network.server.serve(&format!("{}mode = 'xdp'", on_xdp("server0")));
        network.router.output("nft add table ip deaf");
        network.router.output("nft add chain ip deaf passing { type filter hook forward priority 0 ; }");
        network.router.output("nft add rule ip deaf passing meta l4proto udp @th,64,16 0xbeef drop");
        for _ in 0..3 {
            assert!(health().contains("200"));
            assert_ne!(network.client.udpstx(&format!("client {SERVER} --up --duration 2")).status, Some(0));
            network.has_everything_back(&server);
            pause(600);
        }
        assert!(health().contains("503"), "{}", server.process.stderr());
        network.router.output("nft delete table ip deaf");
        network.reads_link(&format!("{SERVER} --up"));
        wait_until("health", || health().contains("200"));
    });
}
