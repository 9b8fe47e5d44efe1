//! OB-UDPST's statistics files (`-G`): a record each 10 s, and a file each 300 s.

mod files;
mod layout;

use anyhow::Result;
use jiff::tz::TimeZone;
use serde_json::Value;

use self::files::Files;
use self::layout::Peaks;
pub use self::layout::{Identity, Reading};
use crate::control::gate::Census;
use crate::units::{Moment, Nanos, SECOND, WallTime};

const RECORD_PERIOD: Nanos = 10 * SECOND;
const FILE_PERIOD: Nanos = 300 * SECOND;

pub struct Statistics {
    identity: Identity,
    zone: TimeZone,
    files: Files,
    last: Reading,
    peaks: Peaks,
    records: Vec<Value>,
    file_began: WallTime,
}

/// The multiple of the period at which a file is due, and after which it is named.
fn end_of_period(time: WallTime) -> WallTime {
    WallTime((time.0 / FILE_PERIOD + 1) * FILE_PERIOD)
}

impl Statistics {
    /// `pattern` is a path with strftime's conversions. It fails if no such file can be made.
    pub fn new(pattern: &str, identity: Identity, now: WallTime) -> Result<Self> {
        let zone = TimeZone::system();
        Ok(Self {
            identity,
            files: Files::new(pattern, zone.clone(), end_of_period(now))?,
            zone,
            last: Reading::default(),
            peaks: Peaks::default(),
            records: Vec::new(),
            file_began: now,
        })
    }

    /// Starts the thread that writes.
    pub fn begin(&mut self, first: Reading) -> Result<()> {
        self.file_began = first.wall;
        self.last = first;
        Ok(self.files.start()?)
    }

    pub fn advance(&mut self, now: Moment, census: &Census, read: impl FnOnce() -> Reading) {
        self.peaks.note(census);
        if now.since(self.last.at) < RECORD_PERIOD {
            return;
        }
        self.add_record(read());
        // The count alone ends a file while the wall clock is set back.
        let is_full = self.records.len() as u64 > FILE_PERIOD / RECORD_PERIOD;
        if self.last.wall >= end_of_period(self.file_began) || is_full {
            self.write_file();
        }
    }

    /// Writes what there is of the current file.
    pub fn finish(mut self, last: Reading) {
        self.add_record(last);
        self.write_file();
    }

    fn add_record(&mut self, reading: Reading) {
        self.records.push(layout::record(&self.last, &reading, std::mem::take(&mut self.peaks), &self.zone));
        self.last = reading;
    }

    fn write_file(&mut self) {
        let records = std::mem::take(&mut self.records);
        let file = layout::file(&self.identity, self.file_began, records, &self.last, &self.zone);
        self.files.write(end_of_period(self.file_began), format!("{file:#}\n"));
        self.file_began = self.last.wall;
    }
}
