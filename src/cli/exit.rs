//! Exit statuses. Scripts depend on them.

use crate::control::handshake::Failure as Handshake;
use crate::result::problem::Problem;

pub const FINISHED: u8 = 0;
pub const LOCAL: u8 = 1;
pub const USAGE: u8 = 2;
const NO_ANSWER: u8 = 3;
const REFUSED: u8 = 4;
const BROKE_OFF: u8 = 5;
const INVALID: u8 = 6;
const INTERRUPTED: u8 = 130;

pub const HELP: &str = "\
Exit status:
    0  The test finished, whatever it found
    1  Something failed on this host
    2  A wrong option, configuration or key file; nothing was sent
    3  The server did not answer
    4  The server refused
    5  The test broke off
    6  The result is invalid
  130  Interrupted";

pub struct Failure {
    pub status: u8,
    pub error: anyhow::Error,
}

/// The exit status, or an error to print first.
pub type Outcome = Result<u8, Failure>;

impl Failure {
    pub fn usage(error: impl std::fmt::Display) -> Self {
        Self { status: USAGE, error: anyhow::anyhow!("{error:#}") }
    }
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self { status: LOCAL, error: error.into() }
    }
}

pub fn status_of(problem: &Problem) -> u8 {
    match problem {
        Problem::Local(_) => LOCAL,
        Problem::Handshake {
            failure: Handshake::NoSetupResponse | Handshake::NoActivationResponse, ..
        } => NO_ANSWER,
        Problem::Handshake { .. } => REFUSED,
        Problem::BrokeOff { .. } => BROKE_OFF,
        Problem::ImpossibleCounters | Problem::NothingMeasured => INVALID,
        Problem::Interrupted => INTERRUPTED,
        Problem::Unverified(cause) => status_of(cause),
    }
}
