//! An interface's byte counter over each sub-interval, which shows traffic that competes with the test.

use crate::session::params::{Direction, TestParams};
use crate::session::timeline::Timeline;
use crate::sys::clock;
use crate::sys::nic::Nic;
use crate::units::{Moment, Nanos, Rate};

pub struct InterfaceMeter {
    name: String,
    received: bool,
    period: Nanos,
    timeline: Timeline,
    sampled: u64,
    last: (Moment, Option<u64>),
}

impl InterfaceMeter {
    pub fn new(name: &str, params: &TestParams, timeline: Timeline) -> Self {
        let received = params.direction == Direction::Downstream;
        let last = (clock::now(), Nic(name).bytes(received));
        Self { name: name.to_owned(), received, period: params.sub_interval(), timeline, sampled: 0, last }
    }

    /// The end of the next sub-interval.
    pub fn due(&self) -> Moment {
        self.timeline.origin().map_or(Moment::NEVER, |origin| origin + (self.sampled + 1) * self.period)
    }

    /// When a sub-interval is over, its rate, if the counter could be read near both of its ends.
    pub fn sample(&mut self) -> Option<Option<Rate>> {
        let due = self.due();
        let now = Some(clock::now()).filter(|&now| now >= due)?;
        self.sampled += 1;
        let bytes = Nic(&self.name).bytes(self.received);
        let (then, before) = std::mem::replace(&mut self.last, (now, bytes));
        let elapsed = now.since(then.max(due.before(self.period)));
        let counted = bytes.zip(before).filter(|_| elapsed.abs_diff(self.period) < self.period / 2);
        Some(counted.map(|(bytes, before)| Rate::of(bytes.saturating_sub(before), elapsed)))
    }
}
