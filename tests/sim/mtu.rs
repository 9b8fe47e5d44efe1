//! Paths with a hop that is narrower than either host's route.

use udpstx::internals::sim::{CLIENT_ADDRESS, Narrow, Policer};
use udpstx::internals::units::{MILLI, SECOND};
use udpstx::internals::wire::envelope::Side;

use crate::*;

fn narrow(direction: Direction, mbps: u64, mtu: u32, sends_icmp: bool) -> World {
    world(direction, PathModel { narrow: Some(Narrow { mtu, sends_icmp }), ..link(mbps) })
}

fn sized(mut proposal: Proposal, mtu: u32) -> Proposal {
    proposal.options.traditional = mtu > 1250;
    proposal
}

#[test]
fn a_search_reads_the_link_with_icmp_or_without() {
    for (direction, sends_icmp) in
        BOTH.into_iter().flat_map(|direction| [(direction, true), (direction, false)])
    {
        for (mbps, mtu, fallback) in [(40, 1492, 1250), (40, 1200, 1000), (40, 800, 576), (900, 1492, 1250)] {
            let report =
                measure(narrow(direction, mbps, mtu, sends_icmp), sized(search(direction), mtu), |_| {});
            assert_near(reported_mbps(&report), mbps as f64, 0.005);
            assert_cause(&report, Limit::Path, Cause::Queue);
            assert_eq!(
                as_json(&report)["Context"]["PacketSizeLimit"],
                if sends_icmp { mtu } else { fallback },
                "{direction} {mtu}"
            );
            let circumstances = as_json(&report)["Context"]["Circumstances"].to_string();
            assert!(circumstances.contains("The path's MTU is too small"), "{circumstances}");
        }
    }
}

#[test]
fn a_stock_client_reads_the_link_too() {
    for (direction, mtu) in BOTH.into_iter().flat_map(|direction| [(direction, 1492), (direction, 1200)]) {
        for proposal in [search(direction), with(fixed(direction, 50.0), |params| params.duration_s = 5)] {
            let mut world = narrow(direction, 40, mtu, false);
            world.stock = Some(Side::Client);
            world.run(&[sized(proposal, mtu)]).unwrap();
            assert_near(max_mbps(&world.server_measurement().unwrap()), 40.0, 0.005);
        }
    }
}

#[test]
fn a_fixed_rate_of_which_nothing_passes_at_first_is_carried() {
    for direction in BOTH {
        let report = measure(narrow(direction, 40, 1200, false), search(direction), at_rate(20.0));
        assert_near(reported_mbps(&report), 20.0, 0.005);
        assert_cause(&report, Limit::NotReached, Cause::FixedRate);
    }
}

#[test]
fn an_mtu_that_falls_in_mid_test_is_followed() {
    for direction in BOTH {
        let mut world = world(direction, link(40));
        let test = world.start(CLIENT_ADDRESS, &[search(direction)]);
        world.run_for(4 * SECOND);
        world.path(direction).narrow = Some(Narrow { mtu: 1100, sends_icmp: false });
        world.finish();
        rates(&world.measurement(&test).unwrap())[6..]
            .iter()
            .for_each(|&rate| assert_near(rate, 40.0, 0.005));
    }
}

#[test]
fn against_a_stock_server_we_follow_it_upstream_and_name_it_downstream() {
    let run = |direction| {
        let mut world = narrow(direction, 40, 1492, false);
        world.stock = Some(Side::Server);
        measure(world, sized(search(direction), 1492), |_| {})
    };
    assert_near(reported_mbps(&run(UP)), 40.0, 0.005);
    assert_cause(&run(DOWN), Limit::Path, Cause::Mtu);
}

#[test]
fn neither_an_outage_nor_heavy_congestion_makes_packets_smaller() {
    for direction in BOTH {
        for path in [
            PathModel { outage: 2 * SECOND..2600 * MILLI, ..link(40) },
            link(2),
            PathModel { loss: 0.5, ..link(40) },
        ] {
            let measurement = world(direction, path).run(&[sized(search(direction), 1500)]).unwrap();
            assert_eq!(measurement.incidents().packet_limit, None);
        }
    }
}

#[test]
fn flows_that_crowd_each_other_out_of_a_policer_keep_their_packet_size() {
    for (direction, mbps) in BOTH.into_iter().flat_map(|direction| [9, 13, 18].map(|mbps| (direction, mbps)))
    {
        let policer = Some(Policer { rate: Rate::mbps(mbps), burst_bytes: 200_000 });
        let path = PathModel { policer, delay: 30 * MILLI, ..link(1000) };
        let report = measure(world(direction, path), search(direction), |order| order.flows = 6);
        assert!(as_json(&report)["Context"]["PacketSizeLimit"].is_null(), "{direction} at {mbps} Mbps");
    }
}
