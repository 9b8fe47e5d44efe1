//! Inside a guest: the server, a router that shapes, and a client, each in its own namespace.

use super::machine::{Kernel, Machine, Nic};
use crate::support::lab::SERVER;
use crate::support::process::Host;
use crate::support::wait_until;

/// The server's and the client's NIC are of this kind.
pub fn routed(kernel: Kernel, nic: Nic) -> Machine {
    let router = Nic::PlainVirtio;
    Machine::new(
        kernel,
        &[(nic, "server0", 1), (router, "to-server", 1), (router, "to-client", 2), (nic, "client0", 2)],
    )
}

pub struct Network {
    /// The guest's first namespace, where systemd starts services.
    pub server: Host,
    pub router: Host,
    pub client: Host,
}

/// A new namespace that has these ports.
pub fn namespace(name: &str, ports: &[&str]) -> Host {
    let outside = Host::default();
    outside.output(&format!("ip netns add {name}"));
    ports.iter().for_each(|port| drop(outside.output(&format!("ip link set {port} netns {name}"))));
    let inside = outside.through(&format!("ip netns exec {name}"));
    inside.ip(&["link set lo up"]);
    inside
}

impl Host {
    pub fn ip(&self, lines: &[&str]) {
        lines.iter().for_each(|line| drop(self.output(&format!("ip {line}"))));
    }

    /// Gives a device host number `host` in a subnet of the lab, and sets it up.
    pub fn address(&self, device: &str, subnet: u8, host: u8) {
        self.ip(&[
            &format!("address add 198.18.{subnet}.{host}/24 dev {device}"),
            &format!("address add 2001:2:0:{subnet}::{host}/64 dev {device} nodad"),
            &format!("link set {device} up"),
        ]);
    }

    pub fn join(&self, device: &str, subnet: u8) {
        self.address(device, subnet, 1);
        self.ip(&[
            &format!("route replace default via 198.18.{subnet}.254"),
            &format!("-6 route replace default via 2001:2:0:{subnet}::254"),
        ]);
    }

    pub fn wait_for_server(&self) {
        wait_until("the link", || self.run(&format!("ping -c 1 -W 0.2 {SERVER}")).status == Some(0));
    }
}

impl Network {
    /// With nothing set up yet between the server and the router.
    pub fn unjoined() -> Self {
        let router = namespace("router", &["to-server", "to-client"]);
        let client = namespace("client", &["client0"]);
        router.output("sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
        router.address("to-client", 2, 254);
        client.join("client0", 2);
        Self { server: Host::default(), router, client }
    }

    pub fn shaped(mbps: u32) -> Self {
        let network = Self::unjoined();
        network.join("server0", "to-server", mbps);
        network
    }

    /// Joins the server's device to the router's, and waits until the client gets through.
    pub fn join(&self, server_device: &str, router_device: &str, mbps: u32) {
        self.router.address(router_device, 1, 254);
        self.server.join(server_device, 1);
        self.shape(router_device, mbps);
        self.client.wait_for_server();
    }

    /// An exact IP-layer rate in both directions, with 40 ms of queue.
    pub fn shape(&self, router_device: &str, mbps: u32) {
        let burst = (mbps * 500).max(3000);
        for device in [router_device, "to-client"] {
            self.router.output(&format!(
                "tc qdisc replace dev {device} root stab overhead -14 tbf rate {mbps}mbit burst {burst} latency 40ms"
            ));
        }
    }
}

/// Two igb ports, and nothing between them.
pub fn cabled(kernel: Kernel) -> Machine {
    Machine::new(kernel, &[(Nic::Igb, "server0", 1), (Nic::Igb, "client0", 1)])
}

pub struct Cable {
    pub server: Host,
    pub client: Host,
}

impl Cable {
    pub fn new() -> Self {
        let cable = Self { server: Host::default(), client: namespace("client", &["client0"]) };
        // As `doctor` advises. The model of igb counts none of the frames that it drops at a full ring.
        cable.server.run("ethtool -G server0 rx 4096");
        cable.client.run("ethtool -G client0 rx 4096");
        cable.server.address("server0", 1, 1);
        cable.client.address("client0", 1, 2);
        cable.client.wait_for_server();
        cable
    }
}
