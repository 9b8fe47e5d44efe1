//! The client process: it connects flows, runs their phases, and gathers the reports.

mod connect;
pub mod hosts;
mod interface_meter;
pub mod mbm;
mod run;
pub mod trace;

use std::sync::Arc;

use anyhow::Result;

use crate::control::handshake::Proposal;
use crate::datapath::{Capabilities, Datapath, Settings, Summary};
use crate::result::analysis::{Analysis, Method, Split};
use crate::result::measurement::{Interval, Measurement};
use crate::result::problem::Problem;
use crate::result::verify::{Qualification, STEPS};
use crate::result::{Order, Phase, PhaseKind, Report};
use crate::session::journal::Trace;
use crate::session::params::{Direction, MIN_RATE, TestParams, Workload};
use crate::sys::process::{self, SignalFlag};
use crate::units::Rate;

/// Hears of a test as it runs. Each method says whether to go on.
pub trait Watcher {
    fn phase_began(&mut self, _kind: PhaseKind, _measurement: &Measurement) -> bool {
        true
    }

    fn interval_ended(&mut self, _interval: &Interval) -> bool {
        true
    }

    fn phase_ended(&mut self) {}
}

pub struct Unwatched;

impl Watcher for Unwatched {}

pub struct Client {
    datapath: Datapath,
    hop_limit: u8,
    /// When raised, the running test stops its peer and no other begins.
    pub interrupt: SignalFlag,
    pub trace: Option<Arc<Trace>>,
}

impl Client {
    pub fn start(settings: &Settings) -> Result<Self> {
        let _ = process::raise_file_limit();
        let datapath = Datapath::start(settings, || Ok(Capabilities::Keep))?;
        Ok(Self { datapath, hop_limit: settings.hop_limit, interrupt: SignalFlag::default(), trace: None })
    }

    pub fn datapath(&self) -> Summary {
        self.datapath.summary()
    }

    /// Runs one direction of `order`: its search or fixed rate, then any verification.
    pub fn measure(&mut self, order: &Order, direction: Direction, watcher: &mut dyn Watcher) -> Report {
        let mut report = Report::new(order.clone(), direction, self.datapath.summary());
        let params = TestParams { direction, ..order.proposal.params };
        let kind = if order.rate.is_some() || !matches!(params.workload, Workload::Search { .. }) {
            PhaseKind::Fixed
        } else {
            PhaseKind::Search
        };
        match self.run(kind, &proposals(order, params, order.rate), &mut report, watcher) {
            Ok((measurement, problem)) => {
                report.phases.push(Phase {
                    kind,
                    analysis: Analysis::new(&measurement, &order.method),
                    measurement,
                    qualification: None,
                });
                report.problem = problem;
            }
            Err(problem) => report.problem = Some(problem),
        }
        report.check_validity();
        if order.verify && report.problem.is_none() {
            self.verify(params, &mut report, watcher);
        }
        report
    }

    fn verify(&mut self, params: TestParams, report: &mut Report, watcher: &mut dyn Watcher) {
        // A link with two modes can sustain only its last.
        let Some(max) = report.main().and_then(|phase| phase.analysis.modes.last()).map(|mode| mode.max.rate)
        else {
            return;
        };
        let order = report.order.clone();
        let params = TestParams { held_sub_intervals: 0, ..params };
        let method = Method { split: Split::None, ..order.method };
        let mut tried = None;
        for step in STEPS {
            // The last step's rate may have been rounded down to a row, below this one's.
            let asked =
                tried.map_or(max.scaled(step), |tried: Rate| max.scaled(step).min(tried.scaled(0.999)));
            let measurement =
                match self.run(PhaseKind::Verify, &proposals(&order, params, Some(asked)), report, watcher) {
                    Ok((measurement, None)) => measurement,
                    Ok((_, Some(problem))) | Err(problem) => {
                        return report.problem = Some(Problem::Unverified(Box::new(problem)));
                    }
                };
            let rate = measurement.fixed_rate().unwrap_or(asked);
            let analysis = Analysis::new(&measurement, &method);
            let qualification = Qualification::of(&analysis, rate);
            report.note_rate_change(&measurement, asked);
            report.phases.push(Phase {
                kind: PhaseKind::Verify,
                measurement,
                analysis,
                qualification: Some(qualification),
            });
            if qualification == Qualification::Passed || rate < MIN_RATE.scaled(2.0) {
                return;
            }
            tried = Some(rate);
        }
    }
}

/// One proposal for each flow, sharing the order's rate, bandwidth and limit.
fn proposals(order: &Order, params: TestParams, rate: Option<Rate>) -> Vec<Proposal> {
    let flows = order.flows as u64;
    let share = |rate: Rate, flow: u64| {
        // Whole Mbps where the sum allows it, so that a server's table rows add up to it too.
        let unit = if rate.0.is_multiple_of(1_000_000) && rate >= Rate::mbps(flows) { 1_000_000 } else { 1 };
        Rate((rate.0 / unit + flow) / flows * unit).max(MIN_RATE)
    };
    Vec::from_iter((0..flows).map(|flow| Proposal {
        params: TestParams {
            workload: rate.map_or(params.workload, |rate| Workload::Exact(share(rate, flow))),
            ..params
        },
        bandwidth: u64::from(order.proposal.bandwidth).div_ceil(flows) as u16,
        max_rate: if order.proposal.max_rate == Rate::MAX {
            Rate::MAX
        } else {
            share(order.proposal.max_rate, flow)
        },
        ..order.proposal.clone()
    }))
}
