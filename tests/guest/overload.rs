//! Hosts that cannot keep up, on a cable that loses nothing.

use serde_json::Value;

use crate::lab::machine::Kernel;
use crate::lab::network::{Cable, cabled};
use crate::support::lab::SERVER;

#[track_caller]
fn assert_blames_the_host(report: &Value) {
    let lost = report["Output"]["Summary"]["LossCount"].as_u64().unwrap();
    let own = report["Diagnostics"]["HostDrops"].as_u64().unwrap();
    println!("{own} dropped by the host, {lost} put down to the path");
    assert!(own > 10_000 && lost == 0, "{report}");
    assert_eq!(report["Diagnostics"]["LimitedBy"], "host", "{report}");
}

#[test]
fn an_overloaded_receiver_in_zero_copy_blames_itself_and_leaves_the_host_its_traffic() {
    cabled(Kernel::Newest).test(|| {
        let cable = Cable::new();
        // The guest's one processor goes to the sender first, which asks for more than all of it.
        let server = cable.server.through("nice -n 19").serve("[datapath]\ninterface = 'server0'");
        assert_eq!(server.status()["datapath"], "xdp-zerocopy");
        let options = "--interface client0 --datapath xdp --duration 1 --sub-interval 200";
        let client = cable.client.start_test(&format!("{SERVER} --up --rate 10G {options}"));
        server.wait_for_tests(1);
        let pings = cable.client.output(&format!("ping -c 10 -i 0.02 {SERVER}"));
        assert!(pings.contains(" 0% packet loss"), "{pings}");
        assert_blames_the_host(&client.finish().succeeded().json());
    });
}
