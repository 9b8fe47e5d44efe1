//! Model-Based Metrics (RFC 8337). `docs/mbm.md` specifies the suite.

mod acker;
mod driver;
pub mod finding;
mod gaps;
mod pattern;
pub mod plan;
pub mod sprt;

use std::sync::Arc;

use self::acker::Acker;
use self::driver::Driver;
use self::plan::Spec;
use crate::proto::journal::Journal;
use crate::proto::params::Terms;
use crate::proto::session::Session;
use crate::units::Moment;
use crate::wire::key::Secret;

/// The first packets wake the path and measure it. They are not judged.
const PREAMBLE: u32 = 8;

/// This end's session for a test. `None` on a connection without keys.
pub fn session(
    now: Moment,
    spec: Spec,
    terms: &Terms,
    ident: u16,
    journal: Arc<Journal>,
) -> Option<Box<dyn Session>> {
    let (ours, theirs) = terms.envelope.secrets()?;
    let keys = Signing { ours: ours.clone(), theirs: theirs.clone(), ident };
    Some(if terms.sends_load() {
        Box::new(Driver::new(now, spec, terms, keys, journal))
    } else {
        Box::new(Acker::new(now, spec, terms, keys, journal))
    })
}

struct Signing {
    ours: Secret,
    theirs: Secret,
    ident: u16,
}
