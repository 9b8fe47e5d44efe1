//! `-O`: a CSV file for each connection whose load this end receives, written on a thread of its own.
//! As in OB-UDPST, a file that cannot be written costs a message and never the test.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use log::error;

use super::export_name::NamePattern;
use super::flags::Flags;
use crate::report::trace::TraceLayout;
use crate::session::Tracer;
use crate::session::journal::Trace;
use crate::sys::clock;
use crate::sys::nic::Nic;
use crate::units::{MILLI, Moment, Nanos, Rate};

/// For each connection: about an eighth of a second at 2.5 Gbps.
const QUEUED_RECORDS: usize = 1 << 15;
const DRAIN_EVERY: Duration = Duration::from_millis(5);

enum Order {
    Open(PathBuf, Arc<Trace>),
    Finish,
}

/// The rates of the interface that `-E` names over the last whole sub-interval: received, then sent.
struct InterfaceRates {
    name: String,
    period: Nanos,
    last: Option<(Moment, [u64; 2])>,
    rates: [Rate; 2],
}

impl InterfaceRates {
    fn sample(&mut self) -> [Rate; 2] {
        let now = clock::now();
        if self.last.is_none_or(|(then, _)| now.since(then) >= self.period) {
            let bytes = [true, false].map(|received| Nic(&self.name).bytes(received).unwrap_or(0));
            if let Some((then, before)) = self.last.replace((now, bytes)) {
                self.rates =
                    [0, 1].map(|way| Rate::of(bytes[way].saturating_sub(before[way]), now.since(then)));
            }
        }
        self.rates
    }
}

/// Connections whose names come out alike share a file.
struct OpenFile {
    path: PathBuf,
    sink: BufWriter<File>,
    traces: Vec<Arc<Trace>>,
}

impl OpenFile {
    fn create(path: PathBuf, trace: Arc<Trace>, layout: TraceLayout) -> io::Result<Self> {
        let mut sink = BufWriter::with_capacity(64 << 10, File::create(&path)?);
        writeln!(sink, "{}", layout.header())?;
        Ok(Self { path, sink, traces: vec![trace] })
    }

    /// Says whether more may come.
    fn drain(&mut self, layout: TraceLayout, finishing: bool) -> io::Result<bool> {
        // A session lets go of its trace when it ends.
        let is_live = !finishing && self.traces.iter().any(|trace| Arc::strong_count(trace) > 1);
        for trace in &self.traces {
            for record in std::iter::from_fn(|| trace.records.pop()).take(QUEUED_RECORDS) {
                layout.write(&mut self.sink, &record)?;
            }
        }
        if !is_live {
            self.sink.flush()?;
            if let omitted @ 1.. = self.traces.iter().map(|trace| trace.omitted.load(Relaxed)).sum::<u64>() {
                error!(path:% = self.path.display(), omitted; "the export file lacks packets, as the disk was too slow");
            }
        }
        Ok(is_live)
    }
}

struct Writer {
    every_packet: bool,
    interface: Option<InterfaceRates>,
    files: Vec<OpenFile>,
}

impl Writer {
    fn layout(&mut self) -> TraceLayout {
        let interface_rates = self.interface.as_mut().map(InterfaceRates::sample).unwrap_or_default();
        TraceLayout::Udpst { every_packet: self.every_packet, interface_rates }
    }

    fn open(&mut self, path: PathBuf, trace: Arc<Trace>) {
        if let Some(file) = self.files.iter_mut().find(|file| file.path == path) {
            return file.traces.push(trace);
        }
        match OpenFile::create(path.clone(), trace, self.layout()) {
            Ok(file) => self.files.push(file),
            Err(error) => error!(path:% = path.display(), error:%; "cannot create the export file"),
        }
    }

    fn run(mut self, orders: &Receiver<Order>) {
        let mut finishing = false;
        while !finishing {
            let patience = if self.files.is_empty() { Duration::MAX } else { DRAIN_EVERY };
            match orders.recv_timeout(patience) {
                Ok(Order::Open(path, trace)) => self.open(path, trace),
                Ok(Order::Finish) | Err(RecvTimeoutError::Disconnected) => finishing = true,
                Err(RecvTimeoutError::Timeout) => {}
            }
            let layout = self.layout();
            self.files.retain_mut(|file| {
                file.drain(layout, finishing).unwrap_or_else(|error| {
                    error!(path:% = file.path.display(), error:%; "cannot write the export file");
                    false
                })
            });
        }
    }
}

/// Dropping it completes the files.
pub struct Export {
    orders: Sender<Order>,
    writer: Option<JoinHandle<()>>,
}

impl Export {
    /// `None` without `-O`.
    pub fn start(flags: &Flags) -> Result<Option<(Self, Tracer)>> {
        let Some(argument) = &flags.trace else { return Ok(None) };
        let after_plus = argument.strip_prefix('+');
        let names = NamePattern::new(after_plus.unwrap_or(argument), flags);
        let period = Nanos::from(flags.sub_interval) * MILLI;
        let watch = |name| InterfaceRates { name, period, last: None, rates: Default::default() };
        let interface = flags.watched_interface.clone().map(watch);
        let writer = Writer { every_packet: after_plus.is_some(), interface, files: Vec::new() };
        let (orders, inbox) = channel();
        let writer = std::thread::Builder::new().name("export".into()).spawn(move || writer.run(&inbox))?;
        let opener = orders.clone();
        let tracer: Tracer = Box::new(move |flow, local, remote| {
            let name = names.fill(flow, local, remote, clock::wall_time());
            let path = name.inspect_err(|error| error!(error:%; "cannot name the export file")).ok()?;
            let trace = Trace::new(QUEUED_RECORDS);
            opener.send(Order::Open(path, trace.clone())).ok()?;
            Some(trace)
        });
        Ok(Some((Self { orders, writer: Some(writer) }, tracer)))
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        let _ = self.orders.send(Order::Finish);
        let _ = self.writer.take().map(JoinHandle::join);
    }
}
