//! 15,000 slow connections from one address, as from a carrier NAT.

use udpstx::internals::session::params::Direction;
use udpstx::internals::units::{SECOND, millis};

use crate::gateways::{Gateways, Plan};
use crate::support::lab::{Lab, ON_XDP};
use crate::support::now;
use crate::with_steal;

struct Crowd {
    connections: u64,
    begun_per_second: u64,
    duration_s: u16,
    trial_ms: u16,
}

/// The second has a default test's times. Two processors cannot carry its Status PDUs 15,000 times over.
/// It begins faster than the 2,000 a second that a server should take, or the offer would be the limit.
const CROWDS: [Crowd; 2] = [
    Crowd { connections: 15_000, begun_per_second: 2000, duration_s: 15, trial_ms: 250 },
    Crowd { connections: 3000, begun_per_second: 2400, duration_s: 10, trial_ms: 50 },
];

fn hold(lab: &Lab, crowd: &Crowd, direction: Direction) -> String {
    let limits = "max_connections = 16000\ntests_per_address = 16000\nsetups_per_second = 2500";
    let server = lab
        .server
        .serve(&format!("{ON_XDP}ring_size = 16384\n[server]\nfull_size_packets = true\n[limits]\n{limits}"));
    let idle_kib = server.process.resident_kib();
    lab.inside("client", || {
        let mut gateways = Gateways::new(&["eth0"]);
        let began = now();
        let span = crowd.connections * SECOND / crowd.begun_per_second;
        gateways.begin_evenly(crowd.connections, span, |number| {
            let mut plan = Plan::slow(number, direction, crowd.duration_s);
            plan.proposal.params.trial_ms = crowd.trial_ms;
            vec![plan]
        });
        gateways.finish_handshakes();
        let rate = gateways.tally.started as f64 / (now() - began);
        gateways.run_for(5 * SECOND);
        let kib = (server.process.resident_kib() - idle_kib) as f64;
        let held = server.status()["tests"].as_array().unwrap().len();
        gateways.finish();
        let mut tally = gateways.tally;
        tally.handshakes.sort_unstable();
        let slow = millis(tally.handshakes[tally.handshakes.len() * 99 / 100]);
        format!("{rate:.0} | {slow:.1} | {held} | {:.1} | {}", kib / held as f64, tally.completed)
    })
}

pub fn run() {
    let lab = Lab::new("cable");
    println!(
        "\n| Connections of 0.1 Mbps | Setups a second | Handshake, 99th percentile, ms | Held at once | KiB each | Completed | Steal |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    for crowd in &CROWDS {
        for direction in [Direction::Downstream, Direction::Upstream] {
            let (figures, steal) = with_steal(|| hold(&lab, crowd, direction));
            let Crowd { connections, duration_s, trial_ms, .. } = crowd;
            println!(
                "| {connections} {direction}, {duration_s} s, feedback each {trial_ms} ms | {figures} | {steal:.1}% |"
            );
        }
    }
}
