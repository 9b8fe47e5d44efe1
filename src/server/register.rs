//! The connections that run, and their records once they have ended: counts, histograms and the result log.

use std::collections::{BTreeMap, VecDeque};

use super::histograms::Histograms;
use super::record::Running;
use super::result_log::ResultLog;
use super::snapshot::{TestView, Totals};
use crate::config::privacy::Privacy;
use crate::control::admission::ConnectionId;
use crate::datapath::worker::Token;
use crate::datapath::{Finished, StampSource};
use crate::result::measurement::{FlowRecord, Measurement};
use crate::sys::clock;
use crate::units::{MILLI, Moment, Nanos};

/// The record of a long test takes milliseconds, and thousands may end at once.
const RECORDING_PER_TURN: Nanos = 2 * MILLI;

/// A test that has a connection running, or one whose record is not yet made.
struct OpenTest {
    key_label: String,
    /// As its client counts them, on all servers.
    claimed_flows: usize,
    open: usize,
    /// Those that ran to their end.
    ended: Vec<FlowRecord>,
}

pub struct Entry {
    pub connection: Running,
    pub test: ConnectionId,
}

#[derive(Default)]
pub struct Register {
    pub privacy: Privacy,
    pub histograms: Histograms,
    pub results: Option<ResultLog>,
    running: BTreeMap<u32, Box<Entry>>,
    ended: VecDeque<(Box<Entry>, Option<StampSource>)>,
    tests: BTreeMap<ConnectionId, OpenTest>,
}

impl Register {
    pub fn add(&mut self, token: Token, entry: Entry, key_label: String, claimed_flows: usize) {
        let new = || OpenTest { key_label, claimed_flows, open: 0, ended: Vec::new() };
        self.tests.entry(entry.test).or_insert_with(new).open += 1;
        self.running.insert(token.0, Box::new(entry));
    }

    /// Its record is made by `record_ended`.
    pub fn end(&mut self, Finished { token, stamps, fallback }: Finished) -> Option<ConnectionId> {
        let mut entry = self.running.remove(&token.0)?;
        if let Some(reason) = fallback {
            entry.connection.note_fallback(reason);
        }
        let id = entry.connection.id;
        self.ended.push_back((entry, stamps));
        Some(id)
    }

    pub fn is_empty(&self) -> bool {
        self.tests.is_empty()
    }

    pub fn has_records_to_make(&self) -> bool {
        !self.ended.is_empty()
    }

    pub fn stop_all(&self) {
        self.running.values().for_each(|entry| entry.connection.request_stop());
    }

    pub fn views(&self, now: Moment) -> Vec<TestView> {
        let views = self.running.values().map(|entry| entry.connection.view(now));
        views.map(|view| TestView { client: self.privacy.mask(view.client), ..view }).collect()
    }

    pub fn record_ended(&mut self, totals: &mut Totals) {
        let deadline = clock::now() + RECORDING_PER_TURN;
        while let Some((entry, stamps)) = self.ended.pop_front() {
            let flow = entry.connection.flow().clone();
            let mut record = entry.connection.finish(stamps, totals);
            if let Some(results) = &self.results {
                if let Some(form) = self.privacy.form() {
                    record["client"] = self.privacy.mask(flow.remote).to_string().into();
                    record["client_form"] = form.into();
                }
                results.append(record.to_string());
            }
            self.close(entry.test, flow);
            if clock::now() >= deadline {
                return;
            }
        }
        self.ended.shrink_to(64);
    }

    fn close(&mut self, id: ConnectionId, flow: FlowRecord) {
        let Some(test) = self.tests.get_mut(&id) else { return };
        test.open -= 1;
        // A connection that broke off may have been replaced by its client.
        test.ended.extend(Some(flow).filter(|flow| flow.journal.reached_end()));
        if test.open > 0 {
            return;
        }
        // A test that ran on several servers left each only a part of its rate.
        if let Some(test) = self.tests.remove(&id).filter(|test| test.ended.len() >= test.claimed_flows)
            && let Some(measurement) = Measurement::new(test.ended)
        {
            self.histograms.observe(&test.key_label, &measurement);
        }
    }
}
