//! What the client and the server read alike from the flags and the environment.

use anyhow::Context;

use super::exit::{WRONG_FLAGS, with_status};
use super::flags::Flags;
use crate::cli::exit::Failure;
use crate::config::keys::SECRET_LENGTH_ADVICE;
use crate::report::udpst_text;
use crate::wire::key::Secret;

impl Flags {
    pub fn banner(&self) -> String {
        udpst_text::banner(!self.is_client(), self.options(), self.ipv6)
    }

    pub fn secret(&self) -> Result<Option<Secret>, Failure> {
        let secret = |text: &String| {
            Secret::new(text.as_bytes()).with_context(|| format!("-a {SECRET_LENGTH_ADVICE}"))
        };
        self.key.as_ref().map(secret).transpose().map_err(with_status(WRONG_FLAGS))
    }
}

pub fn xdp_interfaces() -> Vec<String> {
    std::env::var("UDPSTX_INTERFACE")
        .unwrap_or_default()
        .split(',')
        .filter(|name| !name.is_empty())
        .map(str::to_owned)
        .collect()
}
