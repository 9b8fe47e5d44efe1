//! The main job: the package, under systemd, with its default settings, on igb in zero-copy.

use std::fs;

use crate::checks::{DIRECTIONS, assert_within_a_percent};
use crate::lab::machine::{Kernel, Nic};
use crate::lab::network::{Network, routed};
use crate::lab::service::{self, Service};
use crate::support::lab::SERVER;
use crate::support::{SECRET, peer};

#[test]
fn the_service_serves_stock_clients_and_ours_in_zero_copy() {
    let mut machine = routed(Kernel::Newest, Nic::Igb);
    let _package = service::add_to(&mut machine);
    machine.test(|| {
        let network = Network::shaped(10);
        let service = Service::install("server0");
        network.client.wait_for_server();
        for mbps in [10, 50] {
            network.shape("to-server", mbps);
            for direction in DIRECTIONS {
                let report = network.client.test(&format!("{SERVER} {direction} --duration 2"));
                assert_within_a_percent(&format!("ours {direction}"), &report, mbps);
                if let Some(udpst) = peer("9.0.0") {
                    let line = format!("{udpst} {} -a {SECRET} -f json -t 5 {SERVER}", &direction[1..3]);
                    assert_within_a_percent(
                        &format!("stock {direction}"),
                        &network.client.run(&line).json(),
                        mbps,
                    );
                }
            }
        }
        let status = service.status();
        assert!(status["datapath"] == "xdp-zerocopy" && status["socket_fallbacks"] == 0, "{status}");
        network.passes_the_hosts_own_traffic();

        // The unit's sandbox must leave it able to follow its port.
        network.server.output("ethtool -L server0 combined 2");
        service.wait_for_log("queues=2");
        network.client.wait_for_server();
        network.shape("to-server", 10);
        network.reads_link_with_flows(2);
        assert_eq!(service.status()["socket_fallbacks"], 0);

        let mode = fs::metadata("/dev/ptp0").map(|file| std::os::unix::fs::MetadataExt::mode(&file)).unwrap();
        assert_eq!(mode & 0o007, 0, "anyone may open the NIC's clock");
        network.server.output("systemctl stop udpstx");
        assert!(!network.server.output("ip link show server0").contains("xdp"));
    });
}
