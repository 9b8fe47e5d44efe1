//! RFC 8337 tests over paths that clearly meet their target, or clearly do not.

use super::case::{key, untidy};
use super::draw::Draw;
use super::score::{Fault, Score};
use crate::control::handshake::Proposal;
use crate::control::keys::KeyTable;
use crate::control::policy::Policy;
use crate::mbm::finding::{Finding, Verdict};
use crate::mbm::plan::{Target, Test};
use crate::session::params::{Direction, TestParams, Workload};
use crate::sim::path::{Jitter, PathModel};
use crate::sim::world::World;
use crate::units::{MILLI, Rate};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flaw {
    None,
    TooSlow,
    Lossy,
    /// With a little random loss, which must not pass for the queue's.
    Bloated,
}

pub(super) fn score(seed: u64) -> Score {
    let draw = &mut Draw::new(seed);
    let target = Target::new(Rate::from_mbps(draw.within(2.0..6.0)), draw.millis(40.0..60.0));
    let flaw = draw.pick([(Flaw::None, 4), (Flaw::TooSlow, 3), (Flaw::Lossy, 2), (Flaw::Bloated, 1)]);
    // Sender-rate bursts have half of the target's mean rate, so a slow path may rightly pass them.
    let test =
        draw.pick([(Test::Paced, 2), (Test::Windowed, 2), (Test::Slowstart, 2), (Test::SustainedBursts, 1)]);
    let test = if flaw == Flaw::Bloated { Test::Bufferbloat } else { test };
    let needed = target.rate.scaled(1500.0 / 1436.0);
    let rate =
        needed.scaled(if flaw == Flaw::TooSlow { draw.within(0.4..0.99) } else { draw.within(1.3..3.0) });
    let queue = if flaw == Flaw::None { 2 * target.rtt } else { draw.millis(200.0..2000.0) };
    let delay = draw.millis(0.5..8.0);
    let mut path = untidy(draw, PathModel { queue, delay, ..PathModel::new(rate) });
    // Reordering beyond a quarter of the window rightly counts as loss.
    path.jitter = path
        .jitter
        .map(|jitter| Jitter { keeps_order: jitter.keeps_order || jitter.spread > 4 * MILLI, ..jitter });
    path.loss = match flaw {
        Flaw::Lossy => 30.0 / target.subpath_run_length() as f64,
        Flaw::Bloated => draw.within(0.001..0.02),
        Flaw::None | Flaw::TooSlow => 0.0,
    };
    let direction = draw.pick([(Direction::Downstream, 1), (Direction::Upstream, 1)]);
    let policy = Policy { keys: KeyTable(key().into_iter().collect()), ..Policy::default() };
    let finding = target.spec(test).and_then(|spec| {
        let params = TestParams {
            direction,
            workload: Workload::Mbm(spec.words()),
            duration_s: 30,
            ..TestParams::default()
        };
        let proposal = Proposal { key: key(), params, ..Proposal::default() };
        let measurement = World::new(seed, policy, direction, path).run(&[proposal]).ok()?;
        Finding::from_repr(measurement.first().journal.evidence()?.finding)
    });
    let (truth, wrong) = if flaw == Flaw::None {
        ("RFC 8337: good path", Verdict::Fail)
    } else {
        ("RFC 8337: bad path", Verdict::Pass)
    };
    let verdict = finding.map(Finding::verdict);
    let fault =
        verdict.map_or(Some(Fault::NoResult), |verdict| (verdict == wrong).then_some(Fault::WrongMbmVerdict));
    let named = verdict.map_or("no result".to_owned(), |verdict| verdict.to_string());
    Score { seed, truth: truth.to_owned(), named, share: 0.0, faults: fault.into_iter().collect() }
}
