//! Names the statistics files, and writes each whole or not at all.

use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use anyhow::{Context, Result};
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::tz::TimeZone;
use log::error;

use super::layout::zoned;
use crate::logging::spool::Spool;
use crate::units::WallTime;

/// About two hours of files, should the disk hang.
const BACKLOG_BYTES: usize = 2 << 20;
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(2);

struct File {
    name: String,
    content: String,
}

pub struct Files {
    pattern: String,
    zone: TimeZone,
    spool: Arc<Spool<File>>,
}

fn temporary(name: &str) -> String {
    format!("{name}.tmp")
}

impl Files {
    pub fn new(pattern: &str, zone: TimeZone, first: WallTime) -> Result<Self> {
        let files = Self { pattern: pattern.to_owned(), zone, spool: Spool::new(BACKLOG_BYTES) };
        let trial = temporary(&files.name(first));
        fs::write(&trial, "")
            .and_then(|()| fs::remove_file(&trial))
            .with_context(|| format!("cannot write the statistics file {trial}"))?;
        Ok(files)
    }

    pub fn start(&self) -> io::Result<()> {
        self.spool.start("statistics", |files| {
            for File { name, content } in files {
                let written =
                    fs::write(temporary(name), content).and_then(|()| fs::rename(temporary(name), name));
                if let Err(error) = written {
                    error!(path = name.as_str(), error:%; "cannot write a statistics file");
                }
            }
            true
        })
    }

    /// Like strftime, it leaves a conversion that it does not know as it is.
    fn name(&self, time: WallTime) -> String {
        let config = Config::new().custom(PosixCustom::new()).lenient(true);
        let name =
            BrokenDownTime::from(&zoned(time, &self.zone)).to_string_with_config(&config, &self.pattern);
        name.unwrap_or_else(|_| self.pattern.clone())
    }

    pub fn write(&self, time: WallTime, content: String) {
        let bytes = content.len();
        self.spool.push(File { name: self.name(time), content }, bytes);
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        self.spool.close(PATIENCE_AT_EXIT);
    }
}
