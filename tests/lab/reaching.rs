//! Servers that cannot be reached, or not at the first try.

use crate::support::lab::{Lab, SERVER, SERVER_V6};
use crate::support::{UDPSTX, pause};

const BRIEFLY: &str = "--rate 1 --duration 1";

#[test]
fn an_icmp_error_is_named() {
    let lab = Lab::new("routed");
    lab.router.output("ip route add prohibit 198.18.9.0/24");
    lab.router.output("ip -6 route add prohibit 2001:2:0:9::/64");
    let cases = [
        (SERVER, "port unreachable"),
        (SERVER_V6, "port unreachable"),
        ("198.18.9.1", "administratively prohibited"),
        ("2001:2:0:9::1", "administratively prohibited"),
        ("198.18.1.1 --hop-limit 1", "time exceeded"),
    ];
    for (server, words) in cases {
        let failed = lab.client.udpstx(&format!("client {server}"));
        assert!(failed.status == Some(3) && failed.stderr.contains(words), "{server}: {failed:?}");
    }
}

#[test]
fn a_lost_setup_request_is_followed_by_a_fresh_one() {
    let lab = Lab::new("routed");
    let _server = lab.server.serve("");
    lab.router.output(&format!("ip route add blackhole {SERVER}"));
    let mut client = lab.client.start_test(&format!("{SERVER} {BRIEFLY}"));
    crate::support::wait_until("the first request", || lab.client.udp_counters()[2] > 0);
    pause(50);
    assert!(client.is_running() && lab.server.udp_counters()[0] == 0);
    lab.router.output(&format!("ip route delete blackhole {SERVER}"));
    assert_eq!(client.finish().succeeded().json()["Context"]["Valid"], true);
}

#[test]
fn a_name_is_reached_whichever_family_is_broken() {
    let lab = Lab::new("routed");
    let _server = lab.server.serve("");
    let folder = tempfile::TempDir::new().unwrap();
    let hosts = folder.path().join("hosts");
    let script = folder.path().join("with-hosts");
    std::fs::write(&hosts, format!("{SERVER} both.test\n{SERVER_V6} both.test\n")).unwrap();
    std::fs::write(&script, format!("mount --bind {hosts:?} /etc/hosts && exec \"$@\"")).unwrap();
    let resolving =
        lab.client.through(&format!("unshare --mount --propagation private sh {}", script.display()));
    for (broken, working) in [(SERVER, SERVER_V6), (SERVER_V6, SERVER)] {
        for fault in ["blackhole", "prohibit"] {
            lab.router.output(&format!("ip route add {fault} {broken}"));
            let report = resolving
                .run(&format!("{UDPSTX} client both.test {BRIEFLY} --format json"))
                .succeeded()
                .json();
            assert_eq!(report["Input"]["HostIPAddress"], working);
            lab.router.output(&format!("ip route delete {fault} {broken}"));
        }
    }
}

#[test]
fn a_link_local_address_without_its_interface_is_named() {
    let failed = Lab::new("cable").client.udpstx("client fe80::1");
    assert!(failed.status == Some(1) && failed.stderr.contains("as in fe80::1%eth0"), "{failed:?}");
}
