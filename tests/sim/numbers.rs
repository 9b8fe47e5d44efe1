//! Figures on untidy paths, with several servers, and with other programs at the far end.

use udpstx::internals::report::text;
use udpstx::internals::result::analysis::{Criteria, Split, has_settled};
use udpstx::internals::result::verify::Qualification;
use udpstx::internals::session::tally::Tally;
use udpstx::internals::sim::{CLIENT_ADDRESS, Policer, Server};
use udpstx::internals::units::{MICRO, MILLI, SECOND};
use udpstx::internals::wire::envelope::Side;

use crate::*;

const DOWN_SERVER: Server = Server { distance: 0, is_down: true };

fn at(round_trip_ms: u64) -> Server {
    Server { distance: (round_trip_ms - 4) * MILLI / 2, is_down: false }
}

fn among(servers: &[Server], direction: Direction, mbps: u64) -> World {
    let mut world = world(direction, PathModel { delay: 2 * MILLI, ..link(mbps) });
    world.set_servers(servers);
    world
}

fn stock(side: Side, mut world: World) -> World {
    world.stock = Some(side);
    world
}

#[test]
fn servers_at_any_distance_add_up_to_the_link() {
    // The farthest answers after the others have begun.
    for (direction, far) in BOTH.into_iter().flat_map(|direction| [200, 600, 900].map(|far| (direction, far)))
    {
        for peer in [None, Some(Side::Server)] {
            let mut world = among(&[at(5), at(far)], direction, 20);
            world.stock = peer;
            let report = measure(world, search(direction), |_| {});
            assert_near(reported_mbps(&report), 20.0, 0.01);
            assert_eq!(report.main().unwrap().measurement.flows().len(), 2, "{direction} {far} {peer:?}");
        }
    }
}

#[test]
fn two_hundred_flows_beside_a_dead_server_add_up_to_the_link() {
    for direction in BOTH {
        let proposal = with(search(direction), |params| params.duration_s = 4);
        let report =
            measure(among(&[at(5), DOWN_SERVER], direction, 100), proposal, |order| order.flows = 200);
        assert_near(reported_mbps(&report), 100.0, 0.01);
        assert_eq!(report.main().unwrap().measurement.flows().len(), 100);
    }
}

#[test]
fn round_trips_of_several_servers_each_stand_on_their_own_floor() {
    for direction in BOTH {
        let report = measure(among(&[at(5), at(80)], direction, 20), search(direction), at_rate(4.0));
        let phase = &as_json(&report)["Phases"][0];
        assert_near(phase["RTTMin"].as_f64().unwrap(), 0.0052, 0.06);
        assert_near(phase["RTTMax"].as_f64().unwrap(), 0.0802, 0.01);
    }
}

fn last_verification(report: &Report) -> (f64, Qualification) {
    let last = report.phases.last().unwrap();
    (last.measurement.fixed_rate().unwrap().as_mbps(), last.qualification.unwrap())
}

#[test]
fn verification_qualifies_only_near_the_maximum() {
    let verify = |order: &mut Order| order.verify = true;
    let (rate, outcome) =
        last_verification(&measure(among(&[at(5), DOWN_SERVER], DOWN, 20), search(DOWN), verify));
    assert_near(rate, 19.9, 0.002);
    assert_eq!(outcome, Qualification::Passed);

    let mut limited = world(DOWN, link(20));
    limited.gate.policy.limits.max_fixed_rate = Rate::mbps(2);
    let report = measure(limited, search(DOWN), verify);
    assert!(matches!(last_verification(&report), (2.0, Qualification::TooFarBelow(_))));
    assert_eq!(as_json(&report)["Phases"][1]["Qualified"], false);
}

#[test]
fn a_policers_bucket_is_the_maximum_and_its_rate_the_sustained_one() {
    for direction in BOTH {
        let policer = Some(Policer { rate: Rate::from_mbps(20.48), burst_bytes: 2_560_000 });
        let report =
            measure(world(direction, PathModel { policer, ..link(1000) }), search(direction), |order| {
                order.verify = true
            });
        assert!(reported_mbps(&report) > 35.0);
        assert_cause(&report, Limit::Path, Cause::Policer);
        assert_near(as_json(&report)["Diagnostics"]["SustainedRate"].as_f64().unwrap(), 20.48, 0.003);
        let (rate, outcome) = last_verification(&report);
        assert_near(rate, 20.38, 0.003);
        assert_eq!((outcome, report.phases.len()), (Qualification::OnlySustained, 2));
    }
}

#[test]
fn duplicates_add_to_no_rate_whoever_counts_them() {
    let path = || PathModel { duplication: 0.1, ..link(20) };
    for flows in [1, 2] {
        let order = |order: &mut Order| (order.rate, order.flows) = (Some(Rate::mbps(10)), flows);
        assert_near(
            reported_mbps(&measure(stock(Side::Server, world(UP, path())), search(UP), order)),
            10.0,
            0.003,
        );
        let unextended = Proposal { offer_extensions: false, ..search(UP) };
        assert_near(reported_mbps(&measure(world(UP, path()), unextended, order)), 10.0, 0.003);
    }
    let mut served = stock(Side::Client, world(DOWN, path()));
    served.run(&[fixed(DOWN, 10.0)]).unwrap();
    assert_near(max_mbps(&served.server_measurement().unwrap()), 10.0, 0.003);
}

#[test]
fn output_covers_the_whole_test_unless_two_modes_were_asked_for() {
    let output = |split| {
        let falling = PathModel { change: Some((5 * SECOND, Rate::mbps(8))), ..link(20) };
        let report = measure(world(DOWN, falling), search(DOWN), |order| {
            (order.rate, order.method.split) = (Some(Rate::mbps(15)), split)
        });
        assert_eq!(report.main().unwrap().analysis.modes.len(), 2);
        as_json(&report)["Output"].clone()
    };
    let found = output(Split::Detect);
    let lost: u64 = found["IncrementalResult"]
        .as_array()
        .unwrap()
        .iter()
        .map(|each| each["LossCount"].as_u64().unwrap())
        .sum();
    assert!(
        lost > 3000
            && found["Summary"]["LossCount"] == lost
            && found["Summary"]["LossRatioSummary"].as_f64() > Some(0.15)
    );
    assert_eq!(
        (&found["Summary"]["Intervals"], &found["ModalResult"]),
        (&10.into(), &Value::Array(Vec::new()))
    );
    assert_eq!(output(Split::After(4))["Summary"]["LossRatioSummary"], 0.0);
}

#[test]
fn a_late_dip_is_no_mode() {
    let dipping = PathModel { change: Some((8 * SECOND, Rate::mbps(16))), ..link(20) };
    let report = measure(world(DOWN, dipping), search(DOWN), |order| order.method.split = Split::Detect);
    assert_eq!(report.main().unwrap().analysis.modes.len(), 1);
}

#[test]
fn a_stock_server_that_stops_before_its_last_report_has_completed_the_test() {
    let far = stock(Side::Server, world(UP, PathModel { delay: 300 * MILLI, ..link(20) }));
    let mut long = stock(Side::Server, world(UP, link(20)));
    long.gate.policy.limits.max_duration_s = 400;
    for (world, duration_s) in [(far, 10), (long, 400)] {
        let report = measure(world, with(search(UP), |params| params.duration_s = duration_s), at_rate(2.0));
        assert_near(reported_mbps(&report), 2.0, 0.003);
        assert_eq!(report.main().unwrap().analysis.intervals.len(), usize::from(duration_s) - 1);
        assert_eq!(as_json(&report)["ErrorStatus"], 0);
    }
}

#[test]
fn stability_is_judged_only_after_the_preamble() {
    let measurement = world(DOWN, link(20)).run(&[search(DOWN)]).unwrap();
    let settles_at = |preamble| (1..=10).find(|&count| has_settled(&measurement, preamble..count));
    assert_eq!((settles_at(0), settles_at(5)), (Some(4), Some(8)));
}

#[test]
fn a_report_states_what_really_ran() {
    let proposal = with(search(DOWN), |params| params.random_payload = true);
    let mut report = measure(stock(Side::Server, world(DOWN, link(20))), proposal, at_rate(2.0));
    report.hop_limit = Some(7);
    let words = as_words(&report);
    let facts = ["250 bytes on average, zeroes", "hop limit 7", "did not grant a random payload"];
    assert!(facts.iter().all(|fact| words.contains(fact)), "{words}");
    let context = &as_json(&report)["Context"];
    assert_eq!((&context["MeanPacketSize"], &context["HopLimit"]), (&250.into(), &7.into()));

    let uneven =
        measure(world(DOWN, link(20)), with(search(DOWN), |params| params.sub_interval_ms = 3000), |_| {});
    let main = uneven.main().unwrap();
    assert_eq!(as_json(&uneven)["Output"]["TestInterval"], 9);
    assert!(text::phase_heading(main.kind, &main.measurement).contains(": 9 s,"));
}

#[test]
fn loss_before_the_first_arrival_counts() {
    for direction in BOTH {
        let mut world = world(direction, PathModel { bad_spell: (0..100 * MILLI, 1.0), ..link(20) });
        let lost = whole(&world.run(&[fixed(direction, 10.0)]).unwrap()).total.lost;
        assert!(lost > 60 && lost == world.injected(direction).dropped, "{lost}");
    }
}

#[test]
fn an_empty_sub_interval_meets_no_criteria() {
    assert!(Criteria::default().are_met(&Tally { datagrams: 1, ..Tally::default() }));
    assert!(!Criteria::default().are_met(&Tally::default()));
}

#[test]
fn the_mean_delay_weighs_each_sub_interval_alike() {
    let falling = PathModel { change: Some((2 * SECOND, Rate::mbps(2))), ..link(100) };
    let measurement = world(DOWN, falling).run(&[fixed(DOWN, 50.0)]).unwrap();
    let means = measurement.intervals().iter().map(|interval| interval.tally.delay.mean()).sum::<u64>();
    assert!(means > 70 * MILLI && whole(&measurement).total.delay.mean() == means / 4);
}

#[test]
fn between_our_ends_a_path_of_200_us_reads_so_in_both_directions() {
    for direction in BOTH {
        let mut world = world(direction, PathModel { delay: 100 * MICRO, ..link(100_000) });
        world.client_host().clock_offset = 1_234_567_000;
        let last = whole(&world.run(&[fixed(direction, 10.0)]).unwrap()).last;
        let (least, most) = last.round_trips();
        assert!(least >= 200 * MICRO && most <= 216 * MICRO, "{direction}: {least} to {most}");
        let offset = if direction == DOWN { 1_234_567_000 } else { -1_234_567_000 };
        assert!((last.least_one_way.unwrap() - offset).abs_diff(100_000) <= MICRO, "{last:?}");
    }
}

#[test]
fn whole_milliseconds_are_never_shown_as_anything_finer() {
    let line = |direction, proposal, peer| {
        let mut world = world(direction, PathModel { delay: 100 * MICRO, ..link(100_000) });
        world.stock = peer;
        let test = world.start(CLIENT_ADDRESS, &[proposal]);
        world.finish();
        let line = text::interval_line(&whole(&world.measurement(&test).unwrap()).last);
        line.split_whitespace().skip(5).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(line(UP, fixed(UP, 10.0), Some(Side::Server)), "<1 / <1 <1 / 1");
    assert_eq!(line(UP, Proposal { offer_detail: false, ..fixed(UP, 10.0) }, None), "<1 / <1 <1 / <1");
    assert!(line(DOWN, fixed(DOWN, 10.0), Some(Side::Server)).starts_with("0.000 / 0.000 "));
    assert!(line(UP, fixed(UP, 10.0), None).starts_with("0.000 / 0.000 0.2"));
}
