//! Model-Based Metrics (RFC 8337). `docs/mbm.md` specifies the suite.

mod acker;
mod driver;
pub mod finding;
mod gaps;
mod pattern;
pub mod plan;
mod signing;
pub mod sprt;

use std::sync::Arc;

use self::acker::Acker;
use self::driver::Driver;
use self::plan::Spec;
use self::signing::Signing;
use crate::session::Session;
use crate::session::journal::Journal;
use crate::session::params::Terms;
use crate::units::Moment;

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
