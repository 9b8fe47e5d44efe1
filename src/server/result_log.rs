//! Appends one JSON line for each finished test, on a thread of its own so that no disk delays a test.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use log::error;

/// Keys may be added within a version. None is removed, and none changes its meaning.
pub const FORMAT_VERSION: u32 = 1;

const QUEUED_LINES: usize = 8192;
/// What is kept in memory while the disk takes nothing.
const BACKLOG_BYTES: usize = 16 << 20;
const RETRY: Duration = Duration::from_secs(1);

pub struct ResultLog {
    lines: Option<SyncSender<String>>,
    writer: Option<JoinHandle<()>>,
    lost: Arc<AtomicU64>,
}

/// The file is opened for each write, so rotation needs no signal.
fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).append(true).create(true).mode(0o640).open(path)
}

/// Writes all of `lines`, or leaves the file as it was.
fn write_whole(path: &Path, lines: &str) -> io::Result<()> {
    let mut file = open(path)?;
    let len = file.metadata()?.len();
    let mut last = [b'\n'];
    if len > 0 {
        file.read_exact_at(&mut last, len - 1)?;
    }
    // A crash can leave half a line, which must not spoil the next.
    let separator: &[u8] = if last == [b'\n'] { b"" } else { b"\n" };
    file.write_all(&[separator, lines.as_bytes()].concat()).inspect_err(|_| _ = file.set_len(len))?;
    let _ = file.sync_data();
    Ok(())
}

fn write_until_closed(path: &Path, lines: &Receiver<String>, lost: &AtomicU64) {
    let mut backlog = String::new();
    loop {
        let first = if backlog.is_empty() {
            lines.recv().map_err(RecvTimeoutError::from)
        } else {
            lines.recv_timeout(RETRY)
        };
        let closed = first == Err(RecvTimeoutError::Disconnected);
        for line in first.into_iter().chain(lines.try_iter()) {
            if backlog.len() + line.len() < BACKLOG_BYTES {
                backlog.extend([line.as_str(), "\n"]);
            } else {
                lost.fetch_add(1, Relaxed);
            }
        }
        if !backlog.is_empty() {
            match write_whole(path, &backlog) {
                Ok(()) => backlog = String::new(),
                Err(error) => {
                    error!(path:% = path.display(), error:%, waiting = backlog.lines().count(); "cannot write the result log");
                    if !closed {
                        std::thread::sleep(RETRY);
                    }
                }
            }
        }
        if closed {
            return;
        }
    }
}

impl ResultLog {
    pub fn open(path: PathBuf) -> Result<Self> {
        open(&path)
            .with_context(|| format!("cannot open the result log {} (log.results)", path.display()))?;
        let (sender, receiver) = sync_channel(QUEUED_LINES);
        let lost = Arc::new(AtomicU64::new(0));
        let counter = lost.clone();
        let writer = std::thread::Builder::new()
            .name("results".into())
            .spawn(move || write_until_closed(&path, &receiver, &counter))?;
        Ok(Self { lines: Some(sender), writer: Some(writer), lost })
    }

    pub fn append(&self, line: String) {
        if self.lines.as_ref().is_none_or(|lines| lines.try_send(line).is_err()) {
            self.lost.fetch_add(1, Relaxed);
        }
    }

    pub fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }
}

impl Drop for ResultLog {
    fn drop(&mut self) {
        self.lines = None;
        let _ = self.writer.take().map(JoinHandle::join);
    }
}
