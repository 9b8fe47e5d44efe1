//! Writing to the terminal without `println!`, which panics on a closed pipe or a full disk.

use std::fmt::Display;
use std::fs::Permissions;
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tempfile::NamedTempFile;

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

/// A file's new content, which takes its place in one step, so that no reader sees half of it.
pub struct Replacement {
    path: PathBuf,
    draft: NamedTempFile,
}

impl Replacement {
    pub fn begin(path: &Path) -> Result<Self> {
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        ensure!(
            path.is_file() || !path.exists(),
            "cannot replace {}, which is no plain file",
            path.display()
        );
        let draft = tempfile::Builder::new()
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(path.parent().unwrap_or(&path))
            .with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { path, draft })
    }

    pub fn finish(self, content: &[u8]) -> Result<()> {
        let Self { path, mut draft } = self;
        let written = draft.write_all(content).and_then(|()| Ok(draft.persist(&path)?));
        written.map(drop).with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Wrapped for a person; one line for a log.
pub fn complain(message: impl Display) {
    let line = format!("udpstx: {}", printable(&message.to_string()));
    let is_terminal = io::IsTerminal::is_terminal(&io::stderr());
    let _ = writeln!(io::stderr(), "{}", if is_terminal { wrapped(&line, "") } else { line });
}
