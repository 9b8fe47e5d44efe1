//! Writes the per-packet trace to a file, on a thread of its own.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};

use crate::report::trace::TraceLayout;
use crate::session::journal::Trace;

/// About a second of a 2.5 Gbps flow.
const QUEUED_RECORDS: usize = 1 << 18;

pub struct TraceWriter {
    pub trace: Arc<Trace>,
    path: PathBuf,
    done: Arc<AtomicBool>,
    thread: JoinHandle<io::Result<()>>,
}

fn write_all(trace: &Trace, layout: TraceLayout, file: File, done: &AtomicBool) -> io::Result<()> {
    let mut file = BufWriter::with_capacity(1 << 20, file);
    writeln!(file, "{}", layout.header())?;
    loop {
        let last_round = done.load(Ordering::Acquire);
        while let Some(record) = trace.records.pop() {
            layout.write(&mut file, &record)?;
        }
        if last_round {
            return file.flush();
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

impl TraceWriter {
    pub fn create(path: &Path, layout: TraceLayout) -> Result<Self> {
        let file =
            File::create(path).with_context(|| format!("cannot create the trace {}", path.display()))?;
        let trace = Trace::new(QUEUED_RECORDS);
        let done = Arc::new(AtomicBool::new(false));
        let source = trace.clone();
        let stop = done.clone();
        let thread = std::thread::Builder::new()
            .name("trace".into())
            .spawn(move || write_all(&source, layout, file, &stop))?;
        Ok(Self { trace, path: path.to_owned(), done, thread })
    }

    /// Gives the number of packets that the file lacks because the disk was too slow.
    pub fn finish(self) -> Result<u64> {
        self.done.store(true, Ordering::Release);
        let written = self.thread.join().map_err(|_| anyhow!("the trace's writer failed"))?;
        written.with_context(|| format!("cannot write the trace {}", self.path.display()))?;
        Ok(self.trace.omitted.load(Ordering::Relaxed))
    }
}
