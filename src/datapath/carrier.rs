//! The back ends, from slowest to fastest.

/// How a flow's packets travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Carrier {
    Socket,
    XdpCopy,
    XdpZerocopy,
}
