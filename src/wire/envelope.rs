//! What surrounds a PDU's fields: checksum, digest, time and encryption (draft -07 section 4.2).

use super::dialect::{Dialect, Kind};
use super::fields::{Pdu, PduBytes};
use super::key::{Digest, Secret};
use super::{Reject, checksum};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, strum::FromRepr)]
#[repr(u8)]
pub enum AuthMode {
    #[default]
    Open = 0,
    Control = 1,
    ControlAndStatus = 2,
    Encrypted = 3,
}

impl AuthMode {
    pub fn highest(dialect: Dialect) -> Self {
        match dialect {
            Dialect::Draft07 => Self::Encrypted,
            Dialect::Rfc9946 => Self::ControlAndStatus,
            _ => Self::Control,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Client,
    Server,
}

/// Where a PDU keeps its authentication fields.
#[derive(Clone, Copy)]
struct Trailer {
    mode: usize,
    time: usize,
    key_id: Option<usize>,
}

impl Trailer {
    fn of(dialect: Dialect, kind: Kind) -> Option<Self> {
        let len = dialect.pdu_len(kind);
        let (mode, time, key_id) = match (dialect, kind) {
            (Dialect::Rfc9946, _) | (Dialect::V11, Kind::Setup) => (len - 41, len - 40, Some(len - 4)),
            (Dialect::Draft07, _) => (len - 4, len - 40, Some(len - 3)),
            (_, Kind::Setup) => (len - 37, len - 36, None),
            _ => return None,
        };
        Some(Self { mode, time, key_id })
    }

    fn digest(self) -> std::ops::Range<usize> {
        self.time + 4..self.time + 36
    }

    fn read_time(self, pdu: &[u8]) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|i| pdu[self.time + i]))
    }

    /// Mode 3 encrypts everything before the digest's second half, which is the IV.
    fn split_at_iv(self, pdu: &mut [u8]) -> (&mut [u8], [u8; 16]) {
        let (blocks, rest) = pdu.split_at_mut(self.digest().start + 16);
        (blocks, std::array::from_fn(|i| rest[i]))
    }
}

fn checksum_offset(dialect: Dialect, kind: Kind) -> Option<usize> {
    match (dialect, kind) {
        (Dialect::V11, Kind::Status) => Some(146),
        _ => dialect.has_checksums().then(|| dialect.pdu_len(kind).saturating_sub(2)),
    }
}

/// What a Setup Request says of itself before anything is verified.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub dialect: Dialect,
    pub mode: u8,
    pub key_id: u8,
    /// Ciphertext in mode 3, where no key is derived from it.
    pub time: u32,
    /// Unique to the request's content, also in mode 3.
    pub digest: Digest,
}

impl Claim {
    pub fn of_setup(datagram: &[u8]) -> Result<Self, Reject> {
        let dialect = Dialect::of_setup(datagram).ok_or(Reject::Malformed)?;
        let trailer = Trailer::of(dialect, Kind::Setup).ok_or(Reject::Malformed)?;
        Ok(Self {
            dialect,
            mode: datagram[trailer.mode],
            key_id: trailer.key_id.map_or(0, |at| datagram[at]),
            time: trailer.read_time(datagram),
            digest: std::array::from_fn(|i| datagram[trailer.digest().start + i]),
        })
    }
}

/// A PDU that passed every check but the one on its time.
#[derive(Clone, Copy, Debug)]
pub struct Authentic<P> {
    pub pdu: P,
    /// The peer's clock minus ours in seconds, when that lies outside the dialect's window.
    pub skew: Option<i32>,
}

#[derive(Clone, Debug)]
struct Keys {
    id: u8,
    ours: Secret,
    theirs: Secret,
}

/// One end's way of sealing and opening a connection's PDUs.
#[derive(Clone, Debug)]
pub struct Envelope {
    pub dialect: Dialect,
    pub mode: AuthMode,
    pub side: Side,
    /// Whether we fill in header checksums. The peer's are checked whenever it sends them.
    pub checksums: bool,
    keys: Option<Keys>,
}

impl Envelope {
    pub fn open_mode(dialect: Dialect, side: Side) -> Self {
        Self { dialect, mode: AuthMode::Open, side, checksums: false, keys: None }
    }

    /// `setup_time` is the time in the connection's Setup Request.
    pub fn keyed(
        dialect: Dialect,
        side: Side,
        mode: AuthMode,
        id: u8,
        secret: &Secret,
        setup_time: u32,
    ) -> Self {
        let key = |counter| {
            if dialect == Dialect::Rfc9946 { secret.derive(counter, setup_time) } else { secret.clone() }
        };
        let (ours, theirs) = if side == Side::Client { (key(1), key(2)) } else { (key(2), key(1)) };
        Self { dialect, mode, side, checksums: false, keys: Some(Keys { id, ours, theirs }) }
    }

    pub fn with_checksums(self, checksums: bool) -> Self {
        Self { checksums: checksums && self.dialect.has_checksums(), ..self }
    }

    /// The keys with which we sign and the peer signs, for PDUs of an extension.
    pub fn secrets(&self) -> Option<(&Secret, &Secret)> {
        self.keys.as_ref().map(|keys| (&keys.ours, &keys.theirs))
    }

    pub fn signs_status(&self) -> bool {
        self.mode >= AuthMode::ControlAndStatus
    }

    /// The keys, if PDUs of this kind have their authentication fields filled.
    fn keys_for(&self, kind: Kind) -> Option<&Keys> {
        self.keys.as_ref().filter(|_| kind != Kind::Status || self.signs_status())
    }

    pub fn seal<P: Pdu>(&self, pdu: P, unix_time: u32) -> PduBytes {
        let mut bytes = pdu.encode(self.dialect);
        if let Some(trailer) = Trailer::of(self.dialect, P::KIND) {
            bytes[trailer.mode] = self.mode as u8;
            if let Some(keys) = self.keys_for(P::KIND) {
                self.sign(&mut bytes, trailer, keys, unix_time);
            }
        }
        if let Some(at) = checksum_offset(self.dialect, P::KIND).filter(|_| self.checksums) {
            let checksum = checksum::finish_nonzero(checksum::sum(&bytes));
            bytes[at..at + 2].copy_from_slice(&checksum.to_be_bytes());
        }
        bytes
    }

    fn sign(&self, bytes: &mut [u8], trailer: Trailer, keys: &Keys, unix_time: u32) {
        bytes[trailer.time..trailer.time + 4].copy_from_slice(&unix_time.to_be_bytes());
        if let Some(at) = trailer.key_id {
            bytes[at] = keys.id;
        }
        bytes[trailer.digest()].fill(0);
        if self.dialect.is_legacy() && self.side == Side::Server {
            return;
        }
        let digest = keys.ours.digest(&[bytes]);
        bytes[trailer.digest()].copy_from_slice(&digest);
        if self.mode == AuthMode::Encrypted {
            let (blocks, iv) = trailer.split_at_iv(bytes);
            keys.ours.encrypt(&iv, blocks);
        }
    }

    pub fn open<P: Pdu>(&self, datagram: &[u8], unix_time: u32) -> Result<P, Reject> {
        match self.authenticate(datagram, unix_time)? {
            Authentic { pdu, skew: None } => Ok(pdu),
            Authentic { skew: Some(_), .. } => Err(Reject::StaleTime),
        }
    }

    /// Checks size, checksum, mode and digest, in that order.
    pub fn authenticate<P: Pdu>(&self, datagram: &[u8], unix_time: u32) -> Result<Authentic<P>, Reject> {
        let mut bytes = PduBytes::sized(datagram, self.dialect.pdu_len(P::KIND))?;
        let unsigned_status = P::KIND == Kind::Status && !self.signs_status();
        // OB-UDPST 9.0.0 leaves stale bytes in an unsigned Status PDU's trailer, checksum included.
        let stale_trailer = unsigned_status && self.dialect == Dialect::Rfc9946;
        if let Some(at) = checksum_offset(self.dialect, P::KIND).filter(|_| !stale_trailer) {
            if bytes[at..at + 2] != [0, 0] && checksum::of(&bytes) != 0 {
                return Err(Reject::Checksum);
            }
            bytes[at..at + 2].fill(0);
        }
        let unsigned = unsigned_status || (self.dialect.is_legacy() && self.side == Side::Client);
        let mut skew = None;
        if let Some(trailer) = Trailer::of(self.dialect, P::KIND).filter(|_| !unsigned) {
            if bytes[trailer.mode] != self.mode as u8 {
                return Err(Reject::AuthMode);
            }
            if let Some(keys) = &self.keys {
                let difference =
                    self.verify(&mut bytes, trailer, keys)?.wrapping_sub(unix_time).cast_signed();
                skew = (difference.unsigned_abs() > self.dialect.time_window()).then_some(difference);
            }
        }
        Ok(Authentic { pdu: P::decode(self.dialect, &bytes)?, skew })
    }

    /// Gives the time that the peer signed.
    fn verify(&self, bytes: &mut [u8], trailer: Trailer, keys: &Keys) -> Result<u32, Reject> {
        if self.mode == AuthMode::Encrypted {
            let (blocks, iv) = trailer.split_at_iv(bytes);
            keys.theirs.decrypt(&iv, blocks);
        }
        let claimed: Digest = std::array::from_fn(|i| bytes[trailer.digest().start + i]);
        bytes[trailer.digest()].fill(0);
        if keys.theirs.verifies(bytes, &claimed) { Ok(trailer.read_time(bytes)) } else { Err(Reject::Digest) }
    }
}
