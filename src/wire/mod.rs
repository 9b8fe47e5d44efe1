//! The bytes on the wire: PDU codecs for each dialect, authentication, and Ethernet/IP/UDP framing.
//! Dialects end here; the layers above see one set of messages.

pub mod activation;
pub mod checksum;
pub mod dialect;
pub mod envelope;
pub mod fields;
pub mod frame;
pub mod key;
pub mod load;
pub mod mbm;
pub mod null;
pub mod sending_rate;
pub mod setup;
pub mod status;

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray, strum::EnumCount)]
#[strum(serialize_all = "snake_case")]
pub enum Reject {
    /// Not a PDU that could arrive here: wrong size, identifier or field.
    Malformed,
    Checksum,
    AuthMode,
    /// The key is not in the table, or is outside its accept lifetime.
    UnknownKey,
    Digest,
    StaleTime,
    Replay,
    /// From an address or for a flow that is not this test's.
    Foreign,
    /// From an address that the operator does not serve.
    Denied,
    /// Beyond the limit on setups per second.
    Throttled,
}
