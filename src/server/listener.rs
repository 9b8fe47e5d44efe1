//! One control port, with what it has learnt of floods and what the kernel has dropped there.

use std::io;

use log::warn;
use strum::VariantArray;

use super::suspects::Suspects;
use crate::sys::control_socket::{ControlSocket, Queue};
use crate::units::{Moment, SECOND};

/// Datagrams that never reached the control loop.
#[derive(Clone, Copy, Debug, Default)]
pub struct EarlyDrops {
    pub malformed: u64,
    pub source_rate: u64,
    pub overflow: u64,
}

pub struct Listener {
    pub socket: ControlSocket,
    pub suspects: Suspects,
    /// By queue. The kernel's counts have only 32 bits, so they are read each second.
    drops: [u64; Queue::VARIANTS.len()],
    next_count: Moment,
}

impl Listener {
    pub fn new(socket: ControlSocket) -> Self {
        Self { socket, suspects: Suspects::default(), drops: Default::default(), next_count: Moment(0) }
    }

    fn drops_of(&self, queue: Queue) -> u64 {
        let known = self.drops[queue as usize];
        known + self.socket.drops(queue).map_or(0, |count| count.wrapping_sub(known as u32).into())
    }

    pub fn add_drops(&self, drops: &mut EarlyDrops) {
        drops.malformed += self.drops_of(Queue::Malformed);
        drops.source_rate += self.drops_of(Queue::Flooding);
        drops.overflow += self.drops_of(Queue::Ordinary) + self.drops_of(Queue::Suspect);
    }

    pub fn tend(&mut self, now: Moment) {
        match self.suspects.new_rules(now).map(|rules| self.socket.sort(&rules)) {
            Some(Err(error)) if error.kind() != io::ErrorKind::Unsupported => {
                warn!(error:%; "cannot change the control port's filter");
            }
            _ => {}
        }
        if now >= self.next_count {
            self.next_count = now + SECOND;
            Queue::VARIANTS.iter().for_each(|&queue| self.drops[queue as usize] = self.drops_of(queue));
        }
    }
}
