//! Whether XDP works on a port, judged by the flows that have used it.

use crate::datapath::worker::flow::XdpFault;
use crate::units::{Moment, Nanos, SECOND};

/// This many flows in a row must fail, in one direction.
const STREAK: u8 = 3;
/// Flows that end closer together are of one test, and count once.
const SAME_TEST: Nanos = SECOND;
/// A balancer sends no test to a server that says it is failing, so it says so only for this long.
const DOUBT: Nanos = 300 * SECOND;
/// After this long in a safer mode, the best one is tried again.
const PROBATION: Nanos = 3600 * SECOND;

/// From safest to fastest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "kebab-case")]
pub enum Level {
    Sockets,
    Generic,
    Copy,
    ZeroCopy,
}

impl Level {
    fn safer(self) -> Self {
        match self {
            Self::ZeroCopy => Self::Copy,
            Self::Copy => Self::Generic,
            Self::Generic | Self::Sockets => Self::Sockets,
        }
    }
}

/// How one flow fared on XDP.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    pub sends_load: bool,
    pub fault: Option<XdpFault>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Streak {
    failures: u8,
    last: Moment,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Trust {
    /// Of flows that receive load, and of those that send it: a driver's fault often spares one of them.
    streaks: [Streak; 2],
    /// The fault of the last whole streak, unless that direction has worked since.
    failing: Option<(Evidence, Moment)>,
    demoted: Option<(Level, Moment)>,
}

impl Trust {
    /// Gives the fault if it completes a streak.
    pub fn weigh(&mut self, now: Moment, evidence: Evidence) -> Option<XdpFault> {
        let streak = &mut self.streaks[usize::from(evidence.sends_load)];
        match evidence.fault {
            None => {
                *streak = Streak::default();
                self.failing.take_if(|(failed, _)| failed.sends_load == evidence.sends_load);
            }
            // A sender has tried its socket too, so it is the peer that is gone.
            Some(XdpFault::Silent) if evidence.sends_load => {}
            Some(_) if streak.failures > 0 && now.since(streak.last) < SAME_TEST => {}
            Some(_) => *streak = Streak { failures: streak.failures + 1, last: now },
        }
        if streak.failures < STREAK {
            return None;
        }
        *streak = Streak::default();
        self.failing = Some((evidence, now));
        evidence.fault
    }

    /// Moves to the level below the one that has failed.
    pub fn demote(&mut self, now: Moment, failed: Level) -> Level {
        *self = Self { demoted: Some((failed.safer(), now)), ..Self::default() };
        failed.safer()
    }

    pub fn end_probation(&mut self, now: Moment) {
        self.demoted.take_if(|(_, since)| now.since(*since) >= PROBATION);
    }

    pub fn highest_level(&self) -> Level {
        self.demoted.map_or(Level::ZeroCopy, |(level, _)| level)
    }

    pub fn fault(&self, now: Moment) -> Option<XdpFault> {
        self.failing.filter(|&(_, since)| now.since(since) < DOUBT).and_then(|(evidence, _)| evidence.fault)
    }
}
