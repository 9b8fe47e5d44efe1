//! Both real ends over a modelled path, on a virtual clock.

mod accuracy;
mod admission;
mod endings;
mod mbm;
mod searches;
mod text;
mod verdicts;

use udpstx::internals::control::handshake::Proposal;
use udpstx::internals::control::keys::{Key, KeyTable};
use udpstx::internals::control::policy::Policy;
use udpstx::internals::result::analysis::{Analysis, Method, Mode};
use udpstx::internals::result::measurement::Measurement;
use udpstx::internals::session::params::{Direction, TestParams, Workload};
use udpstx::internals::sim::{PathModel, World};
use udpstx::internals::units::Rate;
use udpstx::internals::wire::key::Secret;

const DOWN: Direction = Direction::Downstream;
const UP: Direction = Direction::Upstream;
const BOTH: [Direction; 2] = [DOWN, UP];

fn operator() -> Key {
    Key { operator: true, ..Key::new(0, Secret::new(b"sixteen-byte-key").unwrap()) }
}

fn subscriber() -> Key {
    Key::new(1, Secret::new(b"a subscriber's key").unwrap())
}

fn policy() -> Policy {
    Policy { keys: KeyTable(vec![operator(), subscriber()]), ..Policy::default() }
}

fn link(mbps: u64) -> PathModel {
    PathModel::new(Rate::mbps(mbps))
}

fn world(direction: Direction, path: PathModel) -> World {
    World::new(1, policy(), direction, path)
}

fn search(direction: Direction) -> Proposal {
    Proposal {
        key: Some(operator()),
        params: TestParams { direction, ..TestParams::default() },
        ..Proposal::default()
    }
}

fn fixed(direction: Direction, mbps: f64) -> Proposal {
    with(search(direction), |params| {
        (params.workload, params.duration_s) = (Workload::Exact(Rate::from_mbps(mbps)), 4)
    })
}

fn with(mut proposal: Proposal, change: impl FnOnce(&mut TestParams)) -> Proposal {
    change(&mut proposal.params);
    proposal
}

fn whole(measurement: &Measurement) -> Mode {
    Analysis::new(measurement, &Method::default()).whole.unwrap()
}

fn max_mbps(measurement: &Measurement) -> f64 {
    whole(measurement).max.rate.as_mbps()
}

fn rates(measurement: &Measurement) -> Vec<f64> {
    measurement.intervals().iter().map(|interval| interval.rate.as_mbps()).collect()
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() <= tolerance, "{value} is not within {tolerance} of {expected}");
}
