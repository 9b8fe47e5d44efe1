use udpstx::internals::result::analysis::{Criteria, Split};
use udpstx::internals::result::verdict::{Limit, Verdict};
use udpstx::internals::result::verify::Qualification;
use udpstx::internals::session::rate_table::Row;
use udpstx::internals::sim::{Policer, Stalls};
use udpstx::internals::units::{MILLI, SECOND};
use udpstx::internals::wire::envelope::Side;

use crate::*;

fn judged(mut world: World, proposal: Proposal) -> (Analysis, Verdict) {
    let measurement = world.run(&[proposal]).unwrap();
    let analysis = Analysis::new(&measurement, &Method { split: Split::Detect, ..Method::default() });
    let verdict = Verdict::new(&measurement, &analysis, Side::Client, false).unwrap();
    (analysis, verdict)
}

#[track_caller]
fn assert_verdict(
    (analysis, verdict): &(Analysis, Verdict),
    mbps: f64,
    tolerance: f64,
    limit: Limit,
    words: &str,
) {
    assert_near(analysis.max_rate().unwrap().as_mbps(), mbps, tolerance);
    assert!(verdict.limit == limit && verdict.explanation.contains(words), "{verdict:?}");
}

#[test]
fn a_plain_link_is_the_limit_and_has_one_mode() {
    for (direction, mbps) in
        BOTH.into_iter().flat_map(|direction| [5, 100, 900].map(|mbps| (direction, mbps)))
    {
        let result = judged(world(direction, link(mbps)), search(direction));
        assert_verdict(&result, mbps as f64, 0.005, Limit::Path, "The path was full");
        assert_eq!(result.0.modes.len(), 1);
    }
}

#[test]
fn a_turbo_then_steady_link_has_a_maximum_for_each_mode() {
    for direction in BOTH {
        let path = PathModel { change: Some((4500 * MILLI, Rate::mbps(50))), ..link(100) };
        let result = judged(world(direction, path.clone()), search(direction));
        assert_verdict(&result, 100.0, 0.005, Limit::Path, "at first");
        assert_near(result.0.modes[1].max.rate.as_mbps(), 50.0, 0.005);
        assert_eq!(result.0.modes[1].first.number, 6);

        let measurement = world(direction, path).run(&[search(direction)]).unwrap();
        let given = Analysis::new(&measurement, &Method { split: Split::After(4), ..Method::default() });
        assert_eq!((given.modes[0].count, given.modes[1].count), (4, 6));
        assert_near(given.modes[1].max.rate.as_mbps(), 75.0, 0.03);
    }
}

#[test]
fn a_policer_loses_without_a_queue() {
    for direction in BOTH {
        let path =
            PathModel { policer: Some(Policer { rate: Rate::mbps(100), burst_bytes: 30_000 }), ..link(1000) };
        assert_verdict(
            &judged(world(direction, path), search(direction)),
            100.0,
            0.005,
            Limit::Path,
            "a policer",
        );
    }
}

#[test]
fn a_deep_buffer_is_named() {
    for direction in BOTH {
        let path = PathModel { queue: SECOND, ..link(20) };
        assert_verdict(
            &judged(world(direction, path), search(direction)),
            20.0,
            0.005,
            Limit::Path,
            "deep buffer",
        );
    }
}

#[test]
fn random_loss_stops_the_search_short_and_is_the_paths_doing() {
    for direction in BOTH {
        let (analysis, verdict) =
            judged(world(direction, PathModel { loss: 0.02, ..link(1000) }), search(direction));
        assert_near(analysis.whole.as_ref().unwrap().total.loss_ratio(), 0.02, 0.1);
        // Ten losses in 50 ms is 2% of 100 Mbps.
        assert_verdict(&(analysis, verdict), 110.0, 0.2, Limit::Path, "random loss");
    }
}

#[test]
fn a_slow_host_is_never_taken_for_a_slow_path() {
    for (direction, receives, words) in [
        (DOWN, true, "This host dropped"),
        (UP, true, "The server dropped"),
        (DOWN, false, "The server could not send"),
        (UP, false, "This host could not send"),
    ] {
        let mut world = world(direction, link(1000));
        let host = if (direction == DOWN) == receives { world.client_host() } else { world.server_host() };
        *(if receives { &mut host.receive_limit } else { &mut host.send_limit }) = Some(20_000);
        let result = judged(world, search(direction));
        assert_verdict(&result, 190.0, 0.06, Limit::Host, words);
        assert_eq!(result.0.whole.unwrap().total.lost, 0);
    }
}

#[test]
fn the_bursts_of_a_starved_sender_are_not_taken_for_a_full_path() {
    for (direction, queue_ms, running_ms) in BOTH
        .into_iter()
        .flat_map(|direction| [(direction, 5, 1), (direction, 5, 5), (direction, 10, 3), (direction, 40, 5)])
    {
        let mut world = world(direction, PathModel { queue: queue_ms * MILLI, ..link(200) });
        let sender = if direction == DOWN { world.server_host() } else { world.client_host() };
        sender.stalls = Some(Stalls { length: (50 - running_ms) * MILLI, period: 50 * MILLI });
        let (analysis, verdict) = judged(
            world,
            with(search(direction), |params| params.workload = Workload::Search { start: Some(Row(900)) }),
        );
        assert!(
            analysis.max_rate().unwrap() < Rate::mbps(190) && verdict.limit == Limit::Host,
            "{:?} {verdict:?}",
            analysis.max_rate()
        );
    }
}

#[test]
fn a_link_too_fast_for_the_tests_length_is_not_reached() {
    for direction in BOTH {
        let result =
            judged(world(direction, link(10_000)), with(search(direction), |params| params.duration_s = 4));
        assert_verdict(&result, 690.0, 0.02, Limit::NotReached, "still climbing");
        assert_verdict(
            &judged(world(direction, link(100)), fixed(direction, 50.0)),
            50.0,
            0.001,
            Limit::NotReached,
            "whole fixed rate",
        );
    }
}

#[test]
fn a_servers_limit_is_policy_whether_or_not_it_can_say_so() {
    for (direction, offer_extensions) in
        BOTH.into_iter().flat_map(|direction| [(direction, true), (direction, false)])
    {
        let mut policy = policy();
        policy.limits.max_rate = Rate::mbps(75);
        let result = judged(
            World::new(1, policy, direction, link(1000)),
            Proposal { offer_extensions, ..search(direction) },
        );
        assert_verdict(
            &result,
            75.0,
            0.005,
            Limit::Policy,
            if offer_extensions { "stood at a limit" } else { "levelled off" },
        );
    }
}

#[test]
fn the_criteria_and_the_preamble_leave_sub_intervals_out() {
    let path = PathModel { change: Some((2 * SECOND, Rate::mbps(40))), ..link(100) };
    let measurement = world(DOWN, path).run(&[fixed(DOWN, 50.0)]).unwrap();
    let analyse = |method| Analysis::new(&measurement, &method).whole.unwrap();
    assert_eq!(analyse(Method::default()).qualified_max.unwrap().number, 1);

    let after_preamble = analyse(Method { preamble: 2, ..Method::default() });
    assert_eq!((after_preamble.count, after_preamble.qualified_max), (2, None));
    assert_near(after_preamble.max.rate.as_mbps(), 40.0, 0.001);
    let lenient = Criteria { max_loss: 0.25, ..Criteria::default() };
    assert!(analyse(Method { preamble: 2, criteria: lenient, ..Method::default() }).qualified_max.is_some());
    let criteria = Criteria { max_delay: Some(10 * MILLI), ..lenient };
    assert_eq!(analyse(Method { preamble: 2, criteria, ..Method::default() }).qualified_max, None);
}

#[test]
fn verification_judges_loss_and_the_trend_of_the_minimum_delay() {
    for direction in BOTH {
        let verify = |queue, mbps| {
            let measurement =
                world(direction, PathModel { queue, ..link(200) }).run(&[fixed(direction, mbps)]).unwrap();
            Qualification::of(&Analysis::new(&measurement, &Method::default()), Rate::from_mbps(mbps))
        };
        assert_eq!(verify(SECOND, 199.0), Qualification::Passed);
        assert!(matches!(verify(SECOND, 201.0), Qualification::DelayGrew(_)));
        assert!(matches!(verify(MILLI, 201.0), Qualification::Loss(_)));
    }
}
