//! OB-UDPST's exit statuses, beside those that a `Problem` has.

use crate::cli::exit::Failure;

pub const WRONG_FLAGS: u8 = 50;
pub const WRONG_KEY_FILE: u8 = 51;
pub const CANNOT_START: u8 = 75;
pub const UNSIGNED_ANSWER: u8 = 107;
pub const GENERAL: u8 = 255;

pub fn with_status<E: Into<anyhow::Error>>(status: u8) -> impl Fn(E) -> Failure {
    move |error| Failure { status, error: error.into() }
}
