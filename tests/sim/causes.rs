//! Verdicts on paths that are easy to misjudge.

use udpstx::internals::session::params::Algorithm;
use udpstx::internals::sim::{CrossTraffic, Jitter, Policer};
use udpstx::internals::units::{MILLI, SECOND};
use udpstx::internals::wire::envelope::Side;

use crate::*;

fn jittery(mbps: u64, spread_ms: u64, keeps_order: bool) -> PathModel {
    PathModel { jitter: Some(Jitter { spread: spread_ms * MILLI, keeps_order }), ..link(mbps) }
}

fn capped(direction: Direction, path: PathModel) -> World {
    let mut world = world(direction, path);
    world.gate.policy.limits.max_rate = Rate::mbps(8);
    world
}

fn lasting(direction: Direction, duration_s: u16) -> Proposal {
    with(search(direction), |params| params.duration_s = duration_s)
}

fn each_way_and_order() -> impl Iterator<Item = (Direction, bool)> {
    BOTH.into_iter().flat_map(|direction| [(direction, true), (direction, false)])
}

#[test]
fn jitter_is_no_queue() {
    for (direction, keeps_order) in each_way_and_order() {
        let slowed = PathModel { bad_spell: (50 * MILLI..600 * MILLI, 0.5), ..jittery(100, 8, keeps_order) };
        assert_cause(
            &measure(world(direction, slowed), lasting(direction, 4), |_| {}),
            Limit::NotReached,
            Cause::Ramp,
        );
        for offer_extensions in [true, false] {
            let proposal = Proposal { offer_extensions, ..search(direction) };
            assert_cause(
                &measure(capped(direction, jittery(20, 8, keeps_order)), proposal, |_| {}),
                Limit::Policy,
                Cause::RateLimit,
            );
        }
        assert_cause(
            &measure(world(direction, jittery(100, 8, keeps_order)), search(direction), at_rate(50.0)),
            Limit::NotReached,
            Cause::FixedRate,
        );
    }
}

#[test]
fn jitter_does_not_hold_the_fast_search_back() {
    for (direction, keeps_order) in each_way_and_order() {
        let world =
            World::new(1, Policy { fast_search: true, ..policy() }, direction, jittery(100, 8, keeps_order));
        let report = measure(world, lasting(direction, 4), |_| {});
        assert_eq!(report.main().unwrap().measurement.params().algorithm, Algorithm::Fast);
        assert_near(reported_mbps(&report), 100.0, 0.01);
    }
}

#[test]
fn jitter_beyond_the_searchs_threshold_is_named() {
    let path = PathModel { batching: 45 * MILLI, ..link(2000) };
    let proposal = with(lasting(DOWN, 4), |params| params.low_thresh_ms = 10);
    assert_cause(&measure(world(DOWN, path), proposal, |_| {}), Limit::NotReached, Cause::Jitter);
}

#[test]
fn a_limit_behind_batching_is_no_ramp_with_short_sub_intervals() {
    for (direction, batching_ms) in
        BOTH.into_iter().flat_map(|direction| [3, 6, 7, 9].map(|ms| (direction, ms)))
    {
        let path = PathModel { batching: batching_ms * MILLI, ..link(20) };
        let proposal = with(lasting(direction, 4), |params| params.sub_interval_ms = 100);
        assert_cause(&measure(capped(direction, path), proposal, |_| {}), Limit::Policy, Cause::RateLimit);
    }
}

#[test]
fn one_early_loss_is_no_policer() {
    for direction in BOTH {
        let path = PathModel { bad_spell: (300 * MILLI..302 * MILLI, 1.0), ..link(20) };
        let report = measure(
            capped(direction, path),
            Proposal { offer_extensions: false, ..search(direction) },
            |_| {},
        );
        assert!(report.main().unwrap().analysis.intervals[0].tally.lost > 0);
        assert_cause(&report, Limit::Policy, Cause::RateLimit);
    }
}

#[test]
fn ce_marks_without_a_queue_are_named() {
    for direction in BOTH {
        let path =
            PathModel { marker: Some(Policer { rate: Rate::mbps(10), burst_bytes: 10_000 }), ..link(20) };
        let proposal = with(search(direction), |params| (params.tos, params.ce_thresh) = (2, 1));
        let report =
            measure(World::new(1, Policy { ecn: true, ..policy() }, direction, path), proposal, |_| {});
        assert_cause(&report, Limit::Path, Cause::CeMarks);
    }
}

#[test]
fn a_fixed_rate_that_the_path_does_not_carry_is_limited_by_it() {
    for direction in BOTH {
        assert_cause(
            &measure(world(direction, link(20)), search(direction), at_rate(20.18)),
            Limit::Path,
            Cause::Queue,
        );
        let falling = PathModel { change: Some((5 * SECOND, Rate::mbps(8))), ..link(20) };
        let report = measure(world(direction, falling), search(direction), at_rate(15.0));
        assert_cause(&report, Limit::Path, Cause::Queue);
        assert_near(report.verdict().unwrap().sustained.unwrap().as_mbps(), 8.0, 0.01);
    }
}

#[test]
fn a_busy_way_back_is_named_and_its_advice_works() {
    for direction in BOTH {
        let run = |one_way_delay| {
            let mut world = world(direction, link(100));
            world.path(back(direction)).cross_traffic =
                Some(CrossTraffic { from: 150 * MILLI, buffer: 300 * MILLI });
            measure(world, with(search(direction), |params| params.one_way_delay = one_way_delay), |_| {})
        };
        let held = run(false);
        assert_cause(&held, Limit::NotReached, Cause::ReturnPath);
        assert!(reported_mbps(&held) < 50.0 && held.verdict().unwrap().advice.contains("--one-way-delay"));
        assert_near(reported_mbps(&run(true)), 100.0, 0.005);
    }
}

#[test]
fn a_single_sub_interval_is_said_to_hold_the_ramp() {
    for direction in BOTH {
        let report = measure(world(direction, link(80)), lasting(direction, 1), |_| {});
        assert_cause(&report, Limit::NotReached, Cause::Ramp);
        assert!(as_words(&report).contains("holds the ramp"), "{}", as_words(&report));
    }
}

#[test]
fn the_dscp_that_arrived_is_stated_where_it_is_known() {
    let words = |direction, clears_dscp, peer| {
        let mut world = world(direction, PathModel { clears_dscp, ..link(20) });
        world.stock = peer;
        as_words(&measure(world, with(search(direction), |params| params.tos = 46 << 2), at_rate(2.0)))
    };
    for direction in BOTH {
        assert!(words(direction, true, None).contains("DSCP 46 sent and 0 arrived"));
        assert!(words(direction, false, None).contains("zeroes, DSCP 46 Data path"));
    }
    assert!(words(UP, true, Some(Side::Server)).contains("DSCP 46 sent Data path"));
}

#[test]
fn a_long_test_is_judged_like_a_short_one_while_the_clocks_drift() {
    let drifting = |path| PathModel { drift: 1e-4, delay: 25 * MILLI, ..path };
    let long = || with(search(DOWN), |params| params.duration_s = 200);
    let judged = |mut world: World| {
        world.gate.policy.limits.max_duration_s = 200;
        measure(world, long(), |_| {})
    };
    assert_cause(&judged(world(DOWN, drifting(link(5)))), Limit::Path, Cause::Queue);
    assert_cause(&judged(capped(DOWN, drifting(link(20)))), Limit::Policy, Cause::RateLimit);
}
