//! `udpstx udpst`: a stand-in for OB-UDPST 9.0.0. As there, everything goes to standard output.

mod client;
mod flags;
mod server;

use std::ffi::OsString;

use anyhow::Context;
use clap::Parser;

use self::flags::Flags;
use super::exit::Failure;
use super::output;
use crate::config::keys::SECRET_LENGTH_ADVICE;
use crate::report::udpst_text;
use crate::wire::key::Secret;

/// OB-UDPST's exit statuses, beside those that a `Problem` has.
const WRONG_FLAGS: u8 = 50;
const WRONG_KEY_FILE: u8 = 51;
const CANNOT_START: u8 = 75;
const GENERAL: u8 = 255;

fn with_status<E: Into<anyhow::Error>>(status: u8) -> impl Fn(E) -> Failure {
    move |error| Failure { status, error: error.into() }
}

impl Flags {
    fn secret(&self) -> Result<Option<Secret>, Failure> {
        let secret = |text: &String| {
            Secret::new(text.as_bytes()).with_context(|| format!("-a {SECRET_LENGTH_ADVICE}"))
        };
        self.key.as_ref().map(secret).transpose().map_err(with_status(WRONG_FLAGS))
    }
}

fn xdp_interfaces() -> Vec<String> {
    std::env::var("UDPSTX_INTERFACE")
        .unwrap_or_default()
        .split(',')
        .filter(|name| !name.is_empty())
        .map(str::to_owned)
        .collect()
}

pub fn run(arguments: Vec<OsString>) -> u8 {
    let flags = match Flags::try_parse_from(std::iter::once("udpst".into()).chain(arguments)) {
        Ok(flags) => flags,
        Err(error) => {
            let _ = output::print(error.to_string().replacen("error:", "ERROR:", 1));
            return WRONG_FLAGS;
        }
    };
    flags.idle_flags().for_each(output::complain);
    let outcome = if flags.show_rates {
        let table = udpst_text::banner(!flags.is_client(), flags.options())
            + &udpst_text::rate_table(flags.options());
        output::print(table).map(|()| 0).map_err(with_status(GENERAL))
    } else if flags.is_client() {
        client::run(&flags)
    } else {
        server::run(&flags)
    };
    outcome.unwrap_or_else(|failure| {
        if output::print(format!("ERROR: {:#}\n", failure.error)).is_err() {
            output::complain(format_args!("{:#}", failure.error));
        }
        failure.status
    })
}
