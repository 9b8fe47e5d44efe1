//! Runs RFC 8337 tests, each on a connection of its own.

use anyhow::{Result, ensure};

use super::connect::probe;
use super::{Client, Unwatched};
use crate::control::handshake::Proposal;
use crate::mbm::finding::Finding;
use crate::mbm::plan::Spec;
use crate::report::mbm::TestResult;
use crate::result::phases::FlowPlan;
use crate::result::problem::Problem;
use crate::result::{Order, PhaseKind, Report};
use crate::session::params::{TestParams, Workload};
use crate::sys::netlink::Netlink;
use crate::sys::nic::Nic;
use crate::units::Rate;
use crate::wire::frame::IpFlow;
use crate::wire::mbm::Evidence;

/// Refuses a test that this host's route or port cannot carry.
pub fn check_host(order: &Order, spec: &Spec) -> Result<()> {
    for host in &order.hosts {
        let Ok((local, route)) = probe(host.address) else { continue };
        ensure!(
            spec.mtu <= route.mtu,
            "--mtu {} needs a route that carries it; the one to {} has {}",
            spec.mtu,
            host.name,
            route.mtu
        );
        if let Some((name, speed)) = port_speed(IpFlow { local, remote: host.address, tos: 0, hop_limit: 1 })
        {
            ensure!(
                spec.ip_rate() <= speed,
                "{} needs a port of {}, and {name} runs at {speed}",
                spec.test,
                spec.ip_rate()
            );
        }
    }
    Ok(())
}

fn port_speed(flow: IpFlow) -> Option<(String, Rate)> {
    let netlink = Netlink::open().ok()?;
    let index = netlink.next_hop(&flow).ok()?.device;
    let name = netlink.devices().ok()?.into_iter().find(|device| device.index == index)?.name;
    Nic(&name).speed().map(|speed| (name, speed))
}

impl Client {
    /// `order` gives the server, the key, the direction, and as its duration the test's budget.
    pub fn run_mbm(&mut self, order: &Order, spec: Spec) -> Result<TestResult, Problem> {
        let params = TestParams { workload: Workload::Mbm(spec.words()), ..order.proposal.params };
        let mut report = Report::new(order.clone(), params.direction, self.datapath.summary());
        let (measurement, problem) = self.run(
            PhaseKind::Fixed,
            &[FlowPlan { host: 0, proposal: Proposal { params, ..order.proposal.clone() } }],
            &mut report,
            &mut Unwatched,
        )?;
        let evidence = match (measurement.first().journal.evidence(), problem) {
            (Some(evidence), _) => *evidence,
            (None, Some(problem @ Problem::BrokeOff { .. })) => return Err(problem),
            (None, _) => Evidence::default(),
        };
        let ecn_refused = measurement.params().tos & 3 != params.tos & 3;
        let finding = if ecn_refused {
            Finding::EcnUnavailable
        } else {
            Finding::from_repr(evidence.finding).unwrap_or(Finding::Interrupted)
        };
        Ok(TestResult { spec, finding, evidence, carrier: report.datapath.carrier })
    }
}
