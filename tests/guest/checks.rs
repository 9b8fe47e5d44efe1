//! What every setup must do.

use std::io::{BufRead, BufReader, Write};

use serde_json::Value;

use crate::lab::network::Network;
use crate::support::lab::{SERVER, SERVER_V6};
use crate::support::process::Server;
use crate::support::{UDPSTX, max_mbps, pause, wait_until};

pub const LINK_MBPS: u32 = 10;
pub const DIRECTIONS: [&str; 2] = ["--down", "--up"];

/// A server's settings for XDP on `interface`. More keys of the same table may follow.
pub fn on_xdp(interface: &str) -> String {
    format!(
        "[server]\nfull_size_packets = true\n[metrics]\nlisten = '127.0.0.1:9469'\n[datapath]\ninterface = '{interface}'\n"
    )
}

/// The status line of `/health`.
pub fn health() -> String {
    let mut stream = std::net::TcpStream::connect("127.0.0.1:9469").unwrap();
    stream.write_all(b"GET /health HTTP/1.1\r\n\r\n").unwrap();
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

#[track_caller]
pub fn assert_within_a_percent(label: &str, report: &Value, mbps: u32) {
    let read = max_mbps(report);
    println!("{label}: {read} of {mbps} Mbps");
    assert!((read / f64::from(mbps) - 1.0).abs() <= 0.01, "{label}: {report}");
}

impl Network {
    #[track_caller]
    pub fn reads_link(&self, arguments: &str) -> Value {
        let report = self.client.test(&format!("{arguments} --duration 2"));
        assert_within_a_percent(arguments, &report, LINK_MBPS);
        report
    }

    #[track_caller]
    pub fn reads_link_both_ways(&self, options: &str) {
        DIRECTIONS
            .iter()
            .for_each(|direction| drop(self.reads_link(&format!("{SERVER} {direction} {options}"))));
    }

    /// Above the link's rate. Several searches may step down together, and leave so slow a link idle in both seconds.
    #[track_caller]
    pub fn reads_link_with_flows(&self, flows: u32) {
        self.reads_link_both_ways(&format!("--flows {flows} --rate {}", LINK_MBPS + 2));
    }

    /// Asks the server for far more than it can send. All that it queued must have left its NIC.
    pub fn saturate(&self, server: &Server) {
        let count = || {
            let status = server.status();
            let workers = status["workers"].as_array().unwrap().iter();
            let queued: u64 = workers.map(|worker| worker["sent_packets"].as_u64().unwrap()).sum();
            let link = self.server.run("ip -json -stats link show server0").json();
            // virtio-net counts zero-copy frames apart.
            let statistics = self.server.output("ethtool -S server0");
            let apart =
                statistics.lines().find_map(|line| line.trim().strip_prefix("tx_xdp_tx: ")?.parse().ok());
            (queued, link[0]["stats64"]["tx"]["packets"].as_u64().unwrap() + apart.unwrap_or(0))
        };
        let before = count();
        // The client must get its turn on the one processor, to stop the test.
        self.client.run(&format!("chrt 1 timeout -s INT 0.1 {UDPSTX} client {SERVER} --rate 100G"));
        self.has_everything_back(server);
        // e1000e brings its counters up to date only now and then.
        pause(2500);
        let after = count();
        let (queued, left) = (after.0 - before.0, after.1 - before.1);
        println!("saturated: {queued} frames queued, {left} left");
        assert!(queued > 3000 && left >= queued, "{}", server.status());
        assert!(server.status()["host_drops"]["unsent"].as_u64() > Some(queued));
    }

    #[track_caller]
    pub fn has_everything_back(&self, server: &Server) {
        wait_until("every flow, map entry and frame to come back", || {
            let held = server.status()["held"].clone();
            ["flows", "map_entries", "frames_in_flight"].iter().all(|what| held[what] == 0)
        });
    }

    #[track_caller]
    pub fn passes_the_hosts_own_traffic(&self) {
        for (address, payload) in [(SERVER, 1472), (SERVER_V6, 1452)] {
            let output = self.client.output(&format!("ping -c 3 -i 0.01 -M do -s {payload} {address}"));
            assert!(output.contains(" 0% packet loss"), "{output}");
        }
    }

    /// All that a case of the matrix does. `mode` and `datapath` are what the server must be using.
    pub fn exercise(&self, server: &Server, mode: &str, datapath: &str) {
        let log = || server.process.stderr();
        self.client.wait_for_server();
        assert_eq!(
            [&server.status()["xdp_mode"], &server.status()["datapath"]],
            [mode, datapath],
            "{}",
            log()
        );
        self.passes_the_hosts_own_traffic();
        self.reads_link_both_ways("");
        self.saturate(server);
        // With a flow for each worker, and more.
        self.reads_link_with_flows(4);
        for direction in DIRECTIONS {
            self.reads_link(&format!("{SERVER_V6} {direction} --traditional-mtu --random-payload"));
        }
        self.passes_the_hosts_own_traffic();
        self.has_everything_back(server);
        assert_eq!(server.status()["socket_fallbacks"], 0, "{}", log());
    }
}
