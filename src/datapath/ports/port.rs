//! One port: what XDP was last tried with, its NIC's clock, and its NIC's count of drops.

use super::attachment::Attachment;
use super::driver::{FrameClass, Habits};
use super::state::PortState;
use super::trust::{Level, Trust};
use crate::datapath::worker::clock_fit::ClockFit;
use crate::datapath::worker::nic_time::NicTime;
use crate::sys::clock::NicClock;
use crate::sys::netlink::{Device, Netlink};
use crate::sys::nic::{Nic, Queues, RingSizes};

/// All that an attachment depends on. When it changes, XDP is attached anew.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    queues: Queues,
    rings: Option<RingSizes>,
    class: FrameClass,
    level: Level,
}

pub struct Port {
    pub device: Device,
    /// Its number at the workers.
    pub number: u8,
    /// It lies beneath a named interface.
    pub named: bool,
    pub attachment: Option<Attachment>,
    /// As it was just after the last try.
    pub tried: Option<Shape>,
    /// Why that try failed.
    pub error: Option<String>,
    /// That try fell short while the link was down, so it is made again when the link is up.
    pub awaits_link: bool,
    pub trust: Trust,
    /// It is to move below this level.
    pub failed_level: Option<Level>,
    habits: Habits,
    clock: Option<(NicClock, ClockFit)>,
    drops: Option<u64>,
}

impl Port {
    pub fn new(device: &Device, number: u8) -> Self {
        Self {
            device: device.clone(),
            number,
            named: false,
            attachment: None,
            tried: None,
            error: None,
            awaits_link: false,
            trust: Trust::default(),
            failed_level: None,
            habits: Habits::of(&Nic(&device.name).driver().unwrap_or_default()),
            clock: None,
            drops: None,
        }
    }

    pub fn shape(&self, level: Level) -> Shape {
        let nic = Nic(&self.device.name);
        Shape { queues: nic.queues(), rings: nic.ring_sizes(), class: FrameClass::of(self.device.mtu), level }
    }

    pub fn state(&self) -> PortState {
        let xdp = self.attachment.as_ref().map(|attachment| attachment.state.clone());
        PortState { device: self.device.index, bit: 1 << self.number, xdp }
    }

    /// Reads the NIC's clock again, if it stamps every frame: because we have told it to, or someone else has.
    pub fn refit_clock(&mut self) -> Option<NicTime> {
        let nic = Nic(&self.device.name);
        if self.clock.is_none() && nic.stamps_all_frames() {
            self.clock = Some((NicClock::open(nic.stamping_clock()?).ok()?, ClockFit::default()));
        }
        let (clock, fit) = self.clock.as_mut()?;
        // A driver's reset may replace its clock.
        let Ok((system, reading)) = clock.sample() else {
            self.clock = None;
            return None;
        };
        Some(NicTime::new(fit.add(system, reading), Some(clock.id())))
    }

    /// What the NIC has dropped since the last call, or nothing after `forget_drops`.
    pub fn new_drops(&mut self, netlink: &Netlink) -> u64 {
        let Some(total) = netlink.receive_drops(self.device.index).map(|drops| self.habits.total_of(drops))
        else {
            return 0;
        };
        self.drops.replace(total).map_or(0, |before| total.saturating_sub(before))
    }

    pub fn forget_drops(&mut self) {
        self.drops = None;
    }
}
