//! All that came of a test: its phases, its problem if it had one, and what was unusual.

use super::analysis::Analysis;
use super::circumstances;
use super::measurement::Measurement;
use super::order::Order;
use super::problem::Problem;
use super::verdict::Verdict;
use super::verify::Qualification;
use crate::datapath::{Carrier, StampSource, Summary};
use crate::session::params::Direction;
use crate::units::Rate;
use crate::wire::envelope::Side;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum PhaseKind {
    Search,
    Fixed,
    Verify,
}

#[derive(Clone, Debug)]
pub struct Phase {
    pub kind: PhaseKind,
    pub measurement: Measurement,
    pub analysis: Analysis,
    pub qualification: Option<Qualification>,
}

/// One direction of a test.
#[derive(Clone, Debug)]
pub struct Report {
    pub order: Order,
    pub direction: Direction,
    pub phases: Vec<Phase>,
    pub problem: Option<Problem>,
    pub datapath: Summary,
    /// Of the packets that reached us.
    pub stamps: Option<StampSource>,
    /// Of the packets that we sent.
    pub hop_limit: Option<u8>,
    /// A server left some flow's handshake unanswered.
    pub flow_unanswered: bool,
    /// Unusual circumstances.
    pub notes: Vec<String>,
}

impl Report {
    pub fn new(order: Order, direction: Direction, datapath: Summary) -> Self {
        Self {
            order,
            direction,
            phases: Vec::new(),
            problem: None,
            datapath,
            stamps: None,
            hop_limit: None,
            flow_unanswered: false,
            notes: Vec::new(),
        }
    }

    pub fn without_datapath(order: Order, direction: Direction) -> Self {
        let datapath = Summary {
            carrier: Carrier::Socket,
            stamps: StampSource::User,
            xdp_mode: None,
            fallback: None,
            sampled_checksums: false,
        };
        Self::new(order, direction, datapath)
    }

    /// For a test that failed before there was a data path.
    pub fn unstarted(order: Order, direction: Direction, problem: Problem) -> Self {
        Self { problem: Some(problem), ..Self::without_datapath(order, direction) }
    }

    /// The search, or the fixed rate that was asked for.
    pub fn main(&self) -> Option<&Phase> {
        self.phases.first()
    }

    pub fn verdict(&self) -> Option<Verdict> {
        let main = self.main()?;
        Verdict::new(&main.measurement, &main.analysis, Side::Client, self.order.verify)
    }

    /// Whether the main phase ran to its end. A verification that could not run does not spoil it.
    pub fn is_valid(&self) -> bool {
        self.main().is_some() && matches!(self.problem, None | Some(Problem::Unverified(_)))
    }

    pub fn stamp_source(&self) -> StampSource {
        self.stamps.unwrap_or(self.datapath.stamps)
    }

    pub fn note(&mut self, note: String) {
        if !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Notes a fixed rate that differs noticeably from the one that we asked for.
    pub fn note_rate_change(&mut self, measurement: &Measurement, asked: Rate) {
        let granted = measurement.fixed_rate().filter(|granted| granted.0.abs_diff(asked.0) > asked.0 / 200);
        if let Some(granted) = granted {
            let why = if measurement.first().extensions {
                "The server limits fixed rates"
            } else {
                "This server offers only its table's rows"
            };
            self.note(format!("{why}: it ran {granted} in place of {asked}."));
        }
    }

    /// Looks over the main phase for what makes it invalid or unusual.
    pub fn check_validity(&mut self) {
        let Some(Phase { measurement, analysis, .. }) = self.main().cloned() else { return };
        if analysis.impossible_intervals > 0 {
            self.problem = Some(Problem::ImpossibleCounters);
        } else if analysis.whole.is_none() {
            self.problem.get_or_insert(Problem::NothingMeasured);
        }
        if let Some(rate) = self.order.rate.filter(|_| measurement.flows().len() == self.order.flows) {
            self.note_rate_change(&measurement, rate);
        }
        let broken = measurement.flows().iter().filter(|flow| flow.has_failed() && self.problem.is_none());
        let mut notes: Vec<String> = broken
            .map(|flow| format!("A flow to {} broke off; the others carried on.", flow.remote.ip()))
            .collect();
        notes.extend(
            measurement.flows().iter().flat_map(|flow| circumstances::changes(&self.order, &flow.params)),
        );
        notes.extend(circumstances::incidents(&measurement));
        notes.into_iter().for_each(|note| self.note(note));
    }
}
