//! RFC 8337's patterns need timers that keep to 0.5 ms. A guest's do, however busy its host is.

use crate::lab::machine::{Kernel, Nic};
use crate::lab::network::{Network, routed};
use crate::support::lab::SERVER;

const ON_XDP: &str = "[datapath]\nmode = 'xdp'\ninterface = 'server0'";

/// A bottleneck of 3 Mbps that holds this many full-sized packets, and lets none through ahead of its rate.
fn bottleneck(network: &Network, packets: u32) {
    for port in ["to-server", "to-client"] {
        let limit = packets * 1500;
        network.router.output(&format!(
            "tc qdisc replace dev {port} root stab overhead -14 tbf rate 3mbit burst 1600 limit {limit}"
        ));
    }
}

#[track_caller]
fn assert_verdict(network: &Network, arguments: &str, expected: &str) {
    let line = format!("mbm run {SERVER} --rate 2.5 --rtt 50 --format json {arguments}");
    let report = network.client.udpstx(&line).succeeded().json();
    assert_eq!(report["verdict"], expected, "{arguments}: {report}");
}

#[test]
fn sustained_bursts_pass_through_a_queue_that_holds_a_window_and_fail_through_half() {
    routed(Kernel::V6_12, Nic::Virtio).test(|| {
        let network = Network::shaped(3);
        for (server, client) in [(ON_XDP, "--interface client0"), ("", "")] {
            let _server = network.server.serve(server);
            for (packets, verdict) in [(11, "pass"), (6, "fail")] {
                bottleneck(&network, packets);
                for direction in ["--down", "--up"] {
                    assert_verdict(
                        &network,
                        &format!("--test sustained-bursts {direction} {client}"),
                        verdict,
                    );
                }
            }
        }
    });
}

#[test]
fn the_capacity_tests_and_the_scans_pass_on_a_well_sized_queue() {
    routed(Kernel::V6_12, Nic::Virtio).test(|| {
        let network = Network::shaped(3);
        let _server = network.server.serve(ON_XDP);
        bottleneck(&network, 21);
        assert_verdict(&network, "", "pass");
        assert_verdict(
            &network,
            "--test congestion-avoidance --test bufferbloat --test non-excessive-loss --test duplex --test slowstart-aqm",
            "pass",
        );
        bottleneck(&network, 60);
        assert_verdict(&network, "--test bufferbloat", "fail");
    });
}
