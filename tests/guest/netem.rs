//! Paths from the simulator's sweep, rebuilt from the kernel's netem, shaper and policer.

use udpstx::internals::session::params::{Algorithm, Direction};
use udpstx::internals::sim::sweep::{self, Case, Obstacle, Peer, Work};
use udpstx::internals::units::{MICRO, Rate};

use crate::lab::machine::{Kernel, Nic};
use crate::lab::network::{Network, routed};
use crate::support::lab::SERVER;
use crate::support::max_mbps;

/// Short and slow, with jitter or loss, and with nothing that `tc` lacks.
fn suits_netem(case: &Case) -> bool {
    let path = &case.path;
    let is_plain = path.aqm.is_none() && path.bursts.is_none() && path.narrow.is_none() && path.batching == 0;
    let is_simple = case.flows == 1 && case.peer == Peer::Udpstx && case.work == Work::Search(Algorithm::B);
    is_plain
        && is_simple
        && matches!(case.obstacle, Obstacle::None | Obstacle::Cap | Obstacle::RandomLoss)
        && path.bad_spell.0.is_empty()
        && (path.jitter.is_some() || path.loss > 0.0)
        && case.capacity <= Rate::mbps(20)
        && case.duration_s == 4
}

fn build(network: &Network, case: &Case) {
    let (way_in, way_out) = if case.direction == Direction::Downstream {
        ("to-server", "to-client")
    } else {
        ("to-client", "to-server")
    };
    let tc = |line: String| drop(network.router.output(&format!("tc {line}")));
    for device in [way_in, way_out] {
        network.router.run(&format!("tc qdisc delete dev {device} root"));
        network.router.run(&format!("tc qdisc delete dev {device} ingress"));
    }
    let path = &case.path;
    let delay = path.delay / MICRO;
    let half_spread = path.jitter.map_or(0, |jitter| jitter.spread / MICRO / 2);
    // With a rate of its own, netem keeps packets in order.
    let order = if path.jitter.is_some_and(|jitter| jitter.keeps_order) { "rate 10gbit" } else { "" };
    let loss = 100.0 * (path.loss + path.damage);
    tc(format!("qdisc add dev {way_in} root netem delay {delay}us limit 10000"));
    tc(format!(
        "qdisc add dev {way_out} root handle 1: stab overhead -14 netem delay {}us {half_spread}us {order} loss {loss:.4}% limit 10000 seed {}",
        delay + half_spread,
        case.seed
    ));
    let bits = case.capacity.0;
    if let Some(policer) = path.policer {
        tc(format!("qdisc add dev {way_in} ingress"));
        tc(format!(
            "filter add dev {way_in} ingress matchall action police rate {bits}bit burst {} conform-exceed drop",
            policer.burst_bytes
        ));
    } else {
        let limit = case.capacity.bytes_in(path.queue) + 1500;
        tc(format!("qdisc add dev {way_out} parent 1: tbf rate {bits}bit burst 1600 limit {limit}"));
    }
}

#[test]
fn ten_of_the_sweeps_paths_give_the_same_cause_and_rate_under_netem() {
    routed(Kernel::Newest, Nic::PlainVirtio).test(|| {
        let network = Network::shaped(20);
        // Every sixteenth seed is an RFC 8337 test.
        let cases = (0..).filter(|seed| seed % 16 != 0).map(Case::draw).filter(suits_netem);
        // Where the simulator names no cause there is none to confirm, and chance decides whether the kernel's run does.
        let cases = cases.map(|case| (sweep::score(case.seed), case));
        let cases = cases.filter(|(simulated, _)| simulated.named != "undetermined");
        let mut wrong = Vec::new();
        for (simulated, case) in cases.take(10) {
            build(&network, &case);
            let cap = format!("[limits]\nmax_rate_mbps = {}", case.obstacle_rate.0 / 1_000_000);
            let _server = network.server.serve(if case.obstacle == Obstacle::Cap { &cap } else { "" });
            let direction = if case.direction == Direction::Downstream { "--down" } else { "--up" };
            let size = if case.traditional_mtu { "--traditional-mtu" } else { "" };
            let report =
                network.client.test(&format!("{SERVER} {direction} {size} --duration {}", case.duration_s));

            let cause = report["Diagnostics"]["Cause"].as_str().unwrap();
            let expected = simulated.share * case.capacity.as_mbps();
            let most = if cause == "queue" { 1.01 * case.capacity.as_mbps() } else { 1.02 * expected };
            let max = max_mbps(&report);
            let line = format!(
                "seed {}: {cause} at {max} Mbps, simulated {} at {expected:.2}",
                case.seed, simulated.named
            );
            println!("{line}");
            if cause != simulated.named || !(0.98 * expected..=most).contains(&max) {
                wrong.push(line);
            }
        }
        assert!(wrong.is_empty(), "{wrong:#?}");
    });
}
