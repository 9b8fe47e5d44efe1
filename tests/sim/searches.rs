use strum::VariantArray;
use udpstx::internals::capacity::search::{Feedback, RateControl};
use udpstx::internals::result::analysis::has_settled;
use udpstx::internals::session::params::Algorithm;
use udpstx::internals::session::params::Terms;
use udpstx::internals::session::rate_table::{MtuOptions, Row};
use udpstx::internals::sim::comparison::{Kind, Scenario};
use udpstx::internals::sim::{CLIENT_ADDRESS, Jitter};
use udpstx::internals::units::{MILLI, Moment, SECOND};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::status::Status;

use crate::*;

/// The Mbps after each report: `.` is clear, `-` has a delay between the thresholds, `L` has loss,
/// `D` a delay above both, and `R` reordering.
fn steps(change: impl FnOnce(&mut TestParams), reports: &str) -> Vec<u64> {
    let terms = Terms::unsigned(with(search(DOWN), change).params, MtuOptions::default());
    let mut control = RateControl::new(Moment(0), &terms);
    Vec::from_iter(reports.chars().map(|report| {
        let mut status = Status { rtt_variation: Some(29), ..Status::default() };
        status.errors.lost = 10;
        match report {
            '-' => status.rtt_variation = Some(30),
            'D' => status.rtt_variation = Some(91),
            'L' => status.errors.lost = 11,
            'R' => status.errors.reordered = 1,
            _ => {}
        }
        control.on_feedback(Moment(0), &Feedback::new(&status, &terms));
        control.rate().0 / 1_000_000
    }))
}

fn starting_at(row: u16) -> Workload {
    Workload::Search { start: Some(Row(row)) }
}

/// RFC 9097 appendix A.
#[test]
fn algorithm_b_follows_the_rfc() {
    assert_eq!(
        steps(|_| {}, "....-LD.LLL..LR"),
        [10, 20, 30, 40, 40, 39, 38, 48, 47, 46, 16, 17, 18, 17, 18]
    );
    assert_eq!(
        steps(|params| params.workload = starting_at(985), "....LLL"),
        [995, 1000, 1100, 1200, 1100, 1000, 999]
    );
    assert_eq!(steps(|params| params.ignore_reordering = false, ".R"), [10, 9]);
}

#[test]
fn algorithm_c_doubles_and_tries_again_after_ever_longer_waits() {
    assert_eq!(steps(|params| params.algorithm = Algorithm::C, "......"), [1, 2, 2, 4, 4, 8]);
    let from = |row| {
        move |params: &mut TestParams| (params.algorithm, params.workload) = (Algorithm::C, starting_at(row))
    };
    assert_eq!(steps(from(501), ".."), [1000, 1100]);
    assert_eq!(
        steps(from(100), "LLL.....LLL........."),
        [99, 98, 68, 69, 70, 71, 71, 142, 141, 140, 110, 111, 112, 113, 114, 115, 116, 117, 118, 118]
    );
}

#[test]
fn one_way_delay_can_be_the_signal() {
    for direction in BOTH {
        let run = |one_way_delay| {
            let mut world = world(direction, link(1000));
            let test = world.start(
                CLIENT_ADDRESS,
                &[with(search(direction), |params| {
                    (params.one_way_delay, params.duration_s) = (one_way_delay, 3)
                })],
            );
            world.run_for(SECOND / 2);
            world.path(if direction == DOWN { UP } else { DOWN }).delay += 50 * MILLI;
            world.finish();
            max_mbps(&world.measurement(&test).unwrap())
        };
        assert!(run(false) < 120.0 && run(true) > 450.0, "only the round trip sees the return path's delay");
    }
}

#[test]
fn a_two_phase_test_holds_its_start_or_row_0() {
    for direction in BOTH {
        let run = |workload| {
            rates(
                &world(direction, link(100))
                    .run(&[with(fixed(direction, 1.0), |params| {
                        (params.workload, params.held_sub_intervals) = (workload, 2)
                    })])
                    .unwrap(),
            )
        };
        let searched = run(starting_at(20));
        let fixed = run(Workload::FixedRow(Row(20)));
        assert_eq!(searched[..2], [20.0; 2]);
        assert_near(searched[3], 100.0, 0.03);
        assert!(fixed[1] < 0.2 && fixed[3] == 20.0, "{fixed:?}");
    }
}

/// RFC 9097 section 8.1: after 190 ms, then every 50 ms, and nothing at all after 1 s.
#[test]
fn lost_status_pdus_slow_every_sender_down_and_then_stop_it() {
    for (direction, fast_search) in [(DOWN, false), (UP, false), (DOWN, true), (UP, true)] {
        let mut world = World::new(1, Policy { fast_search, ..policy() }, direction, link(400));
        world.path(if direction == DOWN { UP } else { DOWN }).outage = 1500 * MILLI..u64::MAX;
        let test = world.start(CLIENT_ADDRESS, &[search(direction)]);
        world.finish();
        let journal = if direction == DOWN {
            world.server_journal(&test).unwrap()
        } else {
            world.measurement(&test).unwrap().first().journal.clone()
        };
        let sent: Vec<f64> = journal.sender_rates().iter().map(|rate| rate.as_mbps()).collect();
        assert_near(sent[31], sent[30], 0.001);
        assert!(
            sent[33..48].is_sorted_by(|earlier, later| *earlier >= *later - 0.1)
                && sent[37] < sent[31] - 30.0,
            "{sent:?}"
        );
        assert!(sent[51..].iter().all(|&mbps| mbps == 0.0));
    }
}

#[test]
fn the_fast_search_keeps_its_promises() {
    for (&kind, direction) in Kind::VARIANTS.iter().flat_map(|kind| BOTH.map(|direction| (kind, direction))) {
        for (mbps, rtt, queue) in [(2, 30, 50), (20, 200, 20), (50, 10, 5), (100, 30, 500), (1000, 30, 20)] {
            let scenario = Scenario {
                kind,
                direction,
                capacity: Rate::mbps(mbps),
                rtt: rtt * MILLI,
                queue: queue * MILLI,
                duration_s: 10,
            };
            let [fast, b] =
                [Algorithm::Fast, Algorithm::B].map(|algorithm| scenario.run(algorithm, 1).unwrap());
            assert_eq!(scenario.broken_promises(&fast, &b), [""; 0], "{scenario:?}: {fast:?} against {b:?}");
        }
    }
}

#[test]
fn the_fast_search_serves_every_dialect_and_is_named_only_to_our_own_client() {
    for (&dialect, direction) in
        Dialect::VARIANTS.iter().flat_map(|dialect| BOTH.map(|direction| (dialect, direction)))
    {
        let policy = Policy { fast_search: true, dialects: Dialect::VARIANTS.into(), ..policy() };
        let proposal = Proposal { dialect, ..with(search(direction), |params| params.duration_s = 3) };
        let measurement = World::new(1, policy, direction, link(900)).run(&[proposal]).unwrap();
        assert_near(max_mbps(&measurement), 900.0, 0.005);
        assert_eq!(
            measurement.params().algorithm,
            if dialect == Dialect::Rfc9946 { Algorithm::Fast } else { Algorithm::B }
        );
    }
}

#[test]
fn the_fast_search_stays_full_when_the_base_delay_creeps_up() {
    let mut world = World::new(1, Policy { fast_search: true, ..policy() }, DOWN, link(100));
    let test = world.start(CLIENT_ADDRESS, &[with(search(DOWN), |params| params.duration_s = 30)]);
    for _ in 0..300 {
        world.run_for(100 * MILLI);
        world.path(DOWN).delay += MILLI / 10;
    }
    world.finish();
    rates(&world.measurement(&test).unwrap())[2..].iter().for_each(|&rate| assert_near(rate, 100.0, 0.02));
}

/// Each packet then waits for the slowest before it, so the least delay rises with the rate, as a queue's would.
#[test]
fn the_fast_search_fills_a_line_whose_jitter_keeps_packets_in_order() {
    for (seed, direction) in (0..30).zip(BOTH.into_iter().cycle()) {
        for spread_ms in [8, 12, 20, 28] {
            let jitter = Some(Jitter { spread: spread_ms * MILLI, keeps_order: true });
            let path = PathModel { jitter, queue: 100 * MILLI, ..link(20) };
            let measurement = World::new(seed, Policy { fast_search: true, ..policy() }, direction, path)
                .run(&[with(search(direction), |params| params.duration_s = 4)]);
            assert_near(max_mbps(&measurement.unwrap()), 20.0, 0.02);
        }
    }
}

#[test]
fn the_fast_search_does_not_jump_to_a_rate_that_a_report_merely_claims() {
    let terms = Terms::unsigned(
        with(search(DOWN), |params| params.algorithm = Algorithm::Fast).params,
        MtuOptions::default(),
    );
    let mut control = RateControl::new(Moment(0), &terms);
    let mut claim =
        Status { trial_us: 50_000, trial_datagrams: 500_000, trial_bytes: 611_000_000, ..Status::default() };
    claim.errors.lost = 50_000;
    control.on_feedback(Moment(0), &Feedback::new(&claim, &terms));
    assert!(control.rate() < Rate::mbps(3));
}

#[test]
fn a_result_is_stable_only_once_the_path_is_full() {
    let settles_at = |fast_search| {
        let measurement =
            World::new(1, Policy { fast_search, ..policy() }, DOWN, link(900)).run(&[search(DOWN)]).unwrap();
        (1..=10).find(|&count| has_settled(&measurement, 0..count)).unwrap_or(11)
    };
    assert!(settles_at(true) <= 5 && settles_at(false) >= 8);
}
