use std::net::{IpAddr, Ipv4Addr};

use udpstx::internals::control::admission::{ConnectionId, Holding, Ledger};
use udpstx::internals::control::handshake::Failure;
use udpstx::internals::control::keys::Quota;
use udpstx::internals::control::policy::{Limits, PrefixLengths, Quotas, Refusal};
use udpstx::internals::session::ending::Ending;
use udpstx::internals::session::rate_table::Row;
use udpstx::internals::sim::{CLIENT_ADDRESS, TestId};
use udpstx::internals::units::{MILLI, Moment, SECOND};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::setup::Membership;

use crate::*;

fn limited(limits: Limits) -> World {
    World::new(1, Policy { limits, ..policy() }, DOWN, link(1000))
}

fn address(host: u8) -> IpAddr {
    Ipv4Addr::new(192, 0, 2, host).into()
}

/// Starts a test and lets its handshake finish.
fn begin(world: &mut World, address: IpAddr, proposals: &[Proposal]) -> TestId {
    let test = world.start(address, proposals);
    world.run_for(100 * MILLI);
    test
}

fn refusal_code(world: &World, test: &TestId) -> Option<u8> {
    match world.measurement(test) {
        Ok(_) => None,
        Err(Failure::SetupRefused { code, .. }) => Some(code),
        Err(other) => panic!("{other:?}"),
    }
}

#[test]
fn connections_are_limited() {
    let mut world = limited(Limits { max_connections: 2, ..Limits::default() });
    let tests = [10, 11, 12].map(|host| begin(&mut world, address(host), &[fixed(DOWN, 1.0)]));
    assert_eq!(tests.map(|test| refusal_code(&world, &test)), [None, None, Some(13)]);
    assert_eq!(world.refusals, [Refusal::Connections]);
}

#[test]
fn an_address_runs_one_test_however_many_flows_it_has() {
    let mut world = limited(Limits::default());
    let tests = [(10, 4), (10, 1), (11, 1)]
        .map(|(host, flows)| begin(&mut world, address(host), &vec![fixed(DOWN, 1.0); flows]));
    assert_eq!(tests.map(|test| refusal_code(&world, &test)), [None, Some(13), None]);
    assert_eq!(world.refusals, [Refusal::TestsPerAddress]);
}

#[test]
fn two_tests_that_set_up_at_once_from_one_address_do_not_both_run() {
    let mut world = limited(Limits::default());
    let tests = [(); 2].map(|()| world.start(CLIENT_ADDRESS, &[fixed(DOWN, 1.0)]));
    world.finish();
    assert_eq!(
        tests.map(|test| world.measurement(&test).err()),
        [None, Some(Failure::ActivationRefused { code: 2 })]
    );
}

#[test]
fn bandwidth_is_budgeted_in_each_direction_and_binds_the_test() {
    let budget = Some(Rate::mbps(100));
    let mut world = limited(Limits { downstream: budget, upstream: budget, ..Limits::default() });
    let asks = [(DOWN, 60), (DOWN, 60), (UP, 60), (DOWN, 40), (DOWN, 0)].into_iter().zip(10..);
    let tests: Vec<_> = asks
        .map(|((direction, bandwidth), host)| {
            begin(&mut world, address(host), &[Proposal { bandwidth, ..search(direction) }])
        })
        .collect();
    assert_eq!(
        Vec::from_iter(tests.iter().map(|test| refusal_code(&world, test))),
        [None, Some(10), None, None, Some(9)]
    );
    world.finish();
    assert_near(max_mbps(&world.measurement(&tests[0]).unwrap()), 60.0, 0.002);

    world.gate.policy.limits.unstated = Some(Rate::mbps(25));
    assert_near(max_mbps(&world.run(&[search(DOWN)]).unwrap()), 25.0, 0.002);
}

#[test]
fn duration_rate_and_dscp_are_coerced() {
    let mut world =
        limited(Limits { max_duration_s: 2, max_rate: Rate::mbps(30), max_dscp: 10, ..Limits::default() });
    for (asked, granted) in [(10, 10), (46, 0)] {
        let measurement = world.run(&[with(fixed(DOWN, 500.0), |params| params.tos = asked << 2)]).unwrap();
        assert_eq!((rates(&measurement), measurement.params().tos >> 2), (vec![30.0; 2], granted));
    }
}

#[test]
fn setups_beyond_the_limit_get_silence() {
    let mut world = limited(Limits { setups_per_second: 5, ..Limits::default() });
    let tests: Vec<_> = (10..30).map(|host| world.start(address(host), &[fixed(DOWN, 1.0)])).collect();
    world.finish();
    assert_eq!(
        tests.iter().filter(|test| world.measurement(test).err() == Some(Failure::NoSetupResponse)).count(),
        15
    );
    assert!(world.run(&[fixed(DOWN, 1.0)]).is_ok());
}

#[test]
fn deny_wins_over_allow() {
    let prefixes = |text: &str| vec![text.parse().unwrap()];
    let mut world = limited(Limits {
        allow: prefixes("192.0.2.0/25"),
        deny: prefixes("192.0.2.64/26"),
        ..Limits::default()
    });
    let tests = [1, 65, 129].map(|host| world.start(address(host), &[fixed(DOWN, 1.0)]));
    world.finish();
    assert_eq!(
        tests.map(|test| world.measurement(&test).err()),
        [None, Some(Failure::NoSetupResponse), Some(Failure::NoSetupResponse)]
    );
}

#[test]
fn a_subscriber_gets_row_0_or_a_search_unless_the_operator_opens_rates_to_all() {
    let start = Workload::Search { start: Some(Row(50)) };
    let granted = |workload, held, fixed_rates_for_all| {
        let asked =
            with(fixed(DOWN, 1.0), |params| (params.workload, params.held_sub_intervals) = (workload, held));
        let run = limited(Limits { fixed_rates_for_all, ..Limits::default() })
            .run(&[Proposal { key: Some(subscriber()), ..asked }]);
        run.ok().map(|measurement| measurement.params().workload)
    };
    assert_eq!(granted(Workload::FixedRow(Row(0)), 0, false), Some(Workload::FixedRow(Row(0))));
    assert_eq!(granted(start, 0, false), Some(Workload::Search { start: None }));
    for (workload, held) in [(Workload::FixedRow(Row(1)), 0), (Workload::Exact(Rate::mbps(1)), 0), (start, 1)]
    {
        assert_eq!((granted(workload, held, false), granted(workload, held, true)), (None, Some(workload)));
    }
}

#[test]
fn a_version_that_is_off_is_told_ours() {
    let mut world = limited(Limits::default());
    let failure = world.run(&[Proposal { dialect: Dialect::V10, ..search(DOWN) }]).err();
    assert_eq!(
        (failure, world.refusals),
        (Some(Failure::SetupRefused { code: 2, version: 20, unsigned: false }), vec![Refusal::Version])
    );
}

#[test]
fn the_next_test_can_start_at_once_even_if_the_stop_confirmation_was_lost() {
    for direction in BOTH {
        let mut world = limited(Limits { max_connections: 1, ..Limits::default() });
        world.path(UP).outage = 4500 * MILLI..4540 * MILLI;
        let first = world.start(CLIENT_ADDRESS, &[fixed(direction, 1.0)]);
        world.run_for(4540 * MILLI);
        assert!(
            world.measurement(&first).unwrap().first().ending().is_some() && world.gate.census().running == 1
        );
        let second = begin(&mut world, CLIENT_ADDRESS, &[fixed(direction, 1.0)]);
        assert_eq!(refusal_code(&world, &second), None);
    }
}

#[test]
fn a_draining_server_finishes_what_runs_and_refuses_the_rest() {
    let mut world = limited(Limits::default());
    let running = begin(&mut world, address(10), &[fixed(DOWN, 5.0)]);
    world.gate.draining = true;
    let late = begin(&mut world, address(11), &[fixed(DOWN, 5.0)]);
    world.run_for(5 * SECOND);
    assert_eq!(
        (rates(&world.measurement(&running).unwrap()), refusal_code(&world, &late)),
        (vec![5.0; 4], Some(13))
    );
}

#[test]
fn sources_are_counted_by_their_prefix() {
    let mut world = limited(Limits { source: PrefixLengths { ipv4: 28, ipv6: 56 }, ..Limits::default() });
    let sources =
        ["192.0.2.1", "192.0.2.15", "192.0.2.16", "2001:db8:0:1::1", "2001:db8:0:ff::2", "2001:db8:0:100::1"];
    let tests = sources.map(|source| begin(&mut world, source.parse().unwrap(), &[fixed(DOWN, 1.0)]));
    assert_eq!(tests.map(|test| refusal_code(&world, &test)), [None, Some(13), None, None, Some(13), None]);
}

fn rationed(source: Quota, key: Quota) -> World {
    let quotas = Quotas { period: 100 * SECOND, source, key };
    World::new(1, Policy { quotas, ..policy() }, DOWN, link(1000))
}

/// Runs a test to its end, and says whether it was admitted.
fn is_served(world: &mut World, host: u8, proposals: &[Proposal]) -> bool {
    let test = world.start(address(host), proposals);
    world.run_for(6 * SECOND);
    world.measurement(&test).is_ok_and(|measurement| measurement.flows().len() == proposals.len())
}

#[test]
fn a_source_gets_its_tests_in_each_period_however_many_connections_they_have() {
    let mut world = rationed(Quota { tests: Some(2), bytes: None }, Quota::default());
    let test = vec![fixed(DOWN, 1.0); 3];
    assert_eq!([10, 10, 10, 11].map(|host| is_served(&mut world, host, &test)), [true, true, false, true]);
    assert_eq!(world.refusals, [Refusal::SourceQuota; 3]);
    world.run_for(70 * SECOND);
    assert_eq!([10, 10].map(|host| is_served(&mut world, host, &test)), [false, false]);
    assert!(is_served(&mut world, 10, &test));
    world.run_for(100 * SECOND);
    assert_eq!(world.gate.census().quota_sources, 0);
}

#[test]
fn bytes_count_in_either_direction_and_while_a_test_still_runs() {
    for direction in BOTH {
        // Each test carries 4 MB, and downstream half a second more.
        let mut world = rationed(Quota { tests: None, bytes: Some(10_000_000) }, Quota::default());
        assert_eq!(
            [10; 4].map(|host| is_served(&mut world, host, &[fixed(direction, 8.0)])),
            [true, true, true, false]
        );

        let mut world = rationed(Quota::default(), Quota { tests: None, bytes: Some(1_000_000) });
        let first = world.start(address(10), &[fixed(direction, 8.0)]);
        world.run_for(3 * SECOND);
        assert!(!is_served(&mut world, 11, &[fixed(direction, 8.0)]));
        assert_eq!(
            (rates(&world.measurement(&first).unwrap()).len(), world.refusals),
            (4, vec![Refusal::KeyQuota])
        );
    }
}

#[test]
fn a_key_may_have_its_own_quota_and_longest_duration() {
    let mut world = rationed(Quota::default(), Quota { tests: Some(1), bytes: None });
    let own = &mut world.gate.policy.keys.0[1];
    own.quota.tests = Some(3);
    own.max_duration_s = Some(2);
    let subscribed =
        Proposal { key: Some(subscriber()), ..with(search(DOWN), |params| params.duration_s = 4) };
    assert_eq!(world.run(std::slice::from_ref(&subscribed)).unwrap().params().duration_s, 2);
    assert_eq!(world.run(&[fixed(DOWN, 1.0)]).unwrap().params().duration_s, 4);
    assert!(!is_served(&mut world, 10, &[fixed(DOWN, 1.0)]));
    let served = [11, 12, 13].map(|host| is_served(&mut world, host, std::slice::from_ref(&subscribed)));
    assert_eq!(served, [true, true, false]);
}

#[test]
fn clients_without_keys_are_served_on_request_counted_and_never_operators() {
    let keyless = |proposal| Proposal { key: None, ..proposal };
    let short = with(search(DOWN), |params| params.duration_s = 1);
    let mut world = World::new(1, policy(), DOWN, link(10));
    assert!(!is_served(&mut world, 10, &[keyless(short.clone())]));
    world.gate.policy.serve_keyless = true;
    assert!([10, 10, 11].into_iter().all(|host| is_served(&mut world, host, &[keyless(short.clone())])));
    assert!(!is_served(&mut world, 12, &[keyless(fixed(DOWN, 5.0))]));
    let wrong = Key::new(0, Secret::new(b"wrong").unwrap());
    assert!(!is_served(&mut world, 12, &[Proposal { key: Some(wrong), ..short.clone() }]));
    assert_eq!((world.gate.keyless_tests, world.gate.census().keyless_sources), (3, 2));
    assert!(is_served(&mut world, 10, &[short]));
    assert_eq!((world.gate.census().keyless_sources, world.refusals), (1, vec![Refusal::NotOperator]));
}

#[test]
fn ob_udpsts_limit_on_marking_grants_the_lower_octet_whole() {
    for (limit, asked, granted) in [(32, 184, 32), (255, 184, 184), (255, 1, 1), (0, 2, 0)] {
        let mut world =
            World::new(1, Policy { ecn: true, max_marking: Some(limit), ..policy() }, DOWN, link(10));
        let measurement = world.run(&[with(fixed(DOWN, 1.0), |params| params.tos = asked)]).unwrap();
        assert_eq!(measurement.params().tos, granted, "{asked} under a limit of {limit}");
    }
}

fn hour_of_short_sub_intervals(direction: Direction) -> Proposal {
    with(fixed(direction, 0.2), |params| {
        params.duration_s = 3600;
        params.sub_interval_ms = 100;
    })
}

#[test]
fn a_journal_grows_with_its_test_and_misses_nothing() {
    for direction in BOTH {
        let mut world = limited(Limits { max_duration_s: 3600, ..Limits::default() });
        let test = begin(&mut world, address(10), &[hour_of_short_sub_intervals(direction)]);
        let journal = world.server_journal(&test).unwrap();
        assert!(journal.bytes() < 40_000, "{}", journal.bytes());
        world.run_for(100 * SECOND + 150 * MILLI);
        assert!((200_000..400_000).contains(&journal.bytes()), "{}", journal.bytes());
        assert!(journal.sub_intervals().take(1000).all(|sub_interval| sub_interval.is_some()));
        assert_eq!(journal.sender_rates().len() >= 2000, direction == DOWN);
    }
}

#[test]
fn at_the_limit_on_memory_the_largest_journal_ends_and_an_ordinary_test_does_not() {
    let mut world = limited(Limits { max_duration_s: 3600, max_journal_bytes: 100_000, ..Limits::default() });
    let large = begin(&mut world, address(10), &[hour_of_short_sub_intervals(DOWN)]);
    let ordinary = begin(&mut world, address(11), &[with(fixed(DOWN, 0.2), |params| params.duration_s = 40)]);
    world.run_for(45 * SECOND);
    let ending = |test| world.server_journal(test).unwrap().conclusion().map(|conclusion| conclusion.ending);
    assert_eq!([&large, &ordinary].map(ending), [Some(Ending::StoppedHere), Some(Ending::Completed)]);
    assert_eq!(world.gate.running().stopped_for_memory, 1);
}

#[test]
fn a_test_gives_way_to_its_sources_next_once_it_has_gone_silent_and_not_before() {
    for direction in BOTH {
        let mut world = limited(Limits::default());
        world.path(UP).outage = SECOND..2200 * MILLI;
        let old =
            world.start(CLIENT_ADDRESS, &[with(fixed(direction, 1.0), |params| params.duration_s = 10)]);
        world.run_for(500 * MILLI);
        let early = begin(&mut world, CLIENT_ADDRESS, &[fixed(direction, 1.0)]);
        world.run_for(1500 * MILLI);
        world.measurement(&old).unwrap().first().journal.give_up();
        world.run_for(200 * MILLI);
        let next = begin(&mut world, CLIENT_ADDRESS, &[fixed(direction, 1.0)]);
        assert_eq!([&early, &next].map(|test| refusal_code(&world, test)), [Some(13), None]);
        assert_eq!(world.server_journal(&old).unwrap().conclusion().unwrap().ending, Ending::PeerSilent);
    }
}

#[test]
fn a_test_may_replace_a_connection_at_its_start_but_not_for_ever() {
    let mut ledger = Ledger::default();
    let limits = Limits::default();
    let second =
        Holding { membership: Some(Membership { index: 1, count: 2, ident: 7 }), ..holding(7, true) };
    ledger.admit(ConnectionId(1), holding(7, true), &limits).unwrap();
    ledger.admit(ConnectionId(2), second, &limits).unwrap();
    ledger.release(ConnectionId(2));
    let again = [16, 3].map(|seconds| {
        ledger.admit(ConnectionId(3), Holding { asked: Moment(seconds * SECOND), ..second }, &limits)
    });
    assert_eq!(again, [Err(Refusal::TestsPerAddress), Ok(())]);
}

fn holding(ident: u16, active: bool) -> Holding {
    let membership = Some(Membership { index: 0, count: 2, ident });
    Holding {
        address: CLIENT_ADDRESS,
        membership,
        reserved: Some((DOWN, Rate::mbps(30))),
        active,
        asked: Moment(0),
    }
}

#[test]
fn tests_that_share_an_identifier_and_a_place_are_still_counted_apart() {
    let mut ledger = Ledger::default();
    let limits = Limits { tests_per_address: 2, ..Limits::default() };
    let outcomes = [1, 2, 3].map(|id| ledger.admit(ConnectionId(id), holding(7, true), &limits));
    assert_eq!(outcomes, [Ok(()), Ok(()), Err(Refusal::TestsPerAddress)]);
}

#[test]
fn setups_that_are_never_activated_hold_no_bandwidth_and_few_ports() {
    let mut ledger = Ledger::default();
    let limits = Limits { downstream: Some(Rate::mbps(100)), ..Limits::default() };
    let admitted = (0..500)
        .filter(|&id| ledger.admit(ConnectionId(id), holding(id as u16, false), &limits).is_ok())
        .count();
    assert_eq!((admitted, ledger.reserved(DOWN)), (64, Rate(0)));
}
