//! One server with 2,000 connections of 1 Mbps.

use crate::cable::{mean_mbps, moderate_interrupts, pinned};
use crate::stolen_and_total;
use crate::support::lab::{CLIENT_ON_XDP, Lab, ON_XDP, SERVER};
use crate::support::{now, pause};

const CONNECTIONS: usize = 2000;

pub fn run() {
    let lab = Lab::new("cable");
    let (server, client) = pinned(&lab);
    moderate_interrupts(&lab);
    println!(
        "\n| 2,000 connections of 1 Mbps | Mbps | Lost | Unsent or dropped by the server | KiB each | Server's CPU | Steal |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    for (full_size, direction) in [(true, "down"), (true, "up"), (false, "down")] {
        let limits = "[limits]\ntests_per_address = 8\nsetups_per_second = 5000";
        let server = server.serve(&format!(
            "{ON_XDP}ring_size = 16384\n[server]\nfull_size_packets = {full_size}\n{limits}"
        ));
        let idle_kib = server.process.resident_kib();
        let before = stolen_and_total();
        let test = client.start_test(&format!(
            "{SERVER} {CLIENT_ON_XDP} --{direction} --flows {CONNECTIONS} --rate {CONNECTIONS} --duration 10"
        ));
        pause(4000);
        let used = server.process.cpu_seconds();
        let began = now();
        pause(4000);
        let load = 100.0 * (server.process.cpu_seconds() - used) / (now() - began);
        let kib = (server.process.resident_kib() - idle_kib) as f64 / CONNECTIONS as f64;
        let report = test.finish().json();
        server.wait_for_tests(0);
        let own: u64 = server.status()["host_drops"]
            .as_object()
            .unwrap()
            .values()
            .filter_map(|count| count.as_u64())
            .sum();
        let flows = &report["Phases"][0]["NumberOfFlows"];
        let after = stolen_and_total();
        println!(
            "| {flows} {direction}, {}-byte packets | {:.0} | {} | {own} | {kib:.1} | {load:.0}% | {:.1}% |",
            if full_size { 1250 } else { 125 },
            mean_mbps(&report),
            report["Output"]["Summary"]["LossCount"],
            100.0 * (after.0 - before.0) / (after.1 - before.1),
        );
    }
}
