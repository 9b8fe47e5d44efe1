//! One phase: its flows, from the handshakes until the last has ended.

use std::net::UdpSocket;
use std::sync::Arc;

use super::connect::Connector;
use super::interface_meter::InterfaceMeter;
use super::{Client, Watcher};
use crate::control::handshake::{Agreement, Proposal};
use crate::datapath::{Carriage, Carrier, Datapath, FlowSpec};
use crate::result::analysis::has_settled;
use crate::result::measurement::{FlowRecord, Measurement};
use crate::result::problem::Problem;
use crate::result::{PhaseKind, Report};
use crate::session::ending::Ending;
use crate::session::journal::Trace;
use crate::sys::clock;
use crate::sys::wait::Watchlist;
use crate::units::{MILLI, Nanos};

const REFRESH: Nanos = 20 * MILLI;

fn launch(
    datapath: &mut Datapath,
    socket: UdpSocket,
    agreement: &Agreement,
    trace: Option<Arc<Trace>>,
) -> Result<(FlowRecord, Carriage), Problem> {
    let now = clock::now();
    let (session, journal) = agreement.start(now, trace);
    let carriage = datapath
        .add(Arc::new(socket), session, FlowSpec::new(&agreement.terms, None))
        .map_err(Problem::local)?;
    datapath.launch(carriage.token);
    Ok((FlowRecord::new(&agreement.terms, carriage.local, carriage.remote, now, journal), carriage))
}

/// Whether every flow that still can has reported sub-interval `index`.
fn is_complete(measurement: &Measurement, index: usize) -> bool {
    let passed = |flow: &FlowRecord| {
        flow.ending().is_some() || flow.journal.sub_intervals().skip(index).flatten().next().is_some()
    };
    // A flow that has gone silent is not waited for once the others are two sub-intervals ahead.
    index < measurement.params().sub_interval_count()
        && (measurement.flows().iter().all(passed) || measurement.interval(index + 2).is_some())
}

impl Client {
    /// Gives what was measured, with what cut it short, or else why nothing was.
    pub(super) fn run(
        &mut self,
        kind: PhaseKind,
        proposals: &[Proposal],
        report: &mut Report,
        watcher: &mut dyn Watcher,
    ) -> Result<(Measurement, Option<Problem>), Problem> {
        let mut bells = Watchlist::new().map_err(Problem::local)?;
        bells.add(self.datapath.bell(), 0).map_err(Problem::local)?;
        let device_drops =
            |datapath: &Datapath| datapath.counters().map(|counters| counters.send_drops.get()).sum::<u64>();
        let dropped_before = device_drops(&self.datapath);
        let ident = fastrand::u16(1..u16::MAX - 256);
        let (flows, mut failures) = self.connect(proposals, ident, report)?;
        let interrupted = || self.interrupt.is_raised().then_some(Problem::Interrupted);
        let Some(mut measurement) = Measurement::new(flows) else {
            return Err(failures.pop().unwrap_or(Problem::Interrupted));
        };
        measurement.ident = ident;
        let needed = report.order.min_flows;
        let mut problem =
            if measurement.flows().len() < needed { interrupted().or(failures.pop()) } else { None };
        let started = problem.is_none();
        failures.iter().for_each(|failure| report.note(format!("A flow did not start. {failure}")));

        let mut meter = report
            .order
            .watched_interface
            .as_deref()
            .map(|name| InterfaceMeter::new(name, measurement.params()));
        let mut go_on = started && watcher.phase_began(kind, &measurement);
        let mut running = measurement.flows().len();
        let mut shown = 0;
        let mut settled = false;
        while running > 0 {
            bells.wait(REFRESH).for_each(drop);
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
                    && has_settled(&measurement, shown);
            }
            if measurement.surviving_flows() < needed {
                let broken = measurement.flows().iter().find(|flow| flow.has_failed());
                problem = problem.or(broken.map(|flow| Problem::BrokeOff {
                    ending: flow.ending().unwrap_or(Ending::PeerSilent),
                    server: flow.remote,
                }));
            }
            problem = problem.or(interrupted()).or((!go_on).then_some(Problem::Interrupted));
            if problem.is_some() || settled {
                measurement.flows().iter().for_each(|flow| flow.journal.request_stop());
            }
        }
        watcher.phase_ended();
        if let dropped @ 1.. = device_drops(&self.datapath) - dropped_before {
            report.note(format!(
                "This host's device dropped {dropped} frames after taking them. They are in the loss."
            ));
        }
        for flow in measurement.flows().iter().filter(|flow| flow.has_failed() && problem.is_none()) {
            report.note(format!("A flow to {} broke off; the others carried on.", flow.remote.ip()));
        }
        match problem {
            Some(problem) if !started => Err(problem),
            problem => Ok((measurement, problem)),
        }
    }

    fn connect(
        &mut self,
        proposals: &[Proposal],
        ident: u16,
        report: &mut Report,
    ) -> Result<(Vec<FlowRecord>, Vec<Problem>), Problem> {
        let hosts = report.order.hosts.clone();
        let mut flows = Vec::new();
        let mut failures = Vec::new();
        let connector = Connector {
            hosts: &hosts,
            proposals,
            ident,
            hop_limit: self.hop_limit,
            interrupt: &self.interrupt,
        };
        let connected = connector.connect(|index, outcome| {
            match outcome.and_then(|(socket, agreement)| {
                launch(&mut self.datapath, socket, &agreement, self.trace.clone())
            }) {
                Ok((flow, carriage)) => {
                    report.datapath.carrier = report.datapath.carrier.min(carriage.carrier);
                    report.datapath.fallback = report.datapath.fallback.take().or(carriage.fallback);
                    flows.push((index, flow));
                }
                Err(problem) => failures.push(problem),
            }
        });
        connected.map_err(Problem::local)?;
        flows.sort_by_key(|(index, _)| *index);
        Ok((flows.into_iter().map(|(_, flow)| flow).collect(), failures))
    }
}
