//! Structured log lines on standard error, at a rate that no flood can raise.

use std::collections::HashMap;
use std::io::Write;
use std::sync::{Mutex, PoisonError};

use log::kv::{Error, Key, Value, VisitSource};
use log::{LevelFilter, Log, Metadata, Record};
use serde_json::{Map, Value as Json};

use crate::config::LogFormat;
use crate::report::timestamp;
use crate::sys::clock;
use crate::units::{Moment, Nanos, SECOND};

/// Each place in the code may write this many lines in a window. Its next line says how many were held back.
const LINES: u32 = 20;
const WINDOW: Nanos = 10 * SECOND;

#[derive(Default)]
struct Allowance {
    window_end: Moment,
    written: u32,
    suppressed: u64,
}

struct State {
    allowances: HashMap<(&'static str, u32), Allowance>,
    sink: Box<dyn Write + Send>,
}

struct Logger {
    format: LogFormat,
    state: Mutex<State>,
}

/// Only the first call has any effect.
pub fn start(level: LevelFilter, format: LogFormat, sink: Box<dyn Write + Send>) {
    let state = Mutex::new(State { allowances: HashMap::new(), sink });
    if log::set_boxed_logger(Box::new(Logger { format, state })).is_ok() {
        log::set_max_level(level);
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
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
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
        let line = match self.format {
            LogFormat::Text => pairs.0.iter().map(text_pair).collect::<Vec<_>>().join(" "),
            LogFormat::Json => Json::Object(pairs.0).to_string(),
        };
        let _ = state.sink.write_all((line + "\n").as_bytes());
    }

    fn flush(&self) {}
}
