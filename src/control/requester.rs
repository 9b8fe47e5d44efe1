//! A Setup Request at the server: whether it is authentic, and the replies to it.

use super::policy::{Policy, Refusal};
use crate::session::params::Direction;
use crate::units::{Rate, WallTime};
use crate::wire::Reject;
use crate::wire::dialect::Dialect;
use crate::wire::envelope::{AuthMode, Claim, Envelope, Side};
use crate::wire::fields::{Pdu, PduBytes};
use crate::wire::null::Null;
use crate::wire::setup::{Setup, SetupRefusal};

/// A client whose Setup Request has passed authentication.
#[derive(Clone, Debug)]
pub struct Requester {
    pub envelope: Envelope,
    pub request: Setup,
    pub key_id: Option<u8>,
    pub operator: bool,
    /// Its key's.
    pub max_duration_s: Option<u16>,
    /// A fault that earns a refusal, not silence, because the request is authentic.
    pub fault: Option<Refusal>,
}

impl Requester {
    pub fn authenticate(
        datagram: &[u8],
        claim: &Claim,
        policy: &Policy,
        now: WallTime,
    ) -> Result<Self, Reject> {
        let dialect = claim.dialect;
        let mode = AuthMode::from_repr(claim.mode).filter(|&mode| mode <= AuthMode::highest(dialect));
        let mode = mode.ok_or(Reject::AuthMode)?;
        let has_keys = !policy.keys.0.is_empty();
        let open = |envelope: Envelope, key| {
            let authentic = envelope.authenticate::<Setup>(datagram, now.unix_seconds())?;
            Ok((envelope, authentic, key))
        };
        let (envelope, authentic, key) = match mode {
            AuthMode::Open if has_keys && !policy.serve_keyless => return Err(Reject::AuthMode),
            AuthMode::Open => open(Envelope::open_mode(dialect, Side::Server), None)?,
            _ if !has_keys => return Err(Reject::AuthMode),
            _ => {
                let mut opened = Err(Reject::UnknownKey);
                for key in policy.keys.accepting(claim.key_id, now) {
                    if mode == AuthMode::Encrypted && !key.secret.can_encrypt() {
                        opened = Err(Reject::AuthMode);
                        continue;
                    }
                    let envelope =
                        Envelope::keyed(dialect, Side::Server, mode, key.id, &key.secret, claim.time);
                    opened = open(envelope, Some(key));
                    if opened.is_ok() {
                        break;
                    }
                }
                opened?
            }
        };
        let request = authentic.pdu;
        if request.command != Setup::REQUEST {
            return Err(Reject::Malformed);
        }
        let membership = request.membership;
        let fault = if authentic.skew.is_some() {
            Some(Refusal::Clock)
        } else if request.version != dialect.version() || !policy.dialects.contains(&dialect) {
            Some(Refusal::Version)
        } else if key.is_some_and(|key| envelope.mode < key.min_mode) {
            Some(Refusal::AuthMode)
        } else {
            (dialect.has_multi_connection() && membership.index >= membership.count)
                .then_some(Refusal::MultiConnection)
        };
        Ok(Self {
            envelope: envelope.with_checksums(policy.header_checksums),
            request,
            key_id: key.map(|key| key.id),
            operator: key.is_some_and(|key| key.operator),
            max_duration_s: key.and_then(|key| key.max_duration_s),
            fault,
        })
    }

    pub fn is_signed(&self) -> bool {
        self.envelope.mode != AuthMode::Open
    }

    pub fn has_extensions(&self) -> bool {
        self.envelope.dialect == Dialect::Rfc9946 && self.request.modifiers & Setup::EXTENSIONS_OFFERED != 0
    }

    pub fn stated_bandwidth(&self) -> Option<(Direction, Rate)> {
        let field = self.request.max_bandwidth;
        let mbps = self.request.max_bandwidth & !Setup::UPSTREAM;
        let direction = if field == mbps { Direction::Downstream } else { Direction::Upstream };
        (mbps > 0).then_some((direction, Rate::mbps(mbps.into())))
    }

    /// Whether anything may go to this address besides one Setup Response of acceptance.
    pub fn may_be_told(&self, policy: &Policy) -> bool {
        self.is_signed() || policy.troubleshooting
    }

    pub fn acceptance(&self, test_port: u16, now: WallTime) -> PduBytes {
        let granted = u8::from(self.has_extensions()) * Setup::EXTENSIONS_GRANTED;
        let modifiers = self.request.modifiers | granted;
        let response = Setup {
            command: Setup::RESPONSE,
            response: Setup::ACCEPTED,
            test_port,
            modifiers,
            ..self.request
        };
        self.envelope.seal(response, now.unix_seconds())
    }

    pub fn null_request(&self, policy: &Policy, now: WallTime) -> Option<PduBytes> {
        let null = Null {
            version: self.request.version,
            membership: self.request.membership,
            command: Null::REQUEST,
        };
        (!self.envelope.dialect.is_legacy() && self.may_be_told(policy))
            .then(|| self.envelope.seal(null, now.unix_seconds()))
    }

    pub fn refusal(&self, refusal: Refusal, policy: &Policy, now: WallTime) -> Option<PduBytes> {
        let mut response = Setup { command: Setup::RESPONSE, ..self.request };
        response.response = match refusal {
            Refusal::Version => {
                response.version = policy.dialects.iter().max().copied().unwrap_or_default().version();
                SetupRefusal::Version
            }
            Refusal::AuthMode => SetupRefusal::AuthMode,
            Refusal::Clock => SetupRefusal::AuthTime,
            Refusal::MultiConnection => SetupRefusal::MultiConnection,
            Refusal::BandwidthUnstated => SetupRefusal::BandwidthRequired,
            Refusal::Bandwidth => SetupRefusal::CapacityExceeded,
            _ => SetupRefusal::NoConnection,
        } as u8;
        self.may_be_told(policy).then(|| self.envelope.seal(response, now.unix_seconds()))
    }
}

/// The unsigned answer to a request that failed authentication.
pub fn troubleshooting_reply(
    datagram: &[u8],
    claim: &Claim,
    reject: Reject,
    policy: &Policy,
) -> Option<PduBytes> {
    let code = match reject {
        Reject::AuthMode if policy.keys.0.is_empty() => SetupRefusal::AuthNotConfigured,
        Reject::AuthMode if claim.mode == AuthMode::Open as u8 => SetupRefusal::AuthRequired,
        Reject::AuthMode => SetupRefusal::AuthMode,
        Reject::UnknownKey | Reject::Digest => SetupRefusal::AuthFailed,
        _ => return None,
    };
    // Answering a response could set two servers talking to each other for ever.
    let request =
        Setup::decode(claim.dialect, datagram).ok().filter(|request| request.command == Setup::REQUEST)?;
    Some(Setup { command: Setup::RESPONSE, response: code as u8, ..request }.encode(claim.dialect))
}
