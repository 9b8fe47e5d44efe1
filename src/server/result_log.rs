//! Appends one JSON line for each finished test, on a thread of its own so that no disk delays a test.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use log::error;

use crate::logging::spool::Spool;

/// Keys may be added within a version. None is removed, and none changes its meaning.
pub const FORMAT_VERSION: u32 = 1;

/// What is kept in memory while the disk takes nothing.
const BACKLOG_BYTES: usize = 16 << 20;
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(3);

pub struct ResultLog {
    lines: Arc<Spool<String>>,
}

/// The file is opened for each write, so rotation needs no signal.
fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).append(true).create(true).mode(0o640).open(path)
}

/// Writes all of `lines`, or leaves the file as it was.
fn write_whole(path: &Path, lines: &[String]) -> io::Result<()> {
    let mut file = open(path)?;
    let len = file.metadata()?.len();
    let mut last = [b'\n'];
    if len > 0 {
        file.read_exact_at(&mut last, len - 1)?;
    }
    // A crash can leave half a line, which must not spoil the next.
    let separator: &[u8] = if last == [b'\n'] { b"" } else { b"\n" };
    file.write_all(&[separator, lines.concat().as_bytes()].concat())
        .inspect_err(|_| _ = file.set_len(len))?;
    let _ = file.sync_data();
    Ok(())
}

impl ResultLog {
    pub fn open(path: PathBuf) -> Result<Self> {
        open(&path)
            .with_context(|| format!("cannot open the result log {} (log.results)", path.display()))?;
        let lines = Spool::new(BACKLOG_BYTES);
        lines.start("results", move |lines| {
            let complain = |error: &io::Error| {
                error!(path:% = path.display(), error:%, waiting = lines.len(); "cannot write the result log");
            };
            write_whole(&path, lines).inspect_err(complain).is_ok()
        })?;
        Ok(Self { lines })
    }

    pub fn append(&self, mut line: String) {
        line.push('\n');
        line.shrink_to_fit();
        let bytes = line.len();
        self.lines.push(line, bytes);
    }

    pub fn lost(&self) -> u64 {
        self.lines.lost()
    }
}

impl Drop for ResultLog {
    fn drop(&mut self) {
        let lines = self.lines.close(PATIENCE_AT_EXIT);
        if lines > 0 {
            error!(lines; "the result log lacks lines that its disk did not take");
        }
    }
}
