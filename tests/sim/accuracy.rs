use std::net::Ipv6Addr;

use strum::VariantArray;
use udpstx::internals::capacity::receiver::LoadReceiver;
use udpstx::internals::capacity::search::{RateControl, Steering};
use udpstx::internals::capacity::sender::LoadSender;
use udpstx::internals::session::journal::Journal;
use udpstx::internals::session::params::{Terms, Workload};
use udpstx::internals::session::rate_table::{MtuOptions, Row};
use udpstx::internals::session::sequence::{Order, SequenceWindow};
use udpstx::internals::session::{Datagram, Now, Outlet, Session};
use udpstx::internals::sim::Aqm;
use udpstx::internals::units::{MICRO, MILLI, Moment, SECOND, WallTime};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::AuthMode;
use udpstx::internals::wire::fields::Pdu;
use udpstx::internals::wire::load::{Load, LoadBurst, LoadStyle, Stamp};
use udpstx::internals::wire::status::Status;

use crate::*;

#[test]
fn the_search_finds_the_capacity_from_1_mbps_to_5_gbps() {
    for direction in BOTH {
        for mbps in [1.0, 1.5, 2.0, 2.7, 10.0, 47.3, 100.0, 500.0, 999.0, 1234.0, 5000.0] {
            let measurement =
                world(direction, PathModel::new(Rate::from_mbps(mbps))).run(&[search(direction)]).unwrap();
            assert_near(max_mbps(&measurement), mbps, 0.005);
            assert_eq!(measurement.intervals().len(), 10);
        }
    }
}

#[test]
fn every_dialect_and_mode_measures_with_and_without_checksums() {
    for (&dialect, direction) in
        Dialect::VARIANTS.iter().flat_map(|dialect| BOTH.map(|direction| (dialect, direction)))
    {
        for mode in (1..=AuthMode::highest(dialect) as u8).filter_map(AuthMode::from_repr) {
            for header_checksums in [false, true] {
                let policy = Policy { dialects: Dialect::VARIANTS.into(), header_checksums, ..policy() };
                let proposal = Proposal {
                    dialect,
                    mode,
                    header_checksums,
                    ..with(search(direction), |params| params.duration_s = 3)
                };
                assert_near(
                    max_mbps(&World::new(1, policy, direction, link(30)).run(&[proposal]).unwrap()),
                    30.0,
                    0.005,
                );
            }
        }
    }
}

#[test]
fn ipv6_counts_its_longer_header() {
    for direction in BOTH {
        let mut world = world(direction, link(100));
        let test = world.start(Ipv6Addr::LOCALHOST.into(), &[fixed(direction, 50.0)]);
        world.finish();
        assert_eq!(
            (rates(&world.measurement(&test).unwrap()), world.injected(direction).largest_packet),
            (vec![50.0; 4], 1250)
        );
    }
}

#[test]
fn loss_reordering_and_duplicates_are_counted_exactly() {
    for (direction, seed) in BOTH.into_iter().flat_map(|direction| (1..6).map(move |seed| (direction, seed)))
    {
        let mut world = World::new(seed, policy(), direction, link(1000));
        let test = world.start(udpstx::internals::sim::CLIENT_ADDRESS, &[fixed(direction, 100.0)]);
        // The impairments begin and end inside the measured time, so that each is in some sub-interval.
        world.run_for(200 * MILLI);
        *world.path(direction) = PathModel { loss: 0.02, reordering: 0.03, duplication: 0.01, ..link(1000) };
        world.run_for(3500 * MILLI);
        *world.path(direction) = link(1000);
        world.finish();
        let total = whole(&world.measurement(&test).unwrap()).total;
        let injected = world.injected(direction);
        assert!(injected.dropped > 500 && injected.reordered > 800 && injected.duplicated > 250);
        assert_eq!(
            (total.lost, total.reordered, total.duplicated),
            (injected.dropped, injected.reordered, injected.duplicated)
        );
        assert_eq!(total.datagrams + total.lost, 40_000);
    }
}

#[test]
fn delay_is_measured_to_the_microsecond_whatever_the_clocks_say() {
    let mut world = world(DOWN, PathModel { delay: 7_250 * MICRO, ..link(10_000) });
    world.client_host().clock_offset = -3 * SECOND as i64;
    let last = whole(&world.run(&[fixed(DOWN, 10.0)]).unwrap()).last;
    assert_eq!(last.minima.one_way, Some((7_251 * MICRO) as i64 - 3 * SECOND as i64));
    assert!((14_501 * MICRO..14_518 * MICRO).contains(&last.minima.round_trip.unwrap()), "{last:?}");
    assert_eq!(last.tally.delay.max(), 0);
}

#[test]
fn a_full_queue_shows_in_both_delays() {
    for direction in BOTH {
        let last = whole(&world(direction, link(50)).run(&[fixed(direction, 100.0)]).unwrap()).last;
        assert_near(last.tally.delay.mean() as f64, 40e6, 0.02);
        assert_near(last.round_trips().1 as f64, 50e6, 0.03);
        assert_near(last.tally.loss_ratio(), 0.5, 0.002);
    }
}

#[test]
fn packets_later_than_tmax_are_lost() {
    let losses = |tmax| {
        let measurement = world(DOWN, link(50)).run(&[Proposal { tmax, ..fixed(DOWN, 50.5) }]).unwrap();
        measurement
            .intervals()
            .iter()
            .map(|interval| (100.0 * interval.tally.loss_ratio()).round())
            .collect::<Vec<_>>()
    };
    // The queue grows by 10 ms a second.
    assert_eq!(losses(None)[..3], [0.0; 3]);
    assert!(matches!(losses(Some(15 * MILLI))[..3], [0.0, 40.0..60.0, 100.0]));
}

#[test]
fn fixed_rates_are_exact_between_the_tables_rows_and_up_to_400_gbps() {
    for (direction, mbps) in
        BOTH.into_iter().flat_map(|direction| [0.5, 1.0, 10.3, 198.7, 1234.5].map(|mbps| (direction, mbps)))
    {
        let measurement = world(direction, link(10_000)).run(&[fixed(direction, mbps)]).unwrap();
        rates(&measurement).into_iter().for_each(|rate| assert_near(rate, mbps, 0.001));
    }
    let mut world =
        World::new(1, Policy { jumbo: true, ..policy() }, DOWN, PathModel { mtu: 9000, ..link(800_000) });
    assert_near(
        max_mbps(&world.run(&[with(fixed(DOWN, 400_000.0), |params| params.duration_s = 1)]).unwrap()),
        400_000.0,
        0.0001,
    );
}

#[test]
fn a_server_without_our_extensions_is_asked_for_the_row_below() {
    let measurement =
        world(DOWN, link(1000)).run(&[Proposal { offer_extensions: false, ..fixed(DOWN, 198.7) }]).unwrap();
    assert_eq!(
        (measurement.params().workload, max_mbps(&measurement)),
        (Workload::FixedRow(Row(198)), 198.0)
    );
}

#[test]
fn packets_grow_only_as_far_as_operator_client_and_route_allow() {
    for direction in BOTH {
        for (operator, client, mtu, largest) in [
            (true, true, 9000, 9000),
            (true, true, 1500, 1500),
            (false, true, 9000, 1250),
            (true, false, 9000, 1250),
            (false, true, 1000, 1000),
        ] {
            let mut world = World::new(
                1,
                Policy { jumbo: operator, ..policy() },
                direction,
                PathModel { mtu, ..link(10_000) },
            );
            let mut proposal = with(search(direction), |params| {
                (params.workload, params.duration_s) = (Workload::FixedRow(Row(1062)), 1)
            });
            proposal.options.jumbo = client;
            assert_near(max_mbps(&world.run(&[proposal]).unwrap()), 7200.0, 0.001);
            assert_eq!(world.injected(direction).largest_packet, largest);
        }
    }
}

#[test]
fn the_sender_bit_rate_is_kept_for_each_50_ms_and_summed_over_flows() {
    let measurement = world(UP, link(25)).run(&[fixed(UP, 10.0), fixed(UP, 20.0)]).unwrap();
    assert_eq!(measurement.flows()[1].journal.sender_rates()[..80], [Rate::mbps(20); 80]);
    assert_eq!(measurement.sender_rates()[..80], [Rate::mbps(30); 80]);
    assert_near(max_mbps(&measurement), 25.0, 0.005);
}

#[test]
fn a_geostationary_path_reports_every_sub_interval() {
    for direction in BOTH {
        let measurement = world(direction, PathModel { delay: 320 * MILLI, ..link(100) })
            .run(&[fixed(direction, 20.0)])
            .unwrap();
        assert_eq!((rates(&measurement), measurement.surviving_flows()), (vec![20.0; 4], 1));
    }
}

#[test]
fn short_sub_intervals_and_tests_are_reported_whole() {
    for direction in BOTH {
        let proposal =
            with(fixed(direction, 20.0), |params| (params.duration_s, params.sub_interval_ms) = (1, 100));
        assert_eq!(rates(&world(direction, link(100)).run(&[proposal]).unwrap()), [20.0; 10]);
    }
}

#[test]
fn ce_marks_steer_the_search_only_where_the_operator_allows_ecn() {
    for direction in BOTH {
        let run = |ecn, bleaches_ecn| {
            let path = PathModel { aqm: Some(Aqm::default()), queue: SECOND, bleaches_ecn, ..link(50) };
            let proposal = with(search(direction), |params| (params.tos, params.ce_thresh) = (2, 1));
            World::new(1, Policy { ecn, ..policy() }, direction, path).run(&[proposal]).unwrap()
        };
        let granted = run(true, false);
        let denied = run(false, false);
        assert!(
            whole(&granted).total.ce_marks > 0
                && whole(&granted).total.lost == 0
                && !granted.incidents().ecn_bleached
        );
        assert!(whole(&granted).last.tally.delay.mean() < whole(&denied).last.tally.delay.mean());
        assert_eq!(
            (denied.params().tos, denied.params().ce_thresh, whole(&denied).total.ce_marks),
            (0, 0, 0)
        );
        assert!(run(true, true).incidents().ecn_bleached);
    }
}

#[test]
fn sequence_numbers_wrap() {
    let mut window = SequenceWindow::default();
    let orders = [u32::MAX - 2, u32::MAX - 1, 1, u32::MAX, 0, 0, u32::MAX - 1, 2]
        .map(|sequence| window.accept(sequence));
    let next = Order::Ahead { skipped: 0 };
    let late = Order::Late { was_missing: true };
    assert_eq!(
        orders,
        [next, next, Order::Ahead { skipped: 2 }, late, late, Order::Duplicate, Order::Duplicate, next]
    );
}

#[test]
fn an_old_gap_is_not_taken_for_one_a_window_later() {
    let mut window = SequenceWindow::default();
    (1..200_000).filter(|&sequence| sequence != 100_000).for_each(|sequence| _ = window.accept(sequence));
    assert_eq!(window.accept(100_000 + 65_536), Order::Duplicate);
}

/// The sequence numbers of the Load PDUs that it took, while it has room.
#[derive(Default)]
struct Tape {
    room: u32,
    sequences: Vec<u32>,
}

impl Outlet for Tape {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        let taken = burst.count.min(self.room);
        self.room -= taken;
        self.sequences.extend(
            (0..taken).map(|index| Load::decode(Dialect::Rfc9946, &burst.header(index)).unwrap().sequence),
        );
        taken
    }

    fn send(&mut self, _pdu: &[u8]) -> bool {
        true
    }
}

fn at(span: u64) -> Now {
    Now::at(Moment(span))
}

fn datagram(payload: &[u8], len: u32, arrived: u64) -> Datagram<'_> {
    Datagram { payload, len, arrived: Moment(arrived), coarse: false, ecn: 0, dscp: None, dropped_before: 0 }
}

fn sender(mbps: f64) -> (LoadSender, std::sync::Arc<Journal>) {
    let terms = Terms::unsigned(fixed(DOWN, mbps).params, MtuOptions::default());
    let steering = Steering::Server(RateControl::new(Moment(0), &terms));
    let journal = Journal::new(&terms.params, true);
    (LoadSender::new(Moment(0), terms, steering, journal.clone()), journal)
}

#[test]
fn a_stall_is_caught_up_for_4_ms_and_what_is_not_sent_uses_no_sequence_number() {
    let (mut sender, journal) = sender(100.0);
    let mut tape = Tape { room: 1000, ..Tape::default() };
    sender.poll(at(0), &mut tape);
    sender.poll(at(50 * MILLI), &mut tape);
    assert_eq!(tape.sequences.len(), 1 + 41);
    tape.room = 0;
    sender.poll(at(51 * MILLI), &mut tape);
    tape.room = 1000;
    sender.poll(at(52 * MILLI), &mut tape);
    assert_eq!(tape.sequences, Vec::from_iter(1..=62));
    assert_eq!(sender.poll(at(3 * SECOND), &mut tape), None);
    let incidents = journal.conclusion().unwrap().incidents;
    assert_eq!((incidents.unsent, incidents.stalls), (459, 2));
}

#[test]
fn impossible_counters_are_marked_and_never_become_a_rate() {
    let spoilers: [fn(&mut Status); 4] = [
        |_| {},
        |status| status.saved.elapsed_us = 0,
        |status| status.saved.bytes = u64::MAX,
        |status| status.saved.datagrams = u32::MAX,
    ];
    for (index, spoil) in spoilers.into_iter().enumerate() {
        let (mut sender, journal) = sender(100.0);
        sender.poll(at(0), &mut Tape { room: 1, ..Tape::default() });
        let mut status = Status { sequence: 1, sub_interval: 1, ..Status::default() };
        status.saved.datagrams = 1;
        status.saved.bytes = 1222;
        status.saved.elapsed_us = 1_000_000;
        spoil(&mut status);
        sender.receive(&datagram(&status.encode(Dialect::Rfc9946), 204, MILLI)).unwrap();
        let reported = journal.sub_interval(0).unwrap();
        assert_eq!(
            (reported.impossible, reported.rate(28)),
            if index == 0 { (false, Rate(10_000)) } else { (true, Rate(0)) }
        );
    }
}

/// A second of 10 Mbps and a little more, stamped by `sent`, and all handed over at once after a stall.
fn received_late(sent: impl Fn(u64) -> u64) -> udpstx::internals::session::records::SubInterval {
    let terms = Terms::unsigned(search(UP).params, MtuOptions::default());
    let journal = Journal::new(&terms.params, false);
    let mut receiver = LoadReceiver::new(Moment(0), terms, None, journal.clone());
    for sequence in 1..=1100 {
        let arrived = u64::from(sequence) * MILLI;
        let load = Load { sequence, sent: Stamp::new(WallTime(sent(arrived))), ..Load::default() };
        receiver
            .receive(&datagram(&LoadBurst::new(&load, 1, LoadStyle::default()).header(0), 1222, arrived))
            .unwrap();
        // The worker's clock is far ahead of the packets that it has got through.
        receiver.poll(Now { settled: Moment(arrived), ..at(1100 * MILLI) }, &mut Tape::default());
    }
    receiver.poll(at(1200 * MILLI), &mut Tape::default());
    *journal.sub_interval(0).unwrap()
}

#[test]
fn sub_intervals_follow_arrival_stamps_and_a_step_of_the_peers_clock_adds_no_delay() {
    for step in [0, 3600 * SECOND as i64, -3600 * SECOND as i64] {
        let first = received_late(|arrived| {
            (arrived + 7200 * SECOND).saturating_add_signed(if arrived > 500 * MILLI { step } else { 0 })
        });
        assert_eq!((first.rate(28), first.tally.delay.max()), (Rate::mbps(10), 0));
    }
}
