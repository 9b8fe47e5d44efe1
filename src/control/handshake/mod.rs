//! The client's control phase (draft -07 sections 5 and 6). No PDU is sent twice: another try
//! is another handshake.

pub mod opening;

use std::sync::Arc;

use super::keys::Key;
use crate::capacity::receiver::LoadReceiver;
use crate::capacity::search::{Orders, Steering};
use crate::capacity::sender::{LEAD_IN, LoadSender};
use crate::mbm::{self, plan::Spec};
use crate::session::Session;
use crate::session::journal::{Journal, Trace};
use crate::session::params::{self, Direction, Terms, TestParams, Workload};
use crate::session::rate_table::MtuOptions;
use crate::session::shaper::Shaper;
use crate::session::timeline::Timeline;
use crate::units::{Moment, Nanos, Rate, WallClock};
use crate::wire::activation::Activation;
use crate::wire::dialect::Dialect;
use crate::wire::envelope::{AuthMode, Envelope, Side};
use crate::wire::fields::{Pdu, PduBytes};
use crate::wire::frame::Route;
use crate::wire::sending_rate::SendingRate;
use crate::wire::setup::{Membership, Setup, SetupRefusal};

/// What a client asks of one connection.
#[derive(Clone, Debug)]
pub struct Proposal {
    pub dialect: Dialect,
    pub key: Option<Key>,
    /// Used with a key.
    pub mode: AuthMode,
    pub options: MtuOptions,
    pub params: TestParams,
    /// Mbps, for the server's admission; zero states none.
    pub bandwidth: u16,
    /// The most that a server can make this connection send.
    pub max_rate: Rate,
    /// Downstream, count a packet as lost if it is this much later than the fastest.
    pub tmax: Option<Nanos>,
    pub header_checksums: bool,
    pub offer_extensions: bool,
    /// Also detailed reports, which a server's earlier release does not know.
    pub offer_detail: bool,
}

impl Default for Proposal {
    fn default() -> Self {
        Self {
            dialect: Dialect::default(),
            key: None,
            mode: AuthMode::Control,
            options: MtuOptions::default(),
            params: TestParams::default(),
            bandwidth: 0,
            max_rate: Rate::MAX,
            tmax: None,
            header_checksums: false,
            offer_extensions: true,
            offer_detail: true,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    NoSetupResponse,
    NoActivationResponse,
    /// `version` is the one that the server names. An `unsigned` refusal could be anyone's.
    SetupRefused {
        code: u8,
        version: u16,
        unsigned: bool,
    },
    /// The server's clock minus ours, in seconds.
    ClockSkew(i32),
    ActivationRefused {
        code: u8,
    },
    /// The server accepted with parameters that no test can run on.
    Unusable,
    NoExtensions,
}

pub enum Progress {
    Waiting,
    /// Send `request` to the server's `port`, and listen only there from now on.
    Activate {
        port: u16,
        request: Box<PduBytes>,
    },
    Ready(Box<Agreement>),
}

/// A finished handshake.
#[derive(Clone, Debug)]
pub struct Agreement {
    pub terms: Terms,
    pub membership: Membership,
    /// Of the Setup Request, before any load.
    pub round_trip: Nanos,
    first_rate: SendingRate,
    mbm: Option<Spec>,
}

impl Agreement {
    pub fn start(
        &self,
        now: Moment,
        timeline: &Timeline,
        trace: Option<Arc<Trace>>,
    ) -> (Box<dyn Session>, Arc<Journal>) {
        let terms = self.terms.clone();
        let sends_load = self.terms.sends_load();
        let journal = Journal::new(&terms.params, sends_load);
        let mbm =
            self.mbm.and_then(|spec| mbm::session(now, spec, &terms, self.membership.ident, journal.clone()));
        let session: Box<dyn Session> = if let Some(session) = mbm {
            session
        } else if sends_load {
            let steering = Steering::Client(Orders::new(&self.first_rate, &terms));
            Box::new(
                LoadSender::new(now + LEAD_IN, terms, steering, journal.clone())
                    .on_timeline(timeline, self.round_trip),
            )
        } else {
            Box::new(
                LoadReceiver::new(now, terms, None, journal.clone())
                    .on_timeline(timeline)
                    .with_trace(trace, self.membership.index),
            )
        };
        (session, journal)
    }
}

#[derive(Debug)]
pub struct Handshake {
    proposal: Proposal,
    membership: Membership,
    envelope: Envelope,
    route: Route,
    clock: WallClock,
    began: Moment,
    round_trip: Nanos,
    /// Whether the server granted our extensions; `None` until it has answered the Setup Request.
    extensions: Option<bool>,
    /// The best explanation, should nothing authentic come.
    hint: Option<Failure>,
}

impl Handshake {
    /// Also gives the Setup Request to send.
    pub fn begin(
        now: Moment,
        clock: WallClock,
        proposal: Proposal,
        membership: Membership,
        route: Route,
    ) -> (Self, PduBytes) {
        let dialect = proposal.dialect;
        let unix_time = clock.at(now).unix_seconds();
        let envelope = match &proposal.key {
            Some(key) => {
                Envelope::keyed(dialect, Side::Client, proposal.mode, key.id, &key.secret, unix_time)
            }
            None => Envelope::open_mode(dialect, Side::Client),
        };
        let envelope = envelope.with_checksums(proposal.header_checksums);
        let upstream = proposal.bandwidth > 0 && proposal.params.direction == Direction::Upstream;
        let offer = proposal.offer_extensions && dialect == Dialect::Rfc9946;
        let request = Setup {
            version: dialect.version(),
            membership,
            command: Setup::REQUEST,
            max_bandwidth: proposal.bandwidth | (u16::from(upstream) * Setup::UPSTREAM),
            modifiers: proposal.options.modifiers() | (u8::from(offer) * Setup::EXTENSIONS_OFFERED),
            ..Setup::default()
        };
        let request = envelope.seal(request, unix_time);
        (
            Self {
                proposal,
                membership,
                envelope,
                route,
                clock,
                began: now,
                round_trip: 0,
                extensions: None,
                hint: None,
            },
            request,
        )
    }

    /// Of the Setup Request, once that is answered.
    pub fn round_trip(&self) -> Nanos {
        self.round_trip
    }

    /// The failure to report if nothing more comes.
    pub fn timed_out(&self) -> Failure {
        match self.extensions {
            None => self.hint.unwrap_or(Failure::NoSetupResponse),
            Some(_) => Failure::NoActivationResponse,
        }
    }

    pub fn receive(&mut self, now: Moment, datagram: &[u8]) -> Result<Progress, Failure> {
        let unix_time = self.clock.at(now).unix_seconds();
        match self.extensions {
            None => {
                self.round_trip = now.since(self.began);
                self.on_setup_response(datagram, unix_time)
            }
            Some(extensions) => match self.envelope.open::<Activation>(datagram, unix_time) {
                Ok(response) if response.response == Activation::ACCEPTED => {
                    self.agree(&response, extensions)
                }
                Ok(response) => Err(Failure::ActivationRefused { code: response.response }),
                Err(_) => Ok(Progress::Waiting),
            },
        }
    }

    fn answers_us(&self, response: &Setup) -> bool {
        let ours = !self.envelope.dialect.has_multi_connection() || response.membership == self.membership;
        response.command == Setup::RESPONSE && ours
    }

    fn on_setup_response(&mut self, datagram: &[u8], unix_time: u32) -> Result<Progress, Failure> {
        let refused = |response: Setup, unsigned| Failure::SetupRefused {
            code: response.response,
            version: response.version,
            unsigned,
        };
        let Ok(authentic) = self.envelope.authenticate::<Setup>(datagram, unix_time) else {
            let claimed = Setup::decode(self.envelope.dialect, datagram).ok();
            let claimed = claimed.filter(|response| {
                self.answers_us(response) && SetupRefusal::from_repr(response.response).is_some()
            });
            if let Some(response) = claimed {
                // Without a key nothing is authentic, so there is nothing better to wait for.
                self.hint = Some(refused(response, true));
                if self.proposal.key.is_none() {
                    return Err(refused(response, false));
                }
            }
            return Ok(Progress::Waiting);
        };
        let response = authentic.pdu;
        match authentic.skew {
            _ if !self.answers_us(&response) => return Ok(Progress::Waiting),
            Some(skew) => return Err(Failure::ClockSkew(skew)),
            None if response.response != Setup::ACCEPTED => return Err(refused(response, false)),
            None if response.test_port == 0 => return Err(Failure::Unusable),
            None => {}
        }
        let extensions =
            self.proposal.offer_extensions && response.modifiers & Setup::EXTENSIONS_GRANTED != 0;
        self.extensions = Some(extensions);
        let params = &mut self.proposal.params;
        params.detailed = extensions && self.proposal.offer_detail;
        match params.workload {
            Workload::Exact(rate) if !extensions => {
                params.workload = Workload::FixedRow(self.proposal.options.standard_row(rate))
            }
            Workload::Mbm(_) if !extensions => return Err(Failure::NoExtensions),
            _ => {}
        }
        let request = Activation {
            version: self.envelope.dialect.version(),
            membership: self.membership,
            ..params.to_activation()
        };
        Ok(Progress::Activate {
            port: response.test_port,
            request: Box::new(self.envelope.seal(request, unix_time)),
        })
    }

    fn agree(&self, response: &Activation, extensions: bool) -> Result<Progress, Failure> {
        let Proposal { dialect, options, params: asked, max_rate, .. } = self.proposal;
        let mut params = TestParams::from_activation(response, extensions).ok_or(Failure::Unusable)?;
        // A server may shorten a test, but not make us run longer or with other marks than we asked.
        params.duration_s = params.duration_s.min(asked.duration_s);
        params.tos = if params.tos >> 2 <= asked.tos >> 2 { params.tos } else { asked.tos };
        params.detailed &= asked.detailed;
        let usable = params.direction == asked.direction
            && params::TRIAL_MS.contains(&params.trial_ms)
            && params::SUB_INTERVAL_MS.contains(&params.sub_interval_ms)
            && params.sub_interval_count() > 0;
        if !usable {
            return Err(Failure::Unusable);
        }
        // Row 0, and the rounding of sizes, may lie a little above the rate that was named.
        let fixed = asked.fixed_rate(options).map(|rate| rate.scaled(1.01).max(Rate::mbps(1)));
        let mut ceiling = max_rate.min(fixed.unwrap_or(Rate::MAX));
        let mbm = match (asked.workload, params.workload) {
            (Workload::Mbm(ours), Workload::Mbm(granted)) => {
                ceiling = ceiling.min(Spec::granted_ceiling(granted));
                Some(Spec::from_words(ours).ok_or(Failure::Unusable)?)
            }
            (Workload::Mbm(_), _) | (_, Workload::Mbm(_)) => return Err(Failure::Unusable),
            _ => None,
        };
        let shaper = Shaper::new(dialect, options, self.route.mtu);
        let first_rate = match params.workload {
            Workload::Exact(rate) => {
                shaper.without_jumbo().shape(if params.held_sub_intervals > 0 { Rate(0) } else { rate })
            }
            _ => response.sending_rate,
        };
        let terms = Terms {
            envelope: self.envelope.clone(),
            params,
            options,
            shaper,
            ceiling,
            ip_overhead: self.route.ip_overhead,
            tmax: self.proposal.tmax,
            clock: self.clock,
            extensions,
        };
        Ok(Progress::Ready(Box::new(Agreement {
            terms,
            membership: self.membership,
            round_trip: self.round_trip,
            first_rate,
            mbm,
        })))
    }
}
