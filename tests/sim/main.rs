//! Both real ends over a modelled path, on a virtual clock.

mod accuracy;
mod admission;
mod causes;
mod endings;
mod hosts;
mod mbm;
mod mtu;
mod numbers;
mod reaching;
mod recorded;
mod searches;
mod sweep;
mod text;
mod verdicts;

use serde_json::Value;
use udpstx::internals::control::handshake::Proposal;
use udpstx::internals::control::keys::{Key, KeyTable};
use udpstx::internals::control::policy::Policy;
use udpstx::internals::report::json::{self, Detail};
use udpstx::internals::result::analysis::{Analysis, Method, Mode};
use udpstx::internals::result::measurement::Measurement;
use udpstx::internals::result::verdict::{Cause, Limit};
use udpstx::internals::result::{Order, Report};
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

fn back(direction: Direction) -> Direction {
    if direction == DOWN { UP } else { DOWN }
}

fn measure(mut world: World, proposal: Proposal, change: impl FnOnce(&mut Order)) -> Report {
    let mut order = world.order(proposal);
    change(&mut order);
    world.measure(&order)
}

fn at_rate(mbps: f64) -> impl FnOnce(&mut Order) {
    move |order| order.rate = Some(Rate::from_mbps(mbps))
}

fn reported_mbps(report: &Report) -> f64 {
    assert!(report.is_valid(), "{:?}", report.problem);
    report.main().unwrap().analysis.max_rate().unwrap().as_mbps()
}

fn as_json(report: &Report) -> Value {
    json::render(report, Detail::FULL)
}

/// The text report on one line.
fn as_words(report: &Report) -> String {
    udpstx::internals::report::text::summary(report).split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_cause(report: &Report, limit: Limit, cause: Cause) {
    let verdict = report.verdict().unwrap();
    assert_eq!((verdict.limit, verdict.cause), (limit, cause), "{} {verdict:?}", report.direction);
}
