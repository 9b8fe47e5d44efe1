//! Structured log lines, at a rate that no flood can raise.

pub mod spool;

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use log::kv::{Error, Key, Value, VisitSource};
use log::{LevelFilter, Log, Metadata, Record};
use serde_json::{Map, Value as Json};

use self::spool::Spool;
use crate::config::LogFormat;
use crate::config::privacy::Privacy;
use crate::report::timestamp;
use crate::sys::clock;
use crate::units::{Moment, Nanos, SECOND};

/// Each place in the code may write this many lines in a window. Its next line says how many were held back.
const LINES: u32 = 20;
const WINDOW: Nanos = 10 * SECOND;
/// What waits in memory while a server's log takes nothing.
const BACKLOG_BYTES: usize = 32 << 10;
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(1);

static LOGGER: OnceLock<Logger> = OnceLock::new();

#[derive(Default)]
struct Allowance {
    window_end: Moment,
    written: u32,
    suppressed: u64,
}

type Sink = Box<dyn Write + Send>;

struct State {
    allowances: HashMap<(&'static str, u32), Allowance>,
    privacy: Privacy,
    /// Until the spool's thread takes it.
    sink: Option<Sink>,
}

struct Logger {
    format: LogFormat,
    state: Mutex<State>,
    spool: Option<Arc<Spool<String>>>,
}

impl Logger {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn install(level: LevelFilter, format: LogFormat, sink: Sink, spool: Option<Arc<Spool<String>>>) {
    let state = Mutex::new(State { allowances: HashMap::new(), privacy: Privacy::Full, sink: Some(sink) });
    if log::set_logger(LOGGER.get_or_init(|| Logger { format, state, spool })).is_ok() {
        log::set_max_level(level);
    }
}

/// Whoever logs a line writes it. Only the first start has any effect.
pub fn start(level: LevelFilter, format: LogFormat, sink: Sink) {
    install(level, format, sink, None);
}

/// Gives the last lines a moment to be written.
pub struct Flusher;

/// For a server, which must never wait for its log. Lines are kept until `start_writer`.
pub fn start_spooled(level: LevelFilter, format: LogFormat, sink: Sink) -> Flusher {
    install(level, format, sink, Some(Spool::new(BACKLOG_BYTES)));
    Flusher
}

fn spool() -> Option<&'static Arc<Spool<String>>> {
    LOGGER.get()?.spool.as_ref()
}

/// Apart from `start_spooled`, because a thread would keep our privileges, and not survive a fork.
pub fn start_writer() -> io::Result<()> {
    let Some(spool) = spool() else { return Ok(()) };
    let Some(mut sink) = LOGGER.get().and_then(|logger| logger.lock().sink.take()) else { return Ok(()) };
    spool.start("log", move |lines| {
        lines.iter().filter(|line| sink.write_all(line.as_bytes()).is_err()).for_each(|_| spool.count_lost());
        true
    })
}

impl Drop for Flusher {
    fn drop(&mut self) {
        if let Some(spool) = spool().filter(|_| start_writer().is_ok()) {
            spool.close(PATIENCE_AT_EXIT);
        }
    }
}

pub fn lost_lines() -> u64 {
    spool().map_or(0, |spool| spool.lost())
}

/// It applies to each line that has the key `client`.
pub fn set_privacy(privacy: Privacy) {
    if let Some(logger) = LOGGER.get() {
        logger.lock().privacy = privacy;
    }
}

struct Pairs(Map<String, Json>);

impl<'kv> VisitSource<'kv> for Pairs {
    fn visit_pair(&mut self, key: Key<'kv>, value: Value<'kv>) -> Result<(), Error> {
        let number = value.to_u64().map(Json::from).or_else(|| value.to_f64().map(Json::from));
        self.0.insert(key.to_string(), number.unwrap_or_else(|| value.to_string().into()));
        Ok(())
    }
}

impl Pairs {
    fn mask_client(&mut self, privacy: &Privacy) {
        let client = self.0.get("client").and_then(|client| client.as_str()?.parse::<SocketAddr>().ok());
        let Some(client) = client.filter(|_| privacy.form().is_some()) else { return };
        let masked = privacy.mask(client);
        // A reason may name it too, as a next hop.
        for value in self.0.values_mut() {
            if let Json::String(text) = value {
                *text = text.replace(&client.ip().to_string(), &masked.ip().to_string());
            }
        }
        self.0.insert("client".into(), masked.to_string().into());
    }
}

/// Anything but a plain word is quoted and escaped, so that no value can forge a field or a line.
fn text_pair((key, value): (&String, &Json)) -> String {
    let is_plain = |text: &&str| {
        !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:/[]".contains(c))
    };
    value.as_str().filter(is_plain).map_or_else(|| format!("{key}={value}"), |plain| format!("{key}={plain}"))
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("udpstx")
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let now = clock::now();
        let mut state = self.lock();
        let place = (record.file_static().unwrap_or_default(), record.line().unwrap_or_default());
        let allowance = state.allowances.entry(place).or_default();
        if now >= allowance.window_end {
            allowance.window_end = now + WINDOW;
            allowance.written = 0;
        }
        if allowance.written == LINES {
            allowance.suppressed += 1;
            return;
        }
        allowance.written += 1;

        let mut pairs = Pairs(Map::new());
        pairs.0.insert("time".into(), timestamp(clock::wall_time()).into());
        pairs.0.insert("level".into(), record.level().as_str().to_lowercase().into());
        pairs.0.insert("message".into(), record.args().to_string().into());
        let _ = record.key_values().visit(&mut pairs);
        if allowance.suppressed > 0 {
            pairs.0.insert("suppressed".into(), std::mem::take(&mut allowance.suppressed).into());
        }
        pairs.mask_client(&state.privacy);
        let line = match self.format {
            LogFormat::Text => pairs.0.iter().map(text_pair).collect::<Vec<_>>().join(" "),
            LogFormat::Json => Json::Object(pairs.0).to_string(),
        } + "\n";
        let bytes = line.len();
        match (&self.spool, &mut state.sink) {
            (Some(spool), _) => spool.push(line, bytes),
            (None, Some(sink)) => _ = sink.write_all(line.as_bytes()),
            (None, None) => {}
        }
    }

    fn flush(&self) {}
}
