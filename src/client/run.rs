//! One phase: its flows, from the handshakes until the last has ended.

use std::net::UdpSocket;
use std::sync::Arc;

use super::connect::Connector;
use super::interface_meter::InterfaceMeter;
use super::{Client, Watcher};
use crate::control::handshake::{Agreement, Failure};
use crate::datapath::{Carriage, Carrier, Datapath, FlowSpec};
use crate::result::analysis::has_settled;
use crate::result::measurement::{FlowRecord, Measurement};
use crate::result::phases::{FlowPlan, Ran};
use crate::result::problem::Problem;
use crate::result::{PhaseKind, Report};
use crate::session::journal::Trace;
use crate::session::timeline::Timeline;
use crate::sys::clock;
use crate::sys::wait::Watchlist;
use crate::units::{MILLI, Nanos};

const REFRESH: Nanos = 20 * MILLI;

fn launch(
    datapath: &mut Datapath,
    socket: UdpSocket,
    agreement: &Agreement,
    timeline: &Timeline,
    trace: Option<Arc<Trace>>,
) -> Result<(FlowRecord, Carriage), Problem> {
    let now = clock::now();
    let (session, journal) = agreement.start(now, timeline, trace);
    let mut spec = FlowSpec::new(&agreement.terms, None);
    spec.round_trip = Some(agreement.round_trip);
    let carriage = datapath.add(Arc::new(socket), session, spec).map_err(Problem::local)?;
    datapath.launch(carriage.token);
    Ok((FlowRecord::new(&agreement.terms, carriage.local, carriage.remote, now, journal), carriage))
}

/// Whether every flow that still can has reported sub-interval `index`.
fn is_complete(measurement: &Measurement, index: usize) -> bool {
    let passed = |flow: &FlowRecord| flow.ending().is_some() || flow.journal.has_reached(index);
    // A flow that has gone silent is not waited for once the others are two sub-intervals ahead.
    index < measurement.params().sub_interval_count()
        && (measurement.flows().iter().all(passed) || measurement.interval(index + 2).is_some())
}

impl Client {
    pub(super) fn run(
        &mut self,
        kind: PhaseKind,
        plans: &[FlowPlan],
        report: &mut Report,
        watcher: &mut dyn Watcher,
    ) -> Ran {
        let mut bells = Watchlist::new().map_err(Problem::local)?;
        bells.add(self.datapath.bell(), 0).map_err(Problem::local)?;
        let ident = fastrand::u16(1..u16::MAX - 256);
        let timeline = Timeline::new(plans.len());
        let (flows, mut failures) = self.connect(plans, ident, &timeline, report)?;
        let interrupted = || self.interrupt.is_raised().then_some(Problem::Interrupted);
        let Some(mut measurement) = Measurement::new(flows) else {
            return Err(failures.pop().unwrap_or(Problem::Interrupted));
        };
        measurement.ident = ident;
        let needed = report.order.min_flows.min(plans.len());
        let mut problem =
            if measurement.flows().len() < needed { interrupted().or(failures.pop()) } else { None };
        let started = problem.is_none();
        failures.iter().for_each(|failure| report.note(format!("A flow did not start. {failure}")));
        report.flow_unanswered |= failures.iter().any(|failure| {
            matches!(
                failure,
                Problem::Handshake { failure: Failure::NoSetupResponse | Failure::NoActivationResponse, .. }
            )
        });

        let mut meter = report
            .order
            .watched_interface
            .as_deref()
            .map(|name| InterfaceMeter::new(name, measurement.params(), timeline));
        let mut go_on = started && watcher.phase_began(kind, &measurement);
        let mut running = measurement.flows().len();
        let mut shown = 0;
        let mut settled = false;
        while running > 0 {
            let sample_in = meter.as_ref().map_or(REFRESH, |meter| meter.due().since(clock::now()));
            bells.wait(sample_in.min(REFRESH)).for_each(drop);
            for finished in self.datapath.service(clock::now()) {
                running -= 1;
                if let Some(reason) = finished.fallback {
                    report.datapath.carrier = Carrier::Socket;
                    report.datapath.fallback.get_or_insert_with(|| reason.to_owned());
                }
                report.stamps = report.stamps.into_iter().chain(finished.stamps).min();
            }
            measurement.interface_rates.extend(meter.as_mut().and_then(InterfaceMeter::sample));
            while started && is_complete(&measurement, shown) {
                go_on &= measurement.interval(shown).is_none_or(|interval| watcher.interval_ended(&interval));
                shown += 1;
                settled |= report.order.until_stable
                    && kind == PhaseKind::Search
                    && has_settled(&measurement, report.order.method.preamble..shown);
            }
            problem = problem.or_else(|| Problem::breaking_off(&measurement, needed));
            problem = problem.or(interrupted()).or((!go_on).then_some(Problem::Interrupted));
            if problem.is_some() || settled {
                measurement.flows().iter().for_each(|flow| flow.journal.request_stop());
            }
        }
        watcher.phase_ended();
        match problem {
            Some(problem) if !started => Err(problem),
            problem => Ok((measurement, problem)),
        }
    }

    fn connect(
        &mut self,
        plans: &[FlowPlan],
        ident: u16,
        timeline: &Timeline,
        report: &mut Report,
    ) -> Result<(Vec<FlowRecord>, Vec<Problem>), Problem> {
        let mut flows = Vec::new();
        let mut failures = Vec::new();
        let mut connector =
            Connector::new(&report.order.hosts, plans, ident, self.hop_limit).map_err(Problem::local)?;
        connector.connect(&self.interrupt, |index, outcome| {
            match outcome.and_then(|(socket, agreement)| {
                let trace = match (&self.tracer, socket.local_addr(), socket.peer_addr()) {
                    (Some(tracer), Ok(local), Ok(remote)) => tracer(agreement.membership, local, remote),
                    _ => self.trace.clone(),
                };
                launch(&mut self.datapath, socket, &agreement, timeline, trace)
            }) {
                Ok((flow, carriage)) => {
                    report.datapath.carrier = report.datapath.carrier.min(carriage.carrier);
                    report.datapath.fallback = report.datapath.fallback.take().or(carriage.fallback);
                    flows.push((index, flow.of_host(plans[index].host)));
                }
                Err(problem) => failures.push(problem),
            }
        });
        connector.reorder(&mut report.order.hosts);
        flows.sort_by_key(|(index, _)| *index);
        Ok((flows.into_iter().map(|(_, flow)| flow).collect(), failures))
    }
}
