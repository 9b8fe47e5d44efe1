//! Shows a test as it runs: a bar on a terminal, and in text format a line for each sub-interval.

use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

use super::output;
use crate::client::Watcher;
use crate::report::text;
use crate::result::PhaseKind;
use crate::result::measurement::{Interval, Measurement};

pub struct Progress {
    prints_lines: bool,
    bar: ProgressBar,
    phases: usize,
    /// The first failure to write.
    pub written: Result<()>,
}

impl Progress {
    pub fn new(prints_lines: bool) -> Self {
        Self { prints_lines, bar: ProgressBar::hidden(), phases: 0, written: Ok(()) }
    }

    pub fn print(&mut self, text: &str) -> bool {
        if self.prints_lines && self.written.is_ok() {
            self.written = self.bar.suspend(|| output::print(text));
        }
        self.written.is_ok()
    }
}

impl Watcher for Progress {
    fn phase_began(&mut self, kind: PhaseKind, measurement: &Measurement) -> bool {
        let gap = if self.phases > 0 { "\n" } else { "" };
        self.phases += 1;
        let printed = self.print(&format!("{gap}{}\n", text::phase_heading(kind, measurement)));
        // The bar draws on standard error, and only if that is a terminal.
        let style = ProgressStyle::with_template("{spinner} {prefix} {bar:36} {msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        self.bar = ProgressBar::new(measurement.params().sub_interval_count() as u64)
            .with_style(style)
            .with_prefix(format!("{kind} {}", measurement.params().direction));
        if !self.bar.is_hidden() {
            self.bar.enable_steady_tick(Duration::from_millis(200));
        }
        printed
    }

    fn interval_ended(&mut self, interval: &Interval) -> bool {
        self.bar.set_position(interval.number as u64);
        self.bar.set_message(interval.rate.to_string());
        self.print(&(text::interval_line(interval) + "\n"))
    }

    fn phase_ended(&mut self) {
        self.bar.finish_and_clear();
    }
}
