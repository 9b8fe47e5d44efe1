//! The server process: its control loop, signals, and what it tells the operator.

mod control;
pub mod histograms;
mod listener;
pub mod metrics;
pub mod observer;
mod reader;
mod record;
mod register;
mod reload;
pub mod result_log;
mod setup_queues;
pub mod snapshot;
pub mod statistics;
mod supervisor;
pub mod suspects;
mod test_ports;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use log::{error, info, warn};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1};

use self::control::Control;
use self::observer::Observer;
use self::reload::Reloader;
use self::result_log::ResultLog;
use self::statistics::{Reading, Statistics};
use self::supervisor::Supervisor;
use crate::config::ServerConfig;
use crate::datapath::{Capabilities, Datapath};
use crate::logging;
use crate::session::Tracer;
use crate::sys::clock;
use crate::sys::control_socket::ControlSocket;
use crate::sys::process::{self, SignalFlag};
use crate::units::{MILLI, Nanos};

/// Descriptors beside those of the connections.
const SPARE_FILES: u64 = 512;
/// How soon a signal is seen.
const HEARTBEAT: Nanos = 200 * MILLI;

pub struct Server {
    config: ServerConfig,
    control: Control,
    observer: Observer,
    statistics: Option<Statistics>,
}

fn bind_listeners(config: &ServerConfig) -> Result<Vec<ControlSocket>> {
    let mut listeners = Vec::new();
    for &address in &config.listen {
        match ControlSocket::bind(address, config.datapath.hop_limit) {
            Ok(mut listener) => {
                if let Err(error) = listener.add_queues() {
                    warn!(address:%, error:%; "the control port has no filter, so a flood costs more");
                }
                listeners.push(listener);
            }
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && config.listen.len() > 1 => {
                warn!(address:%; "this host lacks the address family, so we do not listen there");
            }
            Err(error) => {
                return Err(error)
                    .with_context(|| format!("cannot listen on {address}; is another server running?"));
            }
        }
    }
    Ok(listeners)
}

fn reading(control: &Control) -> Reading {
    Reading {
        at: clock::now(),
        wall: clock::wall_time(),
        snapshot: control.snapshot(),
        traffic: control.gate.running().traffic,
        setups: control.totals.setups,
        activations: control.totals.activations,
        legacy_connections: control.totals.legacy_connections,
    }
}

impl Server {
    /// `bound` runs once everything is bound, and before any thread is started.
    pub fn start(config: ServerConfig, bound: impl FnOnce() -> Result<Capabilities>) -> Result<Self> {
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let files = process::raise_file_limit().context("cannot raise the limit on open files")?;
        if files < config.policy.limits.max_connections as u64 + SPARE_FILES {
            warn!(files; "the limit on open files is too low for limits.max_connections");
        }
        let listeners = bind_listeners(&config)?;
        let port = listeners.first().context("there is no address to listen on")?.local_addr()?.port();
        let observers = observer::Listeners::bind(port, config.metrics)?;
        let datapath = Datapath::start(&config.datapath, bound)?;
        logging::start_writer().context("cannot start the log's thread")?;
        if let Some(reason) = datapath.summary().fallback {
            warn!(reason = reason.as_str(); "running on sockets, not XDP");
        }
        let results = config.result_log.clone().map(ResultLog::open).transpose()?;
        let observer = observers.serve()?;
        let control = Control::new(&config, listeners, datapath, results, observer.bell())?;
        Ok(Self { config, control, observer, statistics: None })
    }

    pub fn keep_statistics(&mut self, mut statistics: Statistics) -> Result<()> {
        statistics.begin(reading(&self.control))?;
        self.statistics = Some(statistics);
        Ok(())
    }

    pub fn trace_with(&mut self, tracer: Tracer) {
        self.control.tracer = Some(tracer);
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.control.addresses()
    }

    /// Waits up to `HEARTBEAT` for something to do, and does it.
    pub fn turn(&mut self) {
        self.control.turn(HEARTBEAT);
        self.observer.answer(|| self.control.snapshot());
        if let Some(statistics) = &mut self.statistics {
            statistics.advance(clock::now(), &self.control.gate.census(), || reading(&self.control));
        }
    }

    /// Serves until SIGTERM or SIGINT, or with `once` until the first test has ended.
    pub fn run(mut self, once: bool, load: impl Fn() -> Result<ServerConfig> + Send + 'static) -> Result<()> {
        let hangup = SignalFlag::on(&[SIGHUP])?;
        let terminate = SignalFlag::on(&[SIGTERM, SIGINT])?;
        let release = SignalFlag::on(&[SIGUSR1])?;
        let reloader = Reloader::start(load)?;
        let mut supervisor = Supervisor::start()?;
        let summary = self.control.datapath.summary();
        let listen = self.addresses().iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        info!(listen = listen.as_str(), datapath:% = summary.carrier, timestamps:% = summary.stamps; "ready");
        supervisor.tell(NotifyState::Ready);
        while !(self.control.is_idle()
            && (self.control.gate.draining || (once && self.control.has_finished_a_test())))
        {
            self.turn();
            if hangup.take() {
                reloader.begin();
            }
            if let Some(loaded) = reloader.finished() {
                self.reload(loaded);
            }
            if release.take() {
                self.control.datapath.release_ports();
            }
            if terminate.take() {
                self.drain(&supervisor);
            }
            supervisor.show_life(clock::now());
        }
        if let Some(statistics) = self.statistics.take() {
            statistics.finish(reading(&self.control));
        }
        info!("stopped");
        Ok(())
    }

    fn drain(&mut self, supervisor: &Supervisor) {
        if std::mem::replace(&mut self.control.gate.draining, true) {
            info!("stopping the running tests");
            self.control.register.stop_all();
        } else {
            info!("draining: running tests finish, new ones are refused; signal again to stop them");
            supervisor.tell(NotifyState::Stopping);
        }
    }

    fn reload(&mut self, loaded: Result<ServerConfig>) {
        self.control.totals.reload_failed = loaded.is_err();
        match loaded {
            Ok(new) => {
                new.warnings.iter().for_each(|warning| warn!("{warning}"));
                let fixed = |config: &ServerConfig| {
                    let ServerConfig { listen, datapath, metrics, result_log, log_level, log_format, .. } =
                        config.clone();
                    (listen, datapath, metrics, result_log, log_level, log_format)
                };
                if fixed(&new) != fixed(&self.config) {
                    warn!("changes to server.listen, [datapath], [metrics] and [log] wait for a restart");
                }
                self.control.apply(&new);
                info!(keys = new.policy.keys.0.len(); "reloaded");
            }
            Err(fault) => {
                error!(error:% = format!("{fault:#}"); "the reload failed, so the old settings stay in force")
            }
        }
    }
}
