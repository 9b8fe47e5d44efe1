//! What signs and checks a connection's RFC 8337 PDUs.

use crate::wire::key::Secret;

pub struct Signing {
    pub ours: Secret,
    pub theirs: Secret,
    pub ident: u16,
}
