//! What a host knows about its own port reaches the results at both ends.

use udpstx::internals::result::verdict::Verdict;
use udpstx::internals::sim::OwnPort;
use udpstx::internals::units::MILLI;
use udpstx::internals::wire::envelope::Side;

use crate::*;

fn servers_verdict(world: &World) -> (Limit, Cause) {
    let measurement = world.server_measurement().unwrap();
    let verdict =
        Verdict::new(&measurement, &Analysis::new(&measurement, &Method::default()), Side::Server, false)
            .unwrap();
    (verdict.limit, verdict.cause)
}

fn behind_a_port(direction: Direction, path: PathModel, drops: bool) -> World {
    let mut world = world(direction, path);
    let sender = if direction == DOWN { world.server_host() } else { world.client_host() };
    sender.port = Some(OwnPort { rate: Rate::mbps(50), queue: 40 * MILLI, drops });
    world
}

#[test]
fn a_full_port_is_the_senders_own_at_both_ends_and_no_part_of_the_round_trip() {
    for (direction, drops) in BOTH.into_iter().flat_map(|direction| [(direction, false), (direction, true)]) {
        let mut world = behind_a_port(direction, link(1000), drops);
        let report = world.measure(&world.order(search(direction)));
        assert_near(reported_mbps(&report), 50.0, 0.005);
        assert_cause(&report, Limit::Host, Cause::SenderPort);
        assert_eq!(servers_verdict(&world), (Limit::Host, Cause::SenderPort));
        let last = whole(&report.main().unwrap().measurement).last;
        assert!(last.tally.delay.mean() > 20 * MILLI && last.round_trips().1 < 12 * MILLI, "{last:?}");
        if direction == UP {
            let wait = &as_json(&report)["Diagnostics"]["SendWait"];
            assert_near(wait["Max"].as_f64().unwrap(), 40.0, 0.01);
            assert!(wait["Mean"].as_f64() > Some(20.0) && wait["Source"] == "hardware", "{wait}");
            assert!(as_words(&report).contains("ms in this host before leaving"));
            assert_eq!(last.tally.lost, 0);
        }
    }
}

#[test]
fn a_port_that_is_faster_than_the_path_is_not_blamed() {
    for direction in BOTH {
        assert_cause(
            &measure(behind_a_port(direction, link(20), false), search(direction), |_| {}),
            Limit::Path,
            Cause::Queue,
        );
    }
}

#[test]
fn drops_that_a_nic_cannot_assign_are_the_hosts_at_both_ends() {
    for (direction, flows) in BOTH.into_iter().flat_map(|direction| [(direction, 1), (direction, 2)]) {
        let mut world = world(direction, link(1000));
        let receiver = if direction == UP { world.server_host() } else { world.client_host() };
        receiver.receive_limit = Some(5000);
        receiver.drops_unassigned = true;
        let report = world.measure(&Order { flows, ..world.order(search(direction)) });
        assert_cause(&report, Limit::Host, Cause::Receiver);
        assert!(flows > 1 || servers_verdict(&world) == (Limit::Host, Cause::Receiver));
        let total = whole(&report.main().unwrap().measurement).total;
        assert!(total.lost * 10 < total.host_drops, "{total:?}");
        assert!(as_words(&report).contains("could not be assigned to a flow"));
    }
}

#[test]
fn a_search_does_not_pile_packets_up_in_its_own_port() {
    for direction in BOTH {
        let mut world = world(direction, link(1000));
        let sender = if direction == DOWN { world.server_host() } else { world.client_host() };
        sender.port = Some(OwnPort { rate: Rate::mbps(20), queue: 10_000 * MILLI, drops: false });
        let report = measure(world, search(direction), |_| {});
        assert_cause(&report, Limit::Host, Cause::SenderPort);
        let last = whole(&report.main().unwrap().measurement).last;
        assert!(
            last.tally.delay.max() < 250 * MILLI && as_words(&report).contains("PDV includes the wait"),
            "{last:?}"
        );
    }
}

#[test]
fn loss_does_not_turn_the_ports_queue_into_the_paths() {
    for direction in BOTH {
        let world = behind_a_port(direction, PathModel { loss: 0.05, ..link(1000) }, false);
        assert_cause(&measure(world, fixed(direction, 60.0), |_| {}), Limit::Host, Cause::SenderPort);
    }
}
