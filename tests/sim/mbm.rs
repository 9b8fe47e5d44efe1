//! RFC 8337's example target: 2.5 Mbps over 50 ms, a window of 11 and a run length of 363.

use udpstx::internals::control::handshake::Failure;
use udpstx::internals::control::policy::Refusal;
use udpstx::internals::mbm::finding::Finding;
use udpstx::internals::mbm::plan::{Model, Target, Test};
use udpstx::internals::sim::{Aqm, Jitter, Policer};
use udpstx::internals::units::{MILLI, SECOND};
use udpstx::internals::wire::mbm::Evidence;

use crate::*;

fn target() -> Target {
    Target::new(Rate::from_mbps(2.5), 50 * MILLI)
}

/// A path of 40 ms whose queue holds `packets` beside the one being sent.
fn path(mbps: f64, packets: f64) -> PathModel {
    PathModel {
        queue: (packets * 12e6 / mbps) as u64,
        delay: 20 * MILLI,
        ..PathModel::new(Rate::from_mbps(mbps))
    }
}

fn proposal(direction: Direction, target: &Target, test: Test) -> Proposal {
    with(search(direction), |params| {
        (params.workload, params.duration_s) = (Workload::Mbm(target.spec(test).unwrap().words()), 60)
    })
}

fn evidence(mut world: World, proposal: Proposal) -> (Finding, Evidence) {
    let measurement = world.run(&[proposal]).unwrap();
    let evidence = *measurement.first().journal.evidence().unwrap();
    assert!(!measurement.first().has_failed() && world.gate.census().running == 0);
    (Finding::from_repr(evidence.finding).unwrap(), evidence)
}

#[track_caller]
fn assert_finding(test: Test, path: &PathModel, expected: Finding) {
    for direction in BOTH {
        let (finding, evidence) =
            evidence(world(direction, path.clone()), proposal(direction, &target(), test));
        assert_eq!(finding, expected, "{test} {direction}: {evidence:?}");
    }
}

#[test]
fn the_plan_gives_the_figures_of_section_9() {
    let target = target();
    assert_eq!((target.window(), target.run_length(Model::Reference), target.bursts()), (11, 363, 33));
    assert_eq!(
        (Target { share: 0.4, ..target }.bursts(), target.run_length(Model::QueuelessReno)),
        (82, 162)
    );
    let derated = Target { burst_derating: 0.5, run_length_derating: 0.5, ..target }
        .spec(Test::SustainedBursts)
        .unwrap();
    assert_eq!((derated.rhythm(), derated.run_length), ((6, 50 * MILLI * 6 / 11), 181));
}

#[test]
fn the_rate_tests_pass_on_just_enough_capacity_and_fail_on_less() {
    // 2.5 Mbps of data is 2.61 Mbps of IP packets.
    assert_finding(Test::Paced, &path(2.62, 2.0), Finding::Met);
    assert_finding(Test::Paced, &path(2.5, 2.0), Finding::RunLengthTooShort);
    assert_finding(Test::Windowed, &path(2.62, 4.0), Finding::Met);
    assert_finding(Test::Windowed, &path(2.5, 4.0), Finding::RateNotReached);
}

#[test]
fn a_deep_buffer_does_not_hide_a_lack_of_capacity() {
    assert_finding(Test::Paced, &path(2.4, 200.0), Finding::RunLengthTooShort);
}

#[test]
fn the_background_test_needs_no_capacity_but_finds_loss() {
    assert_finding(Test::Background, &PathModel { delay: MILLI, ..path(0.3, 2.0) }, Finding::Met);
    assert_finding(
        Test::Background,
        &PathModel { loss: 0.03, ..path(100.0, 100.0) },
        Finding::RunLengthTooShort,
    );
}

#[test]
fn bursts_need_a_queue_of_a_window_and_slowstart_one_of_half() {
    for test in [Test::SustainedBursts, Test::SenderBursts] {
        assert_finding(test, &path(2.7, 10.1), Finding::Met);
        assert_finding(test, &path(2.7, 9.1), Finding::RunLengthTooShort);
    }
    assert_finding(Test::Slowstart, &path(2.7, 6.1), Finding::Met);
    assert_finding(Test::Slowstart, &path(2.7, 5.1), Finding::RunLengthTooShort);
}

#[test]
fn a_standing_queue_must_be_neither_too_short_nor_too_long() {
    // A run length takes 16.5 steps of the window, and twice the RTT is 22.5 packets.
    assert_finding(Test::CongestionAvoidance, &path(2.7, 18.0), Finding::Met);
    assert_finding(Test::CongestionAvoidance, &path(2.7, 14.0), Finding::LossTooEarly);
    assert_finding(Test::Bufferbloat, &path(2.7, 21.0), Finding::Met);
    assert_finding(Test::Bufferbloat, &path(2.7, 25.0), Finding::QueueTooLong);
}

#[test]
fn a_token_bucket_policer_loses_too_much_at_once() {
    assert_finding(Test::NonExcessiveLoss, &path(2.7, 18.0), Finding::Met);
    let policer = Some(Policer { rate: Rate::from_mbps(2.7), burst_bytes: 300_000 });
    assert_finding(
        Test::NonExcessiveLoss,
        &PathModel { policer, ..path(100.0, 100.0) },
        Finding::LossTooHeavy,
    );
}

#[test]
fn a_half_duplex_link_that_holds_acknowledgements_back_is_found() {
    assert_finding(Test::Duplex, &path(2.7, 40.0), Finding::Met);
    for direction in BOTH {
        let mut world = world(direction, path(2.7, 40.0));
        world.share_the_medium();
        let (finding, evidence) = evidence(world, proposal(direction, &target(), Test::Duplex));
        assert_eq!(finding, Finding::AcksHeldBack, "{evidence:?}");
    }
}

#[test]
fn the_aqm_test_reports_when_the_first_loss_comes() {
    let figures = |path| {
        let (finding, evidence) = evidence(world(DOWN, path), proposal(DOWN, &target(), Test::SlowstartAqm));
        assert_eq!(finding, Finding::NoCriterion);
        evidence.figures
    };
    let tail_drop = figures(path(10.0, 400.0));
    let codel = figures(PathModel { aqm: Some(Aqm::default()), ..path(10.0, 400.0) });
    // At twice the bottleneck's rate, a queue fills after twice its size.
    assert_near(tail_drop.packets_before_mark.into(), 800.0, 0.02);
    assert_near(tail_drop.queue_at_mark as f64, 480e6, 0.02);
    assert!((100 * MILLI..125 * MILLI).contains(&codel.queue_at_mark), "{codel:?}");
}

#[test]
fn over_1000_seeds_the_error_rates_agree_with_alpha_and_beta() {
    let share_of = |wrong: Finding, loss: f64| {
        let run = |seed| {
            evidence(
                World::new(seed, policy(), DOWN, PathModel { loss, ..path(100.0, 100.0) }),
                proposal(DOWN, &target(), Test::Paced),
            )
        };
        (0..1000).filter(|&seed| run(seed).0 == wrong).count() as f64 / 1000.0
    };
    let alpha = share_of(Finding::RunLengthTooShort, 1.0 / 363.0);
    let beta = share_of(Finding::Met, 4.0 / 363.0);
    println!("alpha {alpha}, beta {beta}");
    // Wald's bounds are upper ones: a whole mark overshoots the rejection line. Three standard errors are 0.021.
    assert!((0.02..0.071).contains(&alpha) && (0.029..0.071).contains(&beta), "alpha {alpha}, beta {beta}");
}

#[test]
fn a_clean_path_is_passed_as_soon_as_the_line_is_crossed() {
    let (_, evidence) = evidence(world(DOWN, path(100.0, 100.0)), proposal(DOWN, &target(), Test::Paced));
    assert_eq!(u64::from(evidence.transfer.judged), target().spec(Test::Paced).unwrap().sprt.shortest_pass());
}

#[test]
fn reordering_is_tolerated_up_to_a_quarter_window() {
    let reordered = |reorder_delay| PathModel { reordering: 0.1, reorder_delay, ..path(100.0, 100.0) };
    assert_finding(Test::Paced, &reordered(12 * MILLI), Finding::Met);
    assert_finding(Test::Paced, &reordered(25 * MILLI), Finding::RunLengthTooShort);
}

#[test]
fn ce_marks_count_as_losses_and_bleaching_spoils_the_test() {
    let run = |bleaches_ecn| {
        let path = PathModel { aqm: Some(Aqm::default()), bleaches_ecn, ..path(2.5, 500.0) };
        evidence(
            World::new(1, Policy { ecn: true, ..policy() }, DOWN, path),
            with(proposal(DOWN, &target(), Test::Paced), |params| params.tos = 2),
        )
    };
    let (finding, evidence) = run(false);
    assert_eq!(
        (finding, evidence.transfer.lost, run(true).0),
        (Finding::RunLengthTooShort, 0, Finding::EcnUnavailable)
    );
}

#[test]
fn what_is_not_the_paths_fault_is_inconclusive() {
    let run = |change: fn(&mut World), duration_s| {
        let mut world = world(DOWN, path(100.0, 100.0));
        change(&mut world);
        evidence(
            world,
            with(proposal(DOWN, &target(), Test::SustainedBursts), |params| params.duration_s = duration_s),
        )
        .0
    };
    assert_eq!(run(|world| world.server_host().send_limit = Some(500), 60), Finding::PatternInaccurate);
    assert_eq!(run(|world| world.client_host().receive_limit = Some(500), 60), Finding::HostDrops);
    assert_eq!(run(|world| world.path(DOWN).delay = 40 * MILLI, 60), Finding::PathRttAboveTarget);
    let mut slow = world(DOWN, path(100.0, 100.0));
    slow.server_host().send_limit = Some(150);
    assert_eq!(evidence(slow, proposal(DOWN, &target(), Test::Windowed)).0, Finding::PatternInaccurate);
    // One packet in every 172 lies on the sequential test's slope, and never decides it.
    let undecided = (0..20).map(|seed| {
        let world = World::new(seed, policy(), DOWN, PathModel { loss: 1.0 / 172.0, ..path(100.0, 100.0) });
        evidence(world, with(proposal(DOWN, &target(), Test::Paced), |params| params.duration_s = 3)).0
    });
    assert!(undecided.filter(|&finding| finding == Finding::BudgetSpent).count() > 5);
}

#[test]
fn a_server_runs_them_only_for_operators_and_within_its_limits() {
    let refusal = |change: fn(&mut Policy), key| {
        let mut world = world(DOWN, path(100.0, 100.0));
        change(&mut world.gate.policy);
        assert_eq!(
            world.run(&[Proposal { key: Some(key), ..proposal(DOWN, &target(), Test::Background) }]).err(),
            Some(Failure::ActivationRefused { code: 2 })
        );
        assert_eq!(world.injected(DOWN).offered, 0);
        world.refusals[0]
    };
    assert_eq!(
        refusal(|policy| policy.limits.fixed_rates_for_all = true, subscriber()),
        Refusal::NotOperator
    );
    assert_eq!(refusal(|policy| policy.limits.max_rate = Rate(200_000), operator()), Refusal::Parameters);
    assert_eq!(
        refusal(|policy| policy.limits.max_fixed_rate = Rate(200_000), operator()),
        Refusal::Parameters
    );
    assert_eq!(refusal(|policy| policy.limits.max_duration_s = 10, operator()), Refusal::Parameters);

    let unextended = Proposal { offer_extensions: false, ..proposal(DOWN, &target(), Test::Paced) };
    assert_eq!(world(DOWN, link(100)).run(&[unextended]).err(), Some(Failure::NoExtensions));
}

#[test]
fn a_scan_keeps_to_the_servers_rate_limit_in_both_directions() {
    for direction in BOTH {
        let mut world = world(direction, path(1000.0, 1000.0));
        world.gate.policy.limits.max_rate = Rate::mbps(5);
        world.gate.policy.limits.max_duration_s = 10;
        world.run(&[proposal(direction, &target(), Test::SlowstartAqm)]).unwrap();
        assert_near(Rate::of(world.injected(direction).offered * 1500, 10 * SECOND).as_mbps(), 5.0, 0.02);
    }
}

#[test]
fn jitter_does_not_fail_a_window() {
    let target = Target::new(Rate::mbps(8), 30 * MILLI);
    for (direction, keeps_order) in
        BOTH.into_iter().flat_map(|direction| [(direction, true), (direction, false)])
    {
        let path = PathModel {
            jitter: Some(Jitter { spread: 4 * MILLI, keeps_order }),
            delay: MILLI / 10,
            ..link(100)
        };
        assert_eq!(
            evidence(world(direction, path), proposal(direction, &target, Test::Windowed)).0,
            Finding::Met
        );
    }
}

#[test]
fn a_random_loss_passes_no_scan() {
    for test in [Test::Bufferbloat, Test::Duplex, Test::NonExcessiveLoss] {
        for seed in 0..20 {
            let path = PathModel { loss: 0.01, queue: 200 * MILLI, delay: MILLI, ..path(2.7, 0.0) };
            let (finding, evidence) =
                evidence(World::new(seed, policy(), DOWN, path), proposal(DOWN, &target(), test));
            // The duplex test ends without a mark where none comes before a queue of two RTTs.
            assert!(finding != Finding::Met || evidence.transfer.lost == 0, "{test} {seed}: {evidence:?}");
        }
    }
}

#[test]
fn an_aqms_first_mark_still_passes_the_bufferbloat_test() {
    assert_finding(
        Test::Bufferbloat,
        &PathModel { aqm: Some(Aqm::default()), ..path(2.7, 400.0) },
        Finding::Met,
    );
}

#[test]
fn slowstart_fails_on_a_path_far_slower_than_the_target() {
    let target = Target::new(Rate::mbps(25), 50 * MILLI);
    for direction in BOTH {
        let (finding, _) =
            evidence(world(direction, link(10)), proposal(direction, &target, Test::Slowstart));
        assert_eq!(finding, Finding::RunLengthTooShort);
    }
}

#[test]
fn a_path_1_percent_short_does_not_pass_behind_a_deep_buffer() {
    let path = PathModel { queue: 2 * SECOND, ..path(0.99 * 2.5 * 1500.0 / 1436.0, 0.0) };
    assert_finding(Test::Paced, &path, Finding::QueueNotDraining);
}
