//! Joins connections into the tests that they belong to, and adds their figures up.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;

use jiff::Timestamp;

use super::connection::Connection;
use crate::session::params::Direction;

/// The most by which one test's connections begin apart, clocks of different servers included.
const SPREAD_SECONDS: i64 = 30;
const LINES_BETWEEN_SWEEPS: u64 = 4096;

/// Never empty, and in the order of the flows.
pub struct Test(Vec<Connection>);

impl Test {
    pub fn first(&self) -> &Connection {
        &self.0[0]
    }

    pub fn is_whole(&self) -> bool {
        self.0.len() >= usize::from(self.first().flows)
    }

    pub fn is_valid(&self) -> bool {
        self.0.iter().all(|connection| connection.valid && connection.max_mbps.is_some())
    }

    /// The highest sum of the flows' rates. A flow that began later is added to the sub-intervals that it overlaps.
    pub fn capacity_mbps(&self) -> Option<f64> {
        if let [only] = self.0.as_slice() {
            return only.max_mbps;
        }
        let start = self.0.iter().map(|connection| connection.began).min()?;
        let length_ms = f64::from(self.first().sub_interval_ms.max(1));
        let mut sums: Vec<f64> = Vec::new();
        for connection in &self.0 {
            let lag = connection.began.duration_since(start).as_millis_f64() / length_ms;
            for (index, mbps) in (lag as usize..).zip(&connection.sub_interval_mbps) {
                sums.resize(sums.len().max(index + 2), 0.0);
                sums[index] += mbps * (1.0 - lag.fract());
                sums[index + 1] += mbps * lag.fract();
            }
        }
        sums.into_iter().reduce(f64::max).map(|max| (max * 100.0).round() / 100.0)
    }

    /// Each flow weighs as much as it sent.
    pub fn loss_ratio(&self) -> Option<f64> {
        let mut sent = 0.0;
        let mut lost = 0.0;
        for connection in &self.0 {
            let loss = connection.loss_ratio?;
            let delivered: f64 = connection.sub_interval_mbps.iter().sum();
            if loss < 1.0 {
                sent += delivered / (1.0 - loss);
                lost += delivered / (1.0 - loss) * loss;
            }
        }
        if sent > 0.0 { Some(lost / sent) } else { self.first().loss_ratio }
    }

    pub fn idle_rtt_ms(&self) -> Option<f64> {
        self.0.iter().filter_map(|connection| connection.min_rtt_ms).reduce(f64::min)
    }

    pub fn loaded_delay_ms(&self) -> Option<f64> {
        self.0.iter().filter_map(|connection| connection.loaded_delay_ms).reduce(f64::max)
    }

    /// What most flows name. Logs from before there were causes have only the verdict.
    pub fn cause(&self) -> Option<&str> {
        let causes = || self.0.iter().filter_map(|each| each.cause.as_deref().or(each.limited_by.as_deref()));
        causes().rev().max_by_key(|&cause| causes().filter(|&other| other == cause).count())
    }

    fn has_room_for(&self, connection: &Connection) -> bool {
        (connection.began.as_second() - self.first().began.as_second()).abs() <= SPREAD_SECONDS
            && self.0.iter().all(|other| other.flow != connection.flow)
    }

    /// Whether a connection of this test can end at about `time`.
    fn spans(&self, time: Timestamp) -> bool {
        let elapsed = time.as_second() - self.first().began.as_second();
        (-SPREAD_SECONDS..=i64::from(self.first().duration_s) + 2 * SPREAD_SECONDS).contains(&elapsed)
    }
}

#[derive(PartialEq, Eq, Hash)]
struct TestName {
    client: IpAddr,
    id: u16,
    flows: u8,
    is_upstream: bool,
}

#[derive(Default)]
pub struct Joiner {
    open: HashMap<TestName, Test>,
    lines: u64,
}

impl Joiner {
    /// Gives `take` each test that is now whole, or that no more lines can be expected for.
    pub fn add(&mut self, connection: Connection, take: &mut impl FnMut(Test)) {
        self.lines += 1;
        if self.lines.is_multiple_of(LINES_BETWEEN_SWEEPS) {
            self.open.extract_if(|_, test| !test.spans(connection.ended)).for_each(|(_, test)| take(test));
        }
        if connection.flows <= 1 {
            return take(Test(vec![connection]));
        }
        let name = TestName {
            client: connection.client.ip().to_canonical(),
            id: connection.test_id,
            flows: connection.flows,
            is_upstream: connection.direction == Direction::Upstream,
        };
        match self.open.entry(name) {
            Entry::Vacant(entry) => _ = entry.insert(Test(vec![connection])),
            Entry::Occupied(mut entry) if entry.get().has_room_for(&connection) => {
                let Test(connections) = entry.get_mut();
                let place = connections.partition_point(|other| other.flow < connection.flow);
                connections.insert(place, connection);
                if entry.get().is_whole() {
                    take(entry.remove());
                }
            }
            Entry::Occupied(mut entry) => take(entry.insert(Test(vec![connection]))),
        }
    }

    /// Gives the number of lines that were added.
    pub fn finish(self, take: impl FnMut(Test)) -> u64 {
        self.open.into_values().for_each(take);
        self.lines
    }
}
