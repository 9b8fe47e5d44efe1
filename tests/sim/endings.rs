use std::net::Ipv4Addr;

use strum::VariantArray;
use udpstx::internals::capacity::search::{Orders, Steering};
use udpstx::internals::control::gate::Census;
use udpstx::internals::control::handshake::Failure;
use udpstx::internals::session::ending::Ending;
use udpstx::internals::session::params::Terms;
use udpstx::internals::session::rate_table::{MtuOptions, Row};
use udpstx::internals::session::shaper::rate_of;
use udpstx::internals::sim::{CLIENT_ADDRESS, TestId};
use udpstx::internals::units::{MILLI, SECOND};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::load::{Load, LoadBurst, LoadStyle};
use udpstx::internals::wire::sending_rate::SendingRate;

use crate::*;

/// The server's, then the client's.
fn endings(world: &World, test: &TestId) -> [Option<Ending>; 2] {
    [
        world.server_journal(test).unwrap().conclusion().map(|conclusion| conclusion.ending),
        world.measurement(test).unwrap().first().ending(),
    ]
}

fn started(direction: Direction, proposal: Proposal, run_for: u64) -> (World, TestId) {
    let mut world = world(direction, link(100));
    let test = world.start(CLIENT_ADDRESS, &[proposal]);
    world.run_for(run_for);
    (world, test)
}

#[test]
fn a_test_stops_gracefully_half_a_second_after_its_duration() {
    for direction in BOTH {
        let (mut world, test) = started(direction, fixed(direction, 10.0), 0);
        world.finish();
        assert_eq!(endings(&world, &test), [Some(Ending::Completed); 2]);
        assert!((4500 * MILLI..4550 * MILLI).contains(&world.elapsed()));
    }
}

#[test]
fn a_client_that_stops_early_stops_the_server_and_keeps_what_it_measured() {
    for direction in BOTH {
        let (mut world, test) = started(direction, fixed(direction, 10.0), 2500 * MILLI);
        world.measurement(&test).unwrap().first().journal.request_stop();
        world.run_for(100 * MILLI);
        assert_eq!(endings(&world, &test), [Some(Ending::StoppedByPeer), Some(Ending::StoppedHere)]);
        assert_eq!(rates(&world.measurement(&test).unwrap()), [10.0; 2]);
    }
}

#[test]
fn a_silent_peer_gets_nothing_after_1_s_and_is_forgotten_after_3() {
    for direction in BOTH {
        let (mut world, test) =
            started(direction, with(fixed(direction, 10.0), |params| params.duration_s = 20), 2 * SECOND);
        world.kill_client(&test);
        world.run_for(1010 * MILLI);
        let sent = world.injected(DOWN).offered;
        world.run_for(1900 * MILLI);
        assert_eq!((world.injected(DOWN).offered, world.gate.census().running), (sent, 1));
        world.run_for(200 * MILLI);
        assert_eq!((endings(&world, &test)[0], world.gate.census().running), (Some(Ending::PeerSilent), 0));
    }
}

#[test]
fn a_client_says_which_step_timed_out_after_3_s_and_no_load_was_sent() {
    for (outage_from, failure) in [(0, Failure::NoSetupResponse), (MILLI, Failure::NoActivationResponse)] {
        let mut world = world(DOWN, link(100));
        world.path(UP).outage = outage_from..u64::MAX;
        assert_eq!(world.run(&[search(DOWN)]).err(), Some(failure));
        assert_eq!((world.elapsed(), world.injected(DOWN).offered), (3 * SECOND, 0));
    }
}

#[test]
fn the_other_flows_outlive_a_server_that_dies() {
    let mut world = world(DOWN, link(100));
    let test = world.start(CLIENT_ADDRESS, &[search(DOWN), search(DOWN)]);
    world.run_for(2500 * MILLI);
    world.kill_server_flow(&test, 0);
    world.finish();
    let measurement = world.measurement(&test).unwrap();
    let last = whole(&measurement).last;
    assert_eq!((measurement.surviving_flows(), last.flows, last.number), (1, 1, 10));
    assert_near(last.rate.as_mbps(), 100.0, 0.02);
}

#[test]
fn junk_on_the_test_port_disturbs_nothing() {
    let mut random = fastrand::Rng::with_seed(1);
    for direction in BOTH {
        let (mut world, test) = started(direction, fixed(direction, 10.0), 100 * MILLI);
        *world.path(UP) = link(100_000);
        for _ in 0..2000 {
            let junk: Vec<u8> = (0..random.usize(1..=204)).map(|_| random.u8(..)).collect();
            world.inject_upstream(&test, &junk);
            world.run_for(MILLI);
        }
        world.finish();
        rates(&world.measurement(&test).unwrap())
            .into_iter()
            .for_each(|rate| assert_near(rate, 10.0, 0.0011));
    }
}

#[test]
fn a_client_far_above_its_rate_is_stopped_within_a_second() {
    // With new sequence numbers, and with the same five over and over.
    for stride in [5, 0] {
        let (mut world, test) =
            started(UP, with(search(UP), |params| params.workload = Workload::FixedRow(Row(5))), 100 * MILLI);
        for millisecond in 0..900 {
            let first = Load { sequence: 1000 + stride * millisecond, payload_len: 1222, ..Load::default() };
            world.inject_load(&test, &LoadBurst::new(&first, 5, LoadStyle::default()));
            world.run_for(MILLI);
        }
        assert_eq!(endings(&world, &test), [Some(Ending::Overrun), Some(Ending::StoppedByPeer)]);
    }
}

#[test]
fn an_honest_client_is_not_stopped_when_a_deep_buffer_empties_at_once() {
    let path = PathModel { queue: 900 * MILLI, change: Some((4 * SECOND, Rate::mbps(10_000))), ..link(100) };
    let proposal = with(search(UP), |params| params.workload = Workload::Search { start: Some(Row(400)) });
    assert_eq!(world(UP, path).run(&[proposal]).unwrap().first().ending(), Some(Ending::Completed));
}

#[test]
fn a_client_bounds_what_a_server_can_make_it_send() {
    let measurement =
        world(UP, link(1000)).run(&[Proposal { max_rate: Rate::mbps(42), ..search(UP) }]).unwrap();
    assert!(
        measurement.sender_rates().iter().all(|&rate| rate <= Rate::mbps(43))
            && whole(&measurement).last.at_ceiling
    );

    let terms =
        Terms { ceiling: Rate::mbps(100), ..Terms::unsigned(search(UP).params, MtuOptions::default()) };
    for (interval1, payload1, burst1) in
        [(1, 1222, 1), (100, 65_000, 1), (u32::MAX, 1222, 1_000_000), (100, u32::MAX, u32::MAX)]
    {
        let order = SendingRate { interval1, payload1, burst1, ..SendingRate::default() };
        let obeyed = Steering::Client(Orders::new(&order, &terms)).sending_rate(&terms);
        assert!(rate_of(&obeyed) <= terms.ceiling && terms.shaper.permits(&obeyed), "{obeyed:?}");
    }
}

#[test]
fn after_10_000_tests_cut_off_at_random_steps_the_server_holds_nothing() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut policy = Policy { dialects: Dialect::VARIANTS.into(), ..policy() };
    policy.limits.downstream = Some(Rate::mbps(30));
    policy.limits.upstream = Some(Rate::mbps(30));
    policy.limits.unstated = Some(Rate::mbps(1));
    let mut world = World::new(1, policy, DOWN, link(1000));
    let mut running = Vec::new();
    let mut outcomes = std::collections::BTreeSet::new();
    let mut all = Vec::new();
    for _ in 0..10_000 {
        let direction = BOTH[random.usize(..2)];
        let mut proposal = with(search(direction), |params| {
            (params.workload, params.duration_s) = (Workload::FixedRow(Row(0)), 1)
        });
        proposal.dialect = *random.choice(&Dialect::VARIANTS[2..]).unwrap();
        proposal.bandwidth = random.u16(0..4);
        let test = world
            .start(Ipv4Addr::new(192, 0, 2, random.u8(..64)).into(), &vec![proposal; random.usize(1..3)]);
        // Half are cut within the handshake's 20 ms, and the others at any time up to just after the stop.
        running.push((
            world.elapsed() + random.u64(..if random.clone().bool() { 25 * MILLI } else { 1600 * MILLI }),
            test.clone(),
        ));
        all.push(test);
        for _ in 0..20 {
            world.run_for(5 * MILLI);
            let now = world.elapsed();
            for (_, test) in running.extract_if(.., |(cut_at, _)| *cut_at <= now) {
                match world.measurement(&test).ok().filter(|_| random.bool()) {
                    Some(measurement) => measurement.first().journal.request_stop(),
                    None => world.kill_client(&test),
                }
            }
        }
    }
    assert_ne!(world.gate.census(), Census::default());
    world.finish();
    world.run_for(301 * SECOND);
    assert_eq!(world.gate.census(), Census::default());
    outcomes.extend(all.iter().map(|test| {
        world.server_journal(test).map(|journal| <&str>::from(journal.conclusion().unwrap().ending))
    }));
    assert_eq!(
        Vec::from_iter(outcomes),
        [None, Some("completed"), Some("peer_silent"), Some("stopped_by_peer")]
    );
    assert!(!world.refusals.is_empty());
}
