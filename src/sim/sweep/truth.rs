//! Holds a result against what the simulator knows of its path.

use super::case::{Case, Obstacle, Peer, Work};
use super::score::{Fault, Score};
use crate::result::analysis::{Analysis, Method};
use crate::result::measurement::Measurement;
use crate::result::verdict::{Cause, Limit, Verdict};
use crate::result::verify::Qualification;
use crate::result::{Phase, Report};
use crate::session::params::Algorithm;
use crate::wire::envelope::Side;

/// What happened in a case. Rates are Mbps.
struct Truth<'a> {
    case: &'a Case,
    max: f64,
    /// The rate that ran, where it was fixed.
    fixed: Option<f64>,
    /// The share of packets that the path loses at any rate.
    loss: f64,
    was_ever_full: bool,
}

impl Truth<'_> {
    fn capacity(&self) -> f64 {
        self.case.capacity.as_mbps()
    }

    /// The maximum, as a share of what arrives of `rate`.
    fn reaches(&self, rate: f64) -> f64 {
        self.max / (rate * (1.0 - self.loss))
    }

    fn line(&self) -> Cause {
        if self.case.path.policer.is_some() { Cause::Policer } else { Cause::Queue }
    }

    fn loses_at_any_rate(&self) -> bool {
        self.loss > 0.0 || self.case.path.bursts.is_some() || self.case.path.bad_spell.1 > 0.0
    }

    fn blocks_usual_packets(&self) -> bool {
        self.case.peer == Peer::StockServer && self.case.path.narrow.is_some()
    }

    /// The cause to expect, for the table's rows. A search that fell short of every limit has `Ramp`.
    fn main_cause(&self) -> Cause {
        let case = self.case;
        let meets_obstacle = self.fixed.is_none_or(|rate| rate >= case.obstacle_rate.as_mbps());
        let fills = self.fixed.map_or(self.reaches(self.capacity()) >= 0.98 && self.was_ever_full, |rate| {
            rate > self.capacity()
        });
        let has_rate = !matches!(
            case.obstacle,
            Obstacle::Marker | Obstacle::RandomLoss | Obstacle::BusyReturn | Obstacle::None
        );
        match case.obstacle {
            _ if self.blocks_usual_packets() && !fills && self.fixed.is_none() && self.max < 13.0 => {
                Cause::Mtu
            }
            _ if fills && (self.fixed.is_none() || !has_rate || self.reaches(self.capacity()) >= 0.98) => {
                self.line()
            }
            Obstacle::Cap if meets_obstacle && self.reaches(case.obstacle_rate.as_mbps()) >= 0.98 => {
                Cause::RateLimit
            }
            Obstacle::Sender if meets_obstacle => Cause::Sender,
            Obstacle::SenderPort if meets_obstacle => Cause::SenderPort,
            Obstacle::Receiver if meets_obstacle => Cause::Receiver,
            Obstacle::RandomLoss => Cause::RandomLoss,
            _ if self.fixed.is_some() => Cause::FixedRate,
            Obstacle::BusyReturn => Cause::ReturnPath,
            Obstacle::Marker => Cause::CeMarks,
            _ => Cause::Ramp,
        }
    }

    /// Whether all that a verdict with this limit and cause says is so.
    fn bears_out(&self, limit: Limit, cause: Cause) -> bool {
        let case = self.case;
        let is = |obstacle| case.obstacle == obstacle;
        let reachable = if is(Obstacle::Cap) { case.obstacle_rate.as_mbps() } else { self.capacity() };
        // A bucket lets a test end above the policer's rate before it has met the policer.
        let fell_short = self.reaches(reachable + bucket_mbit(case)) < 1.0;
        match (cause, self.fixed) {
            (Cause::Queue | Cause::Policer, _) => cause == self.line() && self.was_ever_full,
            (Cause::Sender, _) => is(Obstacle::Sender) || is(Obstacle::SenderPort),
            (Cause::SenderPort, _) => is(Obstacle::SenderPort),
            (Cause::Receiver, _) => is(Obstacle::Receiver),
            (Cause::Mtu, _) => self.blocks_usual_packets(),
            (Cause::RateLimit, _) => is(Obstacle::Cap) && self.reaches(reachable) >= 0.97,
            (Cause::Undetermined, _) => {
                limit == Limit::NotReached
                    || self.was_ever_full
                    || self.loses_at_any_rate()
                    || case.path.narrow.is_some()
            }
            (Cause::FixedRate, Some(rate)) => {
                rate <= 1.002 * self.capacity() + bucket_mbit(case) / f64::from(case.duration_s)
            }
            (Cause::RandomLoss, Some(rate)) => {
                let excess = rate / (self.capacity() + bucket_mbit(case) / f64::from(case.duration_s)) - 1.0;
                self.loses_at_any_rate() && excess <= self.loss
            }
            (_, Some(_)) | (Cause::FixedRate | Cause::Jitter, None) => false,
            (Cause::RandomLoss, None) => self.loss >= 0.002 && fell_short,
            (Cause::CeMarks, None) => is(Obstacle::Marker) && fell_short,
            (Cause::ReturnPath, None) => {
                is(Obstacle::BusyReturn) && fell_short && case.algorithm() != Some(Algorithm::Fast)
            }
            (Cause::Reordering, None) => {
                case.path.jitter.is_some_and(|jitter| !jitter.keeps_order) && fell_short
            }
            (Cause::Ramp, None) => fell_short,
            (Cause::Unsteady, None) => fell_short && self.was_ever_full,
        }
    }
}

fn bucket_mbit(case: &Case) -> f64 {
    case.path.policer.map_or(0.0, |policer| policer.burst_bytes as f64 * 8e-6)
}

/// A verification may confirm only what the line carries, and only near the maximum.
fn verified_wrongly(case: &Case, report: &Report, max: f64) -> bool {
    let carried = 1.002 * case.capacity.as_mbps() + bucket_mbit(case) / f64::from(case.duration_s);
    report.phases.iter().any(|phase| {
        let rate = phase.measurement.fixed_rate().unwrap_or_default().as_mbps();
        match phase.qualification {
            Some(Qualification::Passed) => rate > carried || rate < 0.89 * max,
            Some(Qualification::OnlySustained) => rate > carried,
            Some(Qualification::DelayGrew(_)) => {
                rate < 0.99 * case.capacity.as_mbps() && case.obstacle != Obstacle::SenderPort
            }
            _ => false,
        }
    })
}

fn at_server(measurement: &Measurement) -> Option<(Analysis, Verdict)> {
    let analysis = Analysis::new(measurement, &Method::default());
    let verdict = Verdict::new(measurement, &analysis, Side::Server, false)?;
    Some((analysis, verdict))
}

pub(super) fn score(case: &Case) -> Score {
    let mut world = case.world();
    let report = world.measure(&case.order(&world));
    let judged = match (case.peer, report.main()) {
        (Peer::StockClient, _) => world
            .server_measurement()
            .and_then(|measurement| Some((measurement.fixed_rate(), at_server(&measurement)?))),
        (_, Some(Phase { measurement, analysis, .. })) if report.is_valid() => {
            report.verdict().map(|verdict| (measurement.fixed_rate(), (analysis.clone(), verdict)))
        }
        _ => None,
    };
    let (fixed, judged) = judged.unzip();
    let truth = Truth {
        case,
        max: judged.as_ref().and_then(|(analysis, _)| analysis.max_rate()).unwrap_or_default().as_mbps(),
        fixed: fixed
            .flatten()
            .or(if let Work::Fixed(rate) = case.work { Some(rate) } else { None })
            .map(|rate| rate.as_mbps()),
        loss: case.path.loss + case.path.damage,
        was_ever_full: world.injected(case.direction).met_full_path > 0,
    };
    let Some((_, verdict)) = judged else {
        // Only a stock server's packets can be too large for good.
        let faults = Vec::from_iter((!truth.blocks_usual_packets()).then_some(Fault::NoResult));
        return Score {
            seed: case.seed,
            truth: Cause::Mtu.to_string(),
            named: "no result".to_owned(),
            share: 0.0,
            faults,
        };
    };
    let claims_full = matches!(verdict.cause, Cause::Queue | Cause::Policer);
    let sustained = verdict.sustained.map(|rate| rate.as_mbps() / truth.capacity() / (1.0 - truth.loss));
    let claims_narrow = report.phases.iter().any(|phase| phase.measurement.has_narrow_hop());
    let checks = [
        (truth.max > 1.01 * truth.capacity() + bucket_mbit(case), Fault::AboveCapacity),
        (claims_full && truth.reaches(truth.capacity()) < 0.98, Fault::FullButShort),
        (!truth.bears_out(verdict.limit, verdict.cause), Fault::WrongCause),
        (sustained.is_some_and(|share| (share - 1.0).abs() > 0.03), Fault::WrongSustainedRate),
        (claims_narrow && case.path.narrow.is_none(), Fault::FalseNarrowHop),
        (verified_wrongly(case, &report, truth.max), Fault::WrongVerification),
    ];
    Score {
        seed: case.seed,
        truth: truth.main_cause().to_string(),
        named: verdict.cause.to_string(),
        share: truth.max / truth.capacity(),
        faults: checks.into_iter().filter(|(fails, _)| *fails).map(|(_, fault)| fault).collect(),
    }
}
