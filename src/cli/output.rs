//! Writing to the terminal without `println!`, which panics on a closed pipe or a full disk.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::{Context, Result};

use crate::report::text::{printable, wrapped};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

pub fn print(text: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_ref()).and_then(|()| stdout.flush()).context("cannot write to standard output")
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    print(serde_json::to_string_pretty(value)? + "\n")
}

/// Wrapped for a person; one line for a log.
pub fn complain(message: impl Display) {
    let line = format!("udpstx: {}", printable(&message.to_string()));
    let is_terminal = io::IsTerminal::is_terminal(&io::stderr());
    let _ = writeln!(io::stderr(), "{}", if is_terminal { wrapped(&line, "") } else { line });
}
