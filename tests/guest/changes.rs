//! Ports that change under a running server.

use nix::sys::signal::Signal;

use crate::checks::{LINK_MBPS, health, on_xdp};
use crate::lab::machine::{Kernel, Nic};
use crate::lab::network::{Network, routed};
use crate::support::lab::SERVER;
use crate::support::process::Server;
use crate::support::{pause, wait_until};

#[track_caller]
fn wait_for_attachment(network: &Network, server: &Server, count: usize, queues: u32) {
    let attachments = || {
        server
            .process
            .stderr()
            .lines()
            .filter(|line| line.contains("XDP attached"))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    wait_until("XDP to be attached anew", || attachments().len() == count);
    assert!(attachments()[count - 1].contains(&format!("queues={queues}")), "{}", server.process.stderr());
    network.client.wait_for_server();
}

#[test]
fn a_start_without_link_more_queues_fewer_and_new_mtus_need_no_restart() {
    routed(Kernel::Newest, Nic::Igb).test(|| {
        let network = Network::unjoined();
        let server = network.server.serve(&on_xdp("server0"));
        assert!(health().contains("503"));
        network.join("server0", "to-server", LINK_MBPS);
        wait_until("health", || health().contains("200"));
        network.passes_the_hosts_own_traffic();
        network.reads_link_both_ways("");

        network.has_everything_back(&server);
        network.server.output("ethtool -N server0 rx-flow-hash udp4 sdfn");
        network.server.output("ethtool -L server0 combined 4");
        wait_for_attachment(&network, &server, 2, 4);
        network.reads_link_with_flows(8);

        network.has_everything_back(&server);
        network.server.ip(&["link set server0 mtu 1400"]);
        network.client.wait_for_server();
        network.reads_link_both_ways("");
        assert_eq!(server.status()["socket_fallbacks"], 0, "{}", server.process.stderr());

        // The kernel refuses the first while a socket is bound, and igb the second while a program is attached.
        let changes = ["ethtool -L server0 combined 2", "ip link set server0 mtu 2000"];
        assert!(changes.iter().all(|change| network.server.run(change).status != Some(0)));
        network.has_everything_back(&server);
        server.process.signal(Signal::SIGUSR1);
        for change in changes {
            wait_until(change, || network.server.run(change).status == Some(0));
        }
        network.client.wait_for_server();
        network.reads_link(SERVER);
        assert_eq!(server.status()["socket_fallbacks"], 1);
        pause(10_000);
        wait_for_attachment(&network, &server, 3, 2);
        network.reads_link_with_flows(4);
        network.passes_the_hosts_own_traffic();
        network.has_everything_back(&server);
        assert_eq!(
            [&server.status()["datapath"], &server.status()["socket_fallbacks"]],
            [&"xdp-zerocopy".into(), &serde_json::json!(1)]
        );
    });
}

#[test]
fn on_6_1_a_jumbo_mtu_is_served_and_the_log_names_what_the_kernel_lacks() {
    routed(Kernel::V6_1, Nic::Igb).test(|| {
        let network = Network::unjoined();
        network.server.ip(&["link set server0 mtu 9000"]);
        network.join("server0", "to-server", LINK_MBPS);
        let server =
            network.server.serve("[server]\njumbo = true\n[datapath]\ninterface = 'server0'\nmode = 'xdp'");
        server.wait_for_log("lacks multi-buffer (Linux 6.6)");
        network.reads_link_both_ways("--no-jumbo");
        assert_eq!(server.status()["socket_fallbacks"], 0, "{}", server.process.stderr());
        network.reads_link(SERVER);
        server.wait_for_log("larger ones need multi-buffer");
    });
}
