//! How fast this host can send and receive (RFC 9097 section 8.2). Nothing leaves the host.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result};

use super::ring_cost::{self, Arrivals, PACKET};
use super::{Check, Group};
use crate::client::{Client, Unwatched};
use crate::config::ServerConfig;
use crate::control::handshake::Proposal;
use crate::datapath::{Capabilities, Mode, Settings};
use crate::result::{Host, Order};
use crate::server::Server;
use crate::session::params::{Direction, TestParams};
use crate::units::Rate;

/// What one flow delivers between two sockets on loopback, when it is asked for far more.
fn loopback_rate() -> Result<Rate> {
    let settings = Settings { mode: Mode::Socket, workers: Some(1), ..Settings::default() };
    let mut config = ServerConfig {
        listen: vec![(Ipv4Addr::LOCALHOST, 0).into()],
        datapath: settings.clone(),
        ..ServerConfig::default()
    };
    config.policy.limits.fixed_rates_for_all = true;
    let mut server = Server::start(config, || Ok(Capabilities::Keep))?;
    let mut client = Client::start(&settings)?;
    let hosts = server.addresses().into_iter().map(|address| Host::at("loopback", address)).collect();
    let params = TestParams { duration_s: 2, sub_interval_ms: 500, ..TestParams::default() };
    let order =
        Order { rate: Some(Rate::MAX), ..Order::new(hosts, Proposal { params, ..Proposal::default() }) };
    let done = AtomicBool::new(false);
    let report = std::thread::scope(|scope| {
        scope.spawn(|| {
            let server = &mut server;
            while !done.load(Relaxed) {
                server.turn();
            }
        });
        let report = client.measure(&order, Direction::Downstream, &mut Unwatched);
        done.store(true, Relaxed);
        report
    });
    let max = report.main().and_then(|phase| phase.analysis.max_rate());
    max.with_context(|| {
        format!(
            "the loopback test failed: {}",
            report.problem.map(|problem| problem.to_string()).unwrap_or_default()
        )
    })
}

pub fn calibrate() -> Result<Group> {
    let per_worker = |nanos: f64| {
        let gbps = f64::from(PACKET) * 8.0 / nanos;
        format!(
            "{nanos:.0} ns a packet in memory: at most {gbps:.0} Gbps a worker, before the driver's share"
        )
    };
    let sockets = format!("{:.1} Gbps for one flow on loopback", loopback_rate()?.as_mbps() / 1e3);
    let checks = vec![
        Check::ok("XDP send", per_worker(ring_cost::send(1)?)),
        Check::ok("XDP receive", per_worker(ring_cost::receive(Arrivals::default())?)),
        Check::ok("sockets", sockets),
    ];
    Ok(Group { subject: format!("Calibration, with {PACKET}-byte packets"), checks })
}
