//! The server process: its control loop, signals, and what it tells the operator.

mod control;
mod metrics;
pub mod observer;
mod record;
pub mod result_log;
pub mod snapshot;
mod test_ports;

use std::net::SocketAddr;

use anyhow::{Context, Result};
use log::{error, info, warn};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::control::Control;
use self::observer::Observer;
use self::result_log::ResultLog;
use crate::config::ServerConfig;
use crate::datapath::Datapath;
use crate::sys::clock;
use crate::sys::control_socket::ControlSocket;
use crate::sys::process::{self, SignalFlag};
use crate::units::{MILLI, Moment, Nanos};

/// Descriptors beside those of the connections.
const SPARE_FILES: u64 = 256;
/// How soon a signal is seen.
const HEARTBEAT: Nanos = 200 * MILLI;

pub struct Server {
    config: ServerConfig,
    control: Control,
    observer: Observer,
}

fn bind_listeners(config: &ServerConfig) -> Result<Vec<ControlSocket>> {
    let mut listeners = Vec::new();
    for &address in &config.listen {
        match ControlSocket::bind(address, config.datapath.hop_limit) {
            Ok(listener) => listeners.push(listener),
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

impl Server {
    /// `bound` runs once nothing needs privileges any more, and before any thread is started.
    pub fn start(config: ServerConfig, bound: impl FnOnce() -> Result<()>) -> Result<Self> {
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let files = process::raise_file_limit().context("cannot raise the limit on open files")?;
        if files < config.policy.limits.max_connections as u64 + SPARE_FILES {
            warn!(files; "the limit on open files is too low for limits.max_connections");
        }
        let listeners = bind_listeners(&config)?;
        let port = listeners.first().context("there is no address to listen on")?.local_addr()?.port();
        let doors = observer::Doors::bind(port, config.metrics)?;
        let datapath = Datapath::start(&config.datapath, bound)?;
        if let Some(reason) = datapath.summary().fallback {
            warn!(reason = reason.as_str(); "running on sockets, not XDP");
        }
        let results = config.result_log.clone().map(ResultLog::open).transpose()?;
        let observer = doors.serve()?;
        let control = Control::new(&config, listeners, datapath, results, observer.bell())?;
        Ok(Self { config, control, observer })
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.control.addresses()
    }

    /// Waits up to `HEARTBEAT` for something to do, and does it.
    pub fn turn(&mut self) {
        self.control.turn(HEARTBEAT);
        self.observer.answer(|| self.control.snapshot());
    }

    /// Serves until SIGTERM or SIGINT, or with `once` until the first test has ended.
    pub fn run(mut self, once: bool, load: impl Fn() -> Result<ServerConfig>) -> Result<()> {
        let hangup = SignalFlag::on(&[SIGHUP])?;
        let terminate = SignalFlag::on(&[SIGTERM, SIGINT])?;
        let summary = self.control.datapath.summary();
        let listen = self.addresses().iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
        info!(listen = listen.as_str(), datapath:% = summary.carrier, timestamps:% = summary.stamps; "ready");
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        let watchdog = sd_notify::watchdog_enabled().map(|period| period.as_nanos() as Nanos / 3);
        let mut next_sign_of_life = Moment(0);
        while !(self.control.is_idle()
            && (self.control.gate.draining || (once && self.control.has_finished_a_test())))
        {
            self.turn();
            if hangup.take() {
                self.reload(load());
            }
            if terminate.take() {
                self.drain();
            }
            if let Some(period) = watchdog.filter(|_| clock::now() >= next_sign_of_life) {
                let _ = sd_notify::notify(&[NotifyState::Watchdog]);
                next_sign_of_life = clock::now() + period;
            }
        }
        info!("stopped");
        Ok(())
    }

    fn drain(&mut self) {
        if std::mem::replace(&mut self.control.gate.draining, true) {
            info!("stopping the running tests");
            self.control.stop_all();
        } else {
            info!("draining: running tests finish, new ones are refused; signal again to stop them");
            let _ = sd_notify::notify(&[NotifyState::Stopping]);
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
                info!(keys = new.policy.keys.0.len(); "reloaded");
                self.control.gate.policy = new.policy;
                self.control.test_ports = new.test_ports;
            }
            Err(fault) => {
                error!(error:% = format!("{fault:#}"); "the reload failed, so the old settings stay in force")
            }
        }
    }
}
