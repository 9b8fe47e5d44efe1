//! Notices a flow of which XDP steers some packets and passes others, as it does fragments.
//!
//! The two ways are read at different times, which would look like reordering on the path.

use crate::sys::flow_map::SteeringSwitch;

/// Reviews that found packets on both ways. Each change of a port makes one or two.
const CONVINCING: u8 = 5;

#[derive(Debug)]
pub struct SplitWatch {
    switch: SteeringSwitch,
    steered: u32,
    passed: u32,
    strikes: u8,
}

impl SplitWatch {
    pub fn new(switch: SteeringSwitch) -> Self {
        Self { switch, steered: 0, passed: 0, strikes: 0 }
    }

    /// Takes the counts so far, and leaves a split flow to its socket.
    pub fn observe(&mut self, steered: u32, passed: u32) {
        if steered != self.steered && passed != self.passed && !self.is_split() {
            self.strikes += 1;
            if self.is_split() {
                self.switch.turn_off();
            }
        }
        self.steered = steered;
        self.passed = passed;
    }

    pub fn is_split(&self) -> bool {
        self.strikes == CONVINCING
    }
}
