//! One control port, with what it has learnt of floods and what the kernel has dropped there.

use std::io;
use std::net::{IpAddr, SocketAddr};

use log::warn;
use nix::ifaddrs::getifaddrs;
use strum::VariantArray;

use super::suspects::Suspects;
use crate::sys::control_socket::{ControlSocket, Queue};
use crate::sys::guard::{EarlyDrops, Guard};
use crate::units::{Moment, SECOND};

pub struct Listener {
    pub socket: ControlSocket,
    pub suspects: Suspects,
    pub address: SocketAddr,
    /// By queue. The kernel's counts have only 32 bits, so they are read each second.
    drops: [u64; Queue::VARIANTS.len()],
    next_count: Moment,
}

impl Listener {
    pub fn new(socket: ControlSocket) -> io::Result<Self> {
        let address = socket.local_addr()?;
        Ok(Self {
            socket,
            address,
            suspects: Suspects::default(),
            drops: Default::default(),
            next_count: Moment(0),
        })
    }

    /// At each address that it has now. One that the host gets later is guarded from its first request on.
    pub fn ask_protection(&self, guard: &Guard) {
        if !self.address.ip().is_unspecified() {
            return guard.protect(self.address);
        }
        for address in getifaddrs().into_iter().flatten().filter_map(|interface| interface.address) {
            let own = match self.address {
                SocketAddr::V4(_) => address.as_sockaddr_in().map(|v4| IpAddr::from(v4.ip())),
                SocketAddr::V6(_) => address.as_sockaddr_in6().map(|v6| IpAddr::from(v6.ip())),
            };
            own.into_iter().for_each(|own| guard.protect((own, self.address.port()).into()));
        }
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
