//! The protocol's versions and what each can express.

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::Display,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub enum Dialect {
    V8,
    V9,
    V10,
    V11,
    Draft07,
    #[default]
    Rfc9946,
}

/// The PDUs that may carry authentication.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Setup,
    Null,
    Activation,
    Status,
}

impl Dialect {
    pub fn version(self) -> u16 {
        match self {
            Self::V8 => 8,
            Self::V9 => 9,
            Self::V10 => 10,
            Self::V11 => 11,
            Self::Draft07 | Self::Rfc9946 => 20,
        }
    }

    pub fn usual_port(self) -> u16 {
        if self.is_legacy() { 25000 } else { 24601 }
    }

    /// Legacy dialects sign only the Setup Request and have no Null Request.
    pub fn is_legacy(self) -> bool {
        self <= Self::V11
    }

    pub fn has_multi_connection(self) -> bool {
        self >= Self::V10
    }

    pub fn has_random_sizes(self) -> bool {
        self >= Self::V10
    }

    pub fn has_response_delay(self) -> bool {
        self >= Self::V10
    }

    /// Whether a Status PDU counts a sub-interval's bytes in 64 bits rather than 32.
    pub fn has_wide_byte_count(self) -> bool {
        self >= Self::V10
    }

    pub fn has_key_id(self) -> bool {
        self >= Self::V11
    }

    pub fn has_checksums(self) -> bool {
        matches!(self, Self::V11 | Self::Rfc9946)
    }

    /// How far, in seconds, a signed PDU's time may lie from ours.
    pub fn time_window(self) -> u32 {
        if self == Self::Rfc9946 { 5 } else { 150 }
    }

    pub fn pdu_len(self, kind: Kind) -> usize {
        let (setup, null, activation, status) = match self {
            Self::Rfc9946 => (56, 48, 104, 204),
            Self::Draft07 => (68, 52, 100, 212),
            Self::V11 => (56, 0, 60, 168),
            Self::V10 => (52, 0, 56, 168),
            Self::V9 | Self::V8 => (48, 0, 56, 156),
        };
        match kind {
            Kind::Setup => setup,
            Kind::Null => null,
            Kind::Activation => activation,
            Kind::Status => status,
        }
    }

    /// The dialect whose layout a Setup Request has. A version above 11 in the newest layout counts as
    /// `Rfc9946`, so that a future client can be told which version we speak.
    pub fn of_setup(datagram: &[u8]) -> Option<Self> {
        let version = u16::from_be_bytes(*datagram.get(2..)?.first_chunk()?);
        match (datagram.len(), version) {
            // Mode 3 encrypts the version, so the length alone must tell.
            (68, _) => Some(Self::Draft07),
            (56, 12..) => Some(Self::Rfc9946),
            (56, 11) => Some(Self::V11),
            (52, 10) => Some(Self::V10),
            (48, 9) => Some(Self::V9),
            (48, 8) => Some(Self::V8),
            _ => None,
        }
    }
}
