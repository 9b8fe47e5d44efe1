//! `udpstx udpst`: a stand-in for OB-UDPST 9.0.0. As there, everything goes to standard output.

mod client;
mod common;
mod exit;
mod export;
mod export_name;
mod flags;
mod numbers;
mod server;

use std::ffi::OsString;

use self::exit::{GENERAL, WRONG_FLAGS, with_status};
use self::flags::Flags;
use super::output;
use crate::report::udpst_text;

pub fn run(arguments: Vec<OsString>) -> u8 {
    let flags = match Flags::read(arguments) {
        Ok(flags) => flags,
        Err(error) => {
            let _ = output::print(error.to_string().replacen("error:", "ERROR:", 1));
            return WRONG_FLAGS;
        }
    };
    flags.idle_flags().for_each(output::complain);
    let outcome = if flags.show_rates {
        let table = flags.banner() + &udpst_text::rate_table(flags.options(), flags.ipv6);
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
