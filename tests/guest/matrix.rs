//! Each kernel with each driver.

use crate::checks::{DIRECTIONS, LINK_MBPS, on_xdp};
use crate::lab::machine::{Kernel, Nic};
use crate::lab::network::{Network, routed};
use crate::support::lab::SERVER;

fn doctor(network: &Network, name: &str) -> String {
    let groups = network.server.udpstx("doctor --interface server0 --format json").json();
    let mut checks = groups.as_array().unwrap().iter().flat_map(|group| group["checks"].as_array().unwrap());
    checks.find(|check| check["name"] == name).unwrap()["finding"].as_str().unwrap().to_owned()
}

/// `docs/drivers.md` has the same table.
fn doctor_agrees(network: &Network, kernel: Kernel, datapath: &str) {
    let lacks = ["multi-buffer", "send stamps"].map(|feature| doctor(network, "kernel").contains(feature));
    assert_eq!(lacks, [kernel == Kernel::V6_1; 2]);
    assert_eq!(doctor(network, "zero-copy") == "yes", datapath == "xdp-zerocopy");
    assert!(doctor(network, "timestamps").starts_with("kernel"));
}

fn case(kernel: Kernel, nic: Nic, mode: &str, datapath: &str) {
    routed(kernel, nic).test(|| {
        let network = Network::shaped(LINK_MBPS);
        doctor_agrees(&network, kernel, datapath);
        let server = network.server.serve(&on_xdp("server0"));
        network.exercise(&server, mode, datapath);
        assert!(!server.process.stderr().contains("CAP_"), "{}", server.process.stderr());
        for direction in DIRECTIONS {
            let report =
                network.reads_link(&format!("{SERVER} {direction} --interface client0 --datapath xdp"));
            assert_eq!(report["Diagnostics"]["Datapath"], datapath, "{report}");
        }
    });
}

#[test]
fn igb_on_6_1() {
    case(Kernel::V6_1, Nic::Igb, "native", "xdp-copy");
}

#[test]
fn igb_on_6_12() {
    case(Kernel::V6_12, Nic::Igb, "native", "xdp-copy");
}

#[test]
fn igb_on_the_newest() {
    case(Kernel::Newest, Nic::Igb, "native", "xdp-zerocopy");
}

#[test]
fn virtio_on_6_1() {
    case(Kernel::V6_1, Nic::Virtio, "native", "xdp-copy");
}

#[test]
fn virtio_on_6_12() {
    case(Kernel::V6_12, Nic::Virtio, "native", "xdp-copy");
}

#[test]
fn virtio_on_the_newest() {
    case(Kernel::Newest, Nic::Virtio, "native", "xdp-zerocopy");
}

#[test]
fn e1000e_in_generic_mode() {
    case(Kernel::V6_12, Nic::E1000e, "generic", "xdp-copy");
}
