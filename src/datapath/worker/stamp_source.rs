//! Where a time stamp was taken.

/// Who stamped a packet's arrival, from worst to best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum StampSource {
    User,
    Kernel,
    Hardware,
}
