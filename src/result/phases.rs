//! Which phases a test has, and what each of their flows asks for.

use super::analysis::{Analysis, Method, Split};
use super::measurement::Measurement;
use super::order::Order;
use super::outcome::{Phase, PhaseKind, Report};
use super::problem::Problem;
use super::verify::{Qualification, STEPS};
use crate::control::handshake::Proposal;
use crate::session::params::{MIN_RATE, TestParams, Workload};
use crate::units::{Rate, ratio};

#[derive(Clone, Debug)]
pub struct FlowPlan {
    /// Its place among the order's hosts.
    pub host: usize,
    pub proposal: Proposal,
}

/// What a phase measured, with what cut it short, or else why it measured nothing.
pub type Ran = Result<(Measurement, Option<Problem>), Problem>;

/// Has `run` carry out the search or the fixed rate of the report's order, then any verification.
pub fn conduct(report: &mut Report, mut run: impl FnMut(PhaseKind, &[FlowPlan], &mut Report) -> Ran) {
    let order = report.order.clone();
    let params = TestParams { direction: report.direction, ..order.proposal.params };
    let searches = order.rate.is_none() && matches!(params.workload, Workload::Search { .. });
    let kind = if searches { PhaseKind::Search } else { PhaseKind::Fixed };
    let plans = Vec::from_iter((0..order.flows).map(|flow| {
        let workload =
            order.rate.map_or(params.workload, |rate| Workload::Exact(share(rate, flow, order.flows)));
        plan(&order, flow, flow % order.hosts.len().max(1), TestParams { workload, ..params })
    }));
    match run(kind, &plans, report) {
        Ok((measurement, problem)) => {
            let analysis = Analysis::new(&measurement, &order.method);
            report.phases.push(Phase { kind, analysis, measurement, qualification: None });
            report.problem = problem;
        }
        Err(problem) => report.problem = Some(problem),
    }
    report.check_validity();
    if order.verify && report.problem.is_none() {
        verify(TestParams { held_sub_intervals: 0, ..params }, report, run);
    }
}

fn verify(
    params: TestParams,
    report: &mut Report,
    mut run: impl FnMut(PhaseKind, &[FlowPlan], &mut Report) -> Ran,
) {
    let order = report.order.clone();
    let Some(search) = report.main().cloned() else { return };
    let Some(last_mode) = search.analysis.stated_modes().last().map(|mode| mode.max) else { return };
    // A burst allowance cannot be held for a whole phase, and what follows it is worth confirming.
    let sustained = report.verdict().and_then(|verdict| verdict.sustained);
    let sustained = sustained.filter(|_| !matches!(order.method.split, Split::After(_)));
    let target = sustained.unwrap_or(last_mode.rate);
    let method = Method { split: Split::None, ..order.method };
    let mut limit = Rate::MAX;
    for step in STEPS {
        let asked = target.scaled(step).min(limit);
        let plans = verifying_plans(&order, params, &search.measurement, last_mode.number - 1, asked);
        let measurement = match run(PhaseKind::Verify, &plans, report) {
            Ok((measurement, None)) => measurement,
            Ok((_, Some(problem))) | Err(problem) => {
                return report.problem = Some(Problem::Unverified(Box::new(problem)));
            }
        };
        let rate = measurement.fixed_rate().unwrap_or(asked);
        let analysis = Analysis::new(&measurement, &method);
        let qualification = match Qualification::of(&analysis, rate).near(rate, target) {
            Qualification::Passed if sustained.is_some() => Qualification::OnlySustained,
            qualification => qualification,
        };
        if measurement.flows().len() == plans.len() {
            report.note_rate_change(&measurement, asked);
        }
        report.phases.push(Phase {
            kind: PhaseKind::Verify,
            measurement,
            analysis,
            qualification: Some(qualification),
        });
        if qualification.is_final() || rate < MIN_RATE.scaled(2.0) {
            return;
        }
        // This step's rate may have been rounded down to a row, below the next one's.
        limit = rate.scaled(0.999);
    }
}

/// Shares `rate` among the flows that lasted, as their hosts shared the search's sub-interval `index`.
fn verifying_plans(
    order: &Order,
    params: TestParams,
    search: &Measurement,
    index: usize,
    rate: Rate,
) -> Vec<FlowPlan> {
    let lasting = || search.flows().iter().filter(|flow| !flow.has_failed());
    let carried = |host: Option<usize>| -> u64 {
        let flows = lasting().filter(|flow| host.is_none_or(|host| flow.host == host));
        flows.filter_map(|flow| Some(flow.journal.sub_interval(index)?.rate(flow.ip_overhead).0)).sum()
    };
    let mut plans = Vec::new();
    for host in 0..order.hosts.len() {
        let flows = lasting().filter(|flow| flow.host == host).count();
        let hosts_rate = rate.scaled(ratio(carried(Some(host)), carried(None)));
        for flow in 0..flows {
            let workload = Workload::Exact(share(hosts_rate, flow, flows));
            plans.push(plan(order, plans.len(), host, TestParams { workload, ..params }));
        }
    }
    plans
}

/// In whole Mbps where the sum allows it, so that a server's table rows add up to it too.
fn share(rate: Rate, flow: usize, flows: usize) -> Rate {
    let flows = flows as u64;
    let unit = if rate.0.is_multiple_of(1_000_000) && rate >= Rate::mbps(flows) { 1_000_000 } else { 1 };
    Rate((rate.0 / unit + flow as u64) / flows * unit).max(MIN_RATE)
}

/// With the flow's share of the order's bandwidth and limit.
fn plan(order: &Order, flow: usize, host: usize, params: TestParams) -> FlowPlan {
    let whole = &order.proposal;
    let proposal = Proposal {
        params,
        bandwidth: usize::from(whole.bandwidth).div_ceil(order.flows) as u16,
        max_rate: if whole.max_rate == Rate::MAX {
            Rate::MAX
        } else {
            share(whole.max_rate, flow, order.flows)
        },
        ..whole.clone()
    };
    FlowPlan { host, proposal }
}
