//! Runs the searches over the same paths, and scores them.

use super::{Aqm, PathModel, Policer, World};
use crate::control::handshake::Proposal;
use crate::control::policy::Policy;
use crate::session::params::{Algorithm, Direction, TestParams};
use crate::units::{MILLI, Nanos, Rate, SECOND, ratio};

const STEP_MS: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Kind {
    TailDrop,
    /// With a bucket as long as the queue would be.
    Policer,
    Aqm,
    RandomLoss,
    /// At half of the test.
    Halves,
    Doubles,
    FourFlows,
}

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub kind: Kind,
    pub direction: Direction,
    pub capacity: Rate,
    pub rtt: Nanos,
    pub queue: Nanos,
    pub duration_s: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Score {
    /// Of one second.
    pub max: Rate,
    /// From the first packet's arrival to the end of the first 100 ms within 1% of the capacity.
    pub reached_in: Option<Nanos>,
    pub loss: f64,
}

impl Scenario {
    fn path(&self) -> PathModel {
        let capacity = self.capacity;
        let half_time = Nanos::from(self.duration_s) * SECOND / 2;
        let path = PathModel { queue: self.queue, delay: self.rtt / 2, ..PathModel::new(capacity) };
        match self.kind {
            Kind::TailDrop | Kind::FourFlows => path,
            Kind::Policer => {
                let policer =
                    Some(Policer { rate: capacity, burst_bytes: capacity.bytes_in(self.queue).max(3000) });
                PathModel { rate: Rate(100 * capacity.0), policer, ..path }
            }
            Kind::Aqm => PathModel { aqm: Some(Aqm::default()), ..path },
            Kind::RandomLoss => PathModel { loss: 0.001, ..path },
            Kind::Halves => PathModel { change: Some((half_time, capacity.scaled(0.5))), ..path },
            Kind::Doubles => PathModel { change: Some((half_time, capacity.scaled(2.0))), ..path },
        }
    }

    /// The most that the path can deliver in a second.
    pub fn true_max(&self) -> Rate {
        match (self.kind, self.path().policer) {
            (Kind::Doubles, _) => self.capacity.scaled(2.0),
            (_, Some(policer)) => Rate(self.capacity.0 + 8 * policer.burst_bytes),
            _ => self.capacity,
        }
    }

    /// The client offers no extension, so the server learns no more from it than from OB-UDPST.
    pub fn run(&self, algorithm: Algorithm, seed: u64) -> Option<Score> {
        let policy = Policy { fast_search: algorithm == Algorithm::Fast, ..Policy::default() };
        let asked = if policy.fast_search { Algorithm::B } else { algorithm };
        let Self { direction, duration_s, .. } = *self;
        let params = TestParams {
            direction,
            algorithm: asked,
            duration_s,
            sub_interval_ms: STEP_MS,
            ..TestParams::default()
        };
        let proposals = vec![
            Proposal { params, offer_extensions: false, ..Proposal::default() };
            if self.kind == Kind::FourFlows { 4 } else { 1 }
        ];
        let intervals = World::new(seed, policy, direction, self.path()).run(&proposals).ok()?.intervals();

        let per_second = (1000 / STEP_MS) as usize;
        let seconds = intervals
            .chunks_exact(per_second)
            .map(|second| second.iter().map(|each| each.rate.0).sum::<u64>() / per_second as u64);
        // At 2 Mbps, one packet more or less is already 1% of 100 ms.
        let one_packet =
            |each: &crate::result::measurement::Interval| each.rate.0 / each.tally.datagrams.max(1);
        let reached =
            intervals.iter().find(|each| each.rate.0 + one_packet(each) >= self.capacity.scaled(0.99).0);
        let (lost, sent) = intervals
            .iter()
            .fold((0, 0), |(lost, sent), each| (lost + each.tally.lost, sent + each.tally.sent()));
        Some(Score {
            max: Rate(seconds.max()?),
            reached_in: reached.map(|each| each.since_start),
            loss: ratio(lost, sent),
        })
    }

    /// The promises of `docs/fast-search.md` that `fast` breaks here, given how algorithm B does.
    pub fn broken_promises(&self, fast: &Score, b: &Score) -> Vec<&'static str> {
        let deadline = if self.capacity <= Rate::mbps(1000) { 1500 * MILLI } else { 2500 * MILLI };
        let counts_loss = self.kind == Kind::TailDrop && self.capacity <= Rate::mbps(100) && b.loss > 0.005;
        // What B reads above the capacity is a policer's bucket, or flows whose seconds do not line up.
        let bar = b.max.min(if self.kind == Kind::Policer { self.capacity } else { self.true_max() });
        let promises = [
            (self.rtt <= 30 * MILLI && fast.reached_in.is_none_or(|time| time > deadline), "slow"),
            (fast.max > self.true_max().scaled(1.01), "above the capacity"),
            (fast.max < bar.scaled(0.99), "below B"),
            (counts_loss && fast.loss > b.loss / 3.0, "lossy"),
        ];
        promises.into_iter().filter(|(broken, _)| *broken).map(|(_, name)| name).collect()
    }
}
