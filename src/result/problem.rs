//! Why a test gave no whole result: in our words, and in the codes that OB-UDPST's collectors know.

use std::fmt;
use std::net::SocketAddr;

use super::measurement::Measurement;
use crate::control::handshake::Failure;
use crate::session::ending::Ending;
use crate::units::SECOND;
use crate::wire::setup::SetupRefusal;

/// An ICMP error that a request drew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Icmp {
    PortUnreachable,
    Prohibited,
    HostUnreachable,
    NetworkUnreachable,
    TimeExceeded,
}

impl Icmp {
    fn name_and_meaning(self) -> (&'static str, &'static str) {
        match self {
            Self::PortUnreachable => {
                ("port unreachable", "Nothing listens on that port, or a firewall rejects it.")
            }
            Self::Prohibited => ("administratively prohibited", "A firewall on the way rejects it."),
            Self::HostUnreachable => ("host unreachable", "The host is down, or the address is wrong."),
            Self::NetworkUnreachable => ("network unreachable", "A router on the way has no route to it."),
            Self::TimeExceeded => {
                ("time exceeded", "It is further away than --hop-limit, or routes form a loop.")
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Problem {
    /// On this host, before or apart from any test.
    Local(String),
    Handshake {
        failure: Failure,
        server: SocketAddr,
        /// What came in the place of an answer.
        icmp: Option<Icmp>,
    },
    /// Too few flows were left.
    BrokeOff {
        ending: Ending,
        server: SocketAddr,
        /// The usual packet size, if only smaller packets ever arrived.
        too_large: Option<u32>,
    },
    Interrupted,
    ImpossibleCounters,
    NothingMeasured,
    /// The search is sound, but its verification could not run.
    Unverified(Box<Problem>),
}

impl Problem {
    pub fn local(error: impl fmt::Display) -> Self {
        Self::Local(format!("{error:#}"))
    }

    /// `None` while `needed` flows are left.
    pub fn breaking_off(measurement: &Measurement, needed: usize) -> Option<Self> {
        let broken = measurement.flows().iter().find(|flow| flow.has_failed());
        broken.filter(|_| measurement.surviving_flows() < needed).map(|flow| Self::BrokeOff {
            ending: flow.ending().unwrap_or(Ending::PeerSilent),
            server: flow.remote,
            // A search asks for that size within its first second.
            too_large: measurement.size_never_seen().filter(|_| {
                measurement
                    .intervals()
                    .iter()
                    .all(|each| each.since_start <= SECOND || each.tally.datagrams == 0)
            }),
        })
    }

    /// OB-UDPST's `ErrorStatus`, which is also its exit status.
    pub fn udpst_status(&self) -> u8 {
        const SETUP: u8 = 100;
        const ACTIVATION: u8 = 150;
        const CONNECTION: u8 = 200;
        match self {
            Self::Handshake { failure: Failure::SetupRefused { code, .. }, .. } => SETUP + code.min(&49),
            Self::Handshake { failure: Failure::ClockSkew(_), .. } => SETUP + SetupRefusal::AuthTime as u8,
            Self::Handshake { failure: Failure::ActivationRefused { code }, .. } => {
                ACTIVATION + code.min(&49)
            }
            Self::Handshake { .. } | Self::BrokeOff { .. } => CONNECTION,
            Self::Unverified(cause) => cause.udpst_status(),
            _ => u8::MAX,
        }
    }

    /// OB-UDPST's `ErrorMessage` and `ErrorMessage2`: the outcome, then its cause.
    pub fn udpst_messages(&self, min_flows: usize) -> [String; 2] {
        match self {
            Self::Handshake { .. } | Self::BrokeOff { .. } => [
                format!("ERROR: Minimum required connections ({min_flows}) unavailable"),
                format!("ERROR: {self}"),
            ],
            _ => [format!("ERROR: {self}"), String::new()],
        }
    }
}

fn refusal_reason(code: u8, version: u16) -> String {
    match SetupRefusal::from_repr(code) {
        None => return format!("code {code}, which we do not know"),
        Some(SetupRefusal::Version) => {
            return format!("it speaks protocol version {version}; see --protocol");
        }
        Some(SetupRefusal::Jumbo) => "its jumbo setting differs from ours; see --no-jumbo",
        Some(SetupRefusal::TraditionalMtu) => "its MTU setting differs from ours; see --traditional-mtu",
        Some(SetupRefusal::AuthNotConfigured) => "it has no keys, so test without one",
        Some(SetupRefusal::AuthRequired) => "it needs a key; see --key-file",
        Some(SetupRefusal::AuthMode) => "it does not take this security mode; see --auth-mode",
        Some(SetupRefusal::AuthFailed) => "it does not accept the key; see --key-file and --key-id",
        Some(SetupRefusal::AuthTime) => "our clocks are too far apart",
        Some(SetupRefusal::BandwidthRequired) => "it needs to know the bandwidth; see --bandwidth",
        Some(SetupRefusal::CapacityExceeded) => "it has too little bandwidth free; try later",
        Some(SetupRefusal::MultiConnection) => "it does not take this many flows",
        Some(SetupRefusal::NoConnection) => {
            "it is full or shutting down, or this address is already testing; try later"
        }
    }
    .to_owned()
}

fn describe_failure(f: &mut fmt::Formatter<'_>, failure: Failure, server: SocketAddr) -> fmt::Result {
    match failure {
        Failure::NoSetupResponse => write!(
            f,
            "{server} did not answer the Setup Request within 3 s. Likely causes: a wrong or missing key (a server keeps \
             silent then), a clock that is off, a firewall on its UDP control port, or no server there."
        ),
        Failure::NoActivationResponse => write!(
            f,
            "{server} accepted the setup, but did not answer the Activation Request within 3 s. Likely causes: a firewall \
             on its test ports, a clock that has jumped, or a server without keys, which refuses in silence (a fixed \
             rate, for one)."
        ),
        Failure::SetupRefused { code, version, unsigned } => {
            let doubt = if unsigned { " (its answer was not signed with our key)" } else { "" };
            write!(f, "{server} refused the Setup Request{doubt}: {}.", refusal_reason(code, version))
        }
        Failure::ClockSkew(seconds) => {
            let side = if seconds > 0 { "ahead of" } else { "behind" };
            write!(
                f,
                "The clock of {server} is {} s {side} ours, too far for authentication. Synchronize both.",
                seconds.unsigned_abs()
            )
        }
        Failure::ActivationRefused { .. } => write!(
            f,
            "{server} refused the test's parameters; its log says why. Fixed rates and RFC 8337 tests need an operator \
             key, and must fit its limits on rate, bandwidth and duration."
        ),
        Failure::Unusable => write!(f, "{server} answered with parameters that no test can run on."),
        Failure::NoExtensions => write!(f, "{server} lacks the udpstx extension that RFC 8337 tests need."),
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(message) => f.write_str(message),
            Self::Handshake { failure, server, icmp: Some(icmp) } => {
                let (name, meaning) = icmp.name_and_meaning();
                let request = match failure {
                    Failure::NoActivationResponse => "Activation Request to a test port of",
                    _ => "Setup Request to",
                };
                write!(f, "The {request} {server} drew the ICMP error \"{name}\". {meaning}")
            }
            Self::Handshake { failure, server, icmp: None } => describe_failure(f, *failure, *server),
            Self::BrokeOff { ending: Ending::PeerSilent, server, too_large } => {
                write!(f, "Traffic from {} stopped in mid-test.", server.ip())?;
                too_large.map_or(Ok(()), |size| {
                    write!(f, " No packet of {size} bytes ever arrived, so the path's MTU may be smaller.")
                })
            }
            Self::BrokeOff { server, .. } => write!(f, "{} stopped the test before its end.", server.ip()),
            Self::Interrupted => f.write_str("The test was interrupted."),
            Self::ImpossibleCounters => {
                f.write_str("The server reported counters that cannot be true, so the result is invalid.")
            }
            Self::NothingMeasured => f.write_str("The test ended before any sub-interval was measured."),
            Self::Unverified(cause) => write!(f, "The result could not be verified. {cause}"),
        }
    }
}
