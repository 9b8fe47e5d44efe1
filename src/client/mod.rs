//! The client process: it connects flows, runs their phases, and gathers the reports.

mod connect;
pub mod hosts;
mod icmp;
mod interface_meter;
pub mod mbm;
mod run;
pub mod trace;

use std::sync::Arc;

use anyhow::Result;

use crate::datapath::{Capabilities, Datapath, Settings, Summary};
use crate::result::measurement::{Interval, Measurement};
use crate::result::{Order, PhaseKind, Report, phases};
use crate::session::Tracer;
use crate::session::journal::Trace;
use crate::session::params::Direction;
use crate::sys::process::{self, SignalFlag};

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
    /// Takes the place of `trace`.
    pub tracer: Option<Tracer>,
}

impl Client {
    pub fn start(settings: &Settings) -> Result<Self> {
        let _ = process::raise_file_limit();
        let datapath = Datapath::start(settings, || Ok(Capabilities::Keep))?;
        Ok(Self {
            datapath,
            hop_limit: settings.hop_limit,
            interrupt: SignalFlag::default(),
            trace: None,
            tracer: None,
        })
    }

    pub fn datapath(&self) -> Summary {
        self.datapath.summary()
    }

    /// Runs one direction of `order`: its search or fixed rate, then any verification.
    pub fn measure(&mut self, order: &Order, direction: Direction, watcher: &mut dyn Watcher) -> Report {
        let mut report = Report::new(order.clone(), direction, self.datapath.summary());
        report.hop_limit = Some(self.hop_limit);
        phases::conduct(&mut report, |kind, plans, report| self.run(kind, plans, report, watcher));
        report
    }
}
