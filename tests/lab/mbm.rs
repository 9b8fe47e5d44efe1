use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::tries::assert_run;

/// A bottleneck of 3 Mbps that holds this many full-sized packets, and lets none through ahead of its rate.
fn bottleneck(lab: &Lab, packets: u32) {
    for port in ["to-server", "to-client"] {
        let limit = packets * 1500;
        lab.router.output(&format!(
            "tc qdisc replace dev {port} root stab overhead -14 tbf rate 3mbit burst 1600 limit {limit}"
        ));
    }
}

fn assert_verdict(lab: &Lab, arguments: &str, expected: &str) {
    let run = || {
        lab.client
            .udpstx(&format!("mbm run {SERVER} --rate 2.5 --rtt 50 --format json {arguments}"))
            .succeeded()
            .json()
    };
    assert_run(run, |report| report["verdict"] == expected);
}

#[test]
fn sustained_bursts_pass_through_a_queue_that_holds_a_window_and_fail_through_half() {
    let lab = Lab::new("routed");
    for (server, client) in [(ON_XDP, "--interface eth0"), ("", "")] {
        let _server = lab.server.serve(server);
        for (packets, verdict) in [(11, "pass"), (6, "fail")] {
            bottleneck(&lab, packets);
            for direction in ["--down", "--up"] {
                assert_verdict(&lab, &format!("--test sustained-bursts {direction} {client}"), verdict);
            }
        }
    }
}

#[test]
fn the_capacity_tests_and_the_scans_pass_on_a_well_sized_queue() {
    let lab = Lab::new("routed");
    let _server = lab.server.serve(ON_XDP);
    bottleneck(&lab, 21);
    assert_verdict(&lab, "", "pass");
    assert_verdict(
        &lab,
        "--test congestion-avoidance --test bufferbloat --test non-excessive-loss --test duplex --test slowstart-aqm",
        "pass",
    );
    bottleneck(&lab, 60);
    assert_verdict(&lab, "--test bufferbloat", "fail");
}
