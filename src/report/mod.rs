//! Results: what they mean, and how they are written for people and for machines.

pub mod analysis;
pub mod csv;
pub mod html;
pub mod json;
pub mod mbm;
pub mod measurement;
pub mod problem;
pub mod text;
mod tr181;
pub mod trace;
pub mod udpst_text;
pub mod verdict;
pub mod verify;

use std::net::SocketAddr;

use self::analysis::{Analysis, Method};
use self::measurement::Measurement;
use self::problem::Problem;
use self::verdict::Verdict;
use self::verify::Qualification;
use crate::datapath::{Carrier, StampSource, Summary};
use crate::proto::handshake::Proposal;
use crate::proto::lifecycle::QUIET_AFTER;
use crate::proto::params::Direction;
use crate::units::{MILLI, Nanos, Rate, WallTime};
use crate::wire::envelope::Side;

/// What Ethernet adds to an IP packet: its header, then also the FCS, then also a VLAN tag.
pub const ETHERNET_FRAMING: [u32; 3] = [14, 18, 22];
/// The header, FCS, preamble and gap: all that a packet takes of the line.
pub const LINE_FRAMING: u32 = 38;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    pub name: String,
    pub address: SocketAddr,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::Display)]
pub enum Family {
    #[default]
    Any,
    #[strum(serialize = "IPv4")]
    Ipv4,
    #[strum(serialize = "IPv6")]
    Ipv6,
}

/// What the user asked for.
#[derive(Clone, Debug)]
pub struct Order {
    /// The flows take turns among them.
    pub hosts: Vec<Host>,
    pub family: Family,
    /// For the whole test; each flow gets its share of the bandwidth and the limit.
    pub proposal: Proposal,
    pub flows: usize,
    pub min_flows: usize,
    /// A fixed rate, shared among the flows.
    pub rate: Option<Rate>,
    pub verify: bool,
    pub until_stable: bool,
    pub method: Method,
    pub watched_interface: Option<String>,
    pub note: Option<String>,
}

impl Order {
    /// Without one of its own, a test waits for a packet only until it gives up on the path.
    pub fn tmax_ms(&self) -> Nanos {
        self.proposal.tmax.unwrap_or(QUIET_AFTER) / MILLI
    }

    /// One flow to each host, with the defaults for all else.
    pub fn new(hosts: Vec<Host>, proposal: Proposal) -> Self {
        Self {
            flows: hosts.len(),
            min_flows: hosts.len(),
            hosts,
            family: Family::Any,
            proposal,
            rate: None,
            verify: false,
            until_stable: false,
            method: Method::default(),
            watched_interface: None,
            note: None,
        }
    }
}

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
            notes: Vec::new(),
        }
    }

    /// For a test that failed before there was a data path.
    pub fn unstarted(order: Order, direction: Direction, problem: Problem) -> Self {
        let datapath =
            Summary { carrier: Carrier::Socket, stamps: StampSource::User, xdp_mode: None, fallback: None };
        Self { problem: Some(problem), ..Self::new(order, direction, datapath) }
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
        if let Some(granted) = granted.filter(|_| measurement.flows().len() == self.order.flows) {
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
        if let Some(rate) = self.order.rate {
            self.note_rate_change(&measurement, rate);
        }
        let (asked, granted, incidents) =
            (self.order.proposal.params, *measurement.params(), measurement.incidents());
        let notes = [
            (
                granted.duration_s < asked.duration_s,
                format!("The server shortened the test to {} s.", granted.duration_s),
            ),
            (
                granted.tos >> 2 != asked.tos >> 2,
                format!("The server changed the DSCP to {}.", granted.tos >> 2),
            ),
            (granted.ce_thresh == 0 && asked.ce_thresh > 0, "The server did not grant ECN.".to_owned()),
            (
                self.order.rate.is_none() && granted.workload != asked.workload,
                "The server changed the starting rate.".to_owned(),
            ),
            (incidents.ecn_bleached, "The path cleared the ECN marks.".to_owned()),
            (
                incidents.status_lost > 0,
                format!("{} Status PDUs were lost on the way back.", incidents.status_lost),
            ),
            (
                incidents.went_quiet || incidents.peer_went_quiet,
                "Traffic stopped altogether for a while.".to_owned(),
            ),
        ];
        notes.into_iter().filter(|(applies, _)| *applies).for_each(|(_, note)| self.note(note));
    }
}

pub fn rounded(value: f64, decimals: i32) -> f64 {
    let scale = 10f64.powi(decimals);
    (value * scale).round() / scale
}

pub fn mbps(rate: Rate) -> f64 {
    rounded(rate.as_mbps(), 2)
}

/// RFC 3339 in UTC, to the microsecond.
pub fn timestamp(time: WallTime) -> String {
    format!("{:.6}", jiff::Timestamp::from_nanosecond(time.0.into()).unwrap_or_default())
}
