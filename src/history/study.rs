//! The tests that a question is about, and a count of all that were left out.

use std::collections::HashSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Result;
use ipnet::IpNet;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::connection::Connection;
use super::joining::{Joiner, Test};
use super::log_file::{Damage, LogFile};
use super::merging::merge;
use super::sample::{Labels, Sample};
use super::worsening::{self, Worsening};
use crate::session::params::Direction;

const DAY: i64 = 24 * 3600;

pub struct Question {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
    pub clients: Option<IpNet>,
    pub key: Option<String>,
    /// A fixed rate is no capacity, so such tests are never mixed with searches.
    pub fixed_rates: bool,
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
    pub time_zone: TimeZone,
    pub compare_at: Option<Timestamp>,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct Census {
    pub lines: u64,
    pub skipped_lines: u64,
    pub repeated_lines: u64,
    /// The sum of those below.
    pub tests: u64,
    pub counted: u64,
    pub not_selected: u64,
    pub of_another_kind: u64,
    /// Some connection's line is missing, so the rate is only a share.
    pub partial: u64,
    pub invalid: u64,
}

pub struct Study {
    pub question: Question,
    pub census: Census,
    pub damage: Vec<Damage>,
    pub samples: Vec<Sample>,
    shared_labels: HashSet<Rc<Labels>>,
}

fn key_label(connection: &Connection) -> String {
    let by_id = || connection.key_id.map_or("none".to_owned(), |id| id.to_string());
    connection.key_name.clone().unwrap_or_else(by_id)
}

impl Question {
    fn selects(&self, connection: &Connection) -> bool {
        let is_key = |key: &String| {
            *key == key_label(connection) || key.parse().is_ok_and(|id| connection.key_id == Some(id))
        };
        self.since.is_none_or(|since| connection.began >= since)
            && self.until.is_none_or(|until| connection.began < until)
            && self.clients.is_none_or(|clients| clients.contains(&connection.client.ip().to_canonical()))
            && self.key.as_ref().is_none_or(is_key)
    }

    fn is_about_kind_of(&self, connection: &Connection) -> bool {
        connection.search != "mbm" && (connection.search == "fixed") == self.fixed_rates
    }

    fn prefix_of(&self, client: IpAddr) -> IpNet {
        let length = if client.is_ipv4() { self.ipv4_prefix } else { self.ipv6_prefix };
        IpNet::new(client, length).map_or(client.into(), |network| network.trunc())
    }
}

impl Study {
    pub fn is_log(path: &Path) -> bool {
        path.is_file() && LogFile::open(path).is_ok_and(|mut file| file.next_connection().is_some())
    }

    pub fn read(paths: &[PathBuf], question: Question) -> Result<Self> {
        let mut study = Self {
            question,
            census: Census::default(),
            damage: Vec::new(),
            samples: Vec::new(),
            shared_labels: HashSet::new(),
        };
        let mut joiner = Joiner::default();
        let mut take = |test| study.count(&test);
        let merged = merge(paths, |connection| joiner.add(connection, &mut take))?;
        study.census.lines = joiner.finish(take);
        study.census.skipped_lines = merged.damage.iter().map(|damage| damage.lines).sum();
        study.census.repeated_lines = merged.repeated_lines;
        study.damage = merged.damage;
        Ok(study)
    }

    fn count(&mut self, test: &Test) {
        self.census.tests += 1;
        if !self.question.selects(test.first()) {
            self.census.not_selected += 1;
        } else if !self.question.is_about_kind_of(test.first()) {
            self.census.of_another_kind += 1;
        } else if !test.is_whole() {
            self.census.partial += 1;
        } else if !test.is_valid() {
            self.census.invalid += 1;
        } else {
            self.census.counted += 1;
            self.keep(test);
        }
    }

    fn share(&mut self, labels: Labels) -> Rc<Labels> {
        self.shared_labels.get(&labels).cloned().unwrap_or_else(|| {
            let shared = Rc::new(labels);
            self.shared_labels.insert(shared.clone());
            shared
        })
    }

    fn keep(&mut self, test: &Test) {
        let first = test.first();
        let labels = self.share(Labels {
            key: key_label(first),
            protocol: first.protocol.clone(),
            cause: test.cause().unwrap_or("unknown").to_owned(),
            server: first.server.ip().to_canonical(),
        });
        let values = [test.capacity_mbps(), test.loss_ratio(), test.loaded_delay_ms(), test.idle_rtt_ms()];
        self.samples.push(Sample {
            prefix: self.question.prefix_of(first.client.ip().to_canonical()),
            labels,
            unix_second: first.began.as_second(),
            utc_offset_seconds: self.question.time_zone.to_offset(first.began).seconds(),
            is_upstream: first.direction == Direction::Upstream,
            values: values.map(|value| value.map_or(f32::NAN, |value| value as f32)),
        });
    }

    /// When the first and the last test began.
    pub fn span(&self) -> Option<(Timestamp, Timestamp)> {
        let seconds = || self.samples.iter().map(|sample| sample.unix_second);
        Timestamp::from_second(seconds().min()?).ok().zip(Timestamp::from_second(seconds().max()?).ok())
    }

    /// Unless the question says: before the last day, or halfway through less than two days.
    pub fn split(&self) -> Option<Timestamp> {
        self.question.compare_at.or_else(|| {
            let (first, last) = self.span()?;
            let recent = DAY.min((last.as_second() - first.as_second()) / 2);
            Timestamp::from_second(last.as_second() - recent).ok()
        })
    }

    pub fn worsenings(&self) -> Vec<Worsening> {
        self.split().map_or_else(Vec::new, |split| worsening::find(&self.samples, split))
    }
}
