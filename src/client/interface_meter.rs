//! An interface's byte counter over each sub-interval, which shows traffic that competes with the test.

use crate::session::params::{Direction, TestParams};
use crate::sys::clock;
use crate::sys::nic::Nic;
use crate::units::{Moment, Nanos, Rate};

pub struct InterfaceMeter {
    name: String,
    received: bool,
    period: Nanos,
    due: Moment,
    last: (Moment, Option<u64>),
}

impl InterfaceMeter {
    pub fn new(name: &str, params: &TestParams) -> Self {
        let now = clock::now();
        let received = params.direction == Direction::Downstream;
        let period = params.sub_interval();
        Self {
            name: name.to_owned(),
            received,
            period,
            due: now + period,
            last: (now, Nic(name).bytes(received)),
        }
    }

    /// When a sub-interval is over, its rate, if the counter could be read.
    pub fn sample(&mut self) -> Option<Option<Rate>> {
        let now = Some(clock::now()).filter(|&now| now >= self.due)?;
        self.due += self.period;
        let bytes = Nic(&self.name).bytes(self.received);
        let (then, before) = std::mem::replace(&mut self.last, (now, bytes));
        Some(bytes.zip(before).map(|(bytes, before)| Rate::of(bytes.saturating_sub(before), now.since(then))))
    }
}
