//! The flows that the XDP program steers. The layouts mirror `bpf/steer.bpf.c`.
//!
//! The maps are arrays in shared memory, so admitting a flow takes no system call. Before Linux 5.19, one
//! would need a capability that the control thread has given up.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Relaxed, Release};

use anyhow::Result;

use super::mapping::Mapping;
use super::steering::SharedMaps;

const ENTRIES: usize = 1 << 16;
/// How many flows, to different addresses of ours, may have the same port.
const CHAIN: usize = 4;

/// A slot plus one; zero ends a chain. An array's values are eight bytes apart.
#[repr(C, align(8))]
struct Link(AtomicU32);

#[repr(C, align(64))]
struct Entry {
    next: Link,
    token: AtomicU32,
    steered: AtomicU32,
    /// The remote port in network order, and above it whether the flow is IPv6.
    remote_port: AtomicU32,
    /// An IPv4 address is the first word.
    remote: [AtomicU32; 4],
    local: [AtomicU32; 4],
}

fn store_address(place: &[AtomicU32; 4], address: IpAddr) {
    let octets = match address {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    };
    place
        .iter()
        .zip(octets.as_chunks().0)
        .for_each(|(word, bytes)| word.store(u32::from_ne_bytes(*bytes), Relaxed));
}

fn entry_in(entries: &Mapping, slot: u16) -> &Entry {
    // SAFETY: `at` checks the place, and every field is atomic.
    unsafe { &*entries.at(usize::from(slot) * size_of::<Entry>(), 1) }
}

/// Lets a flow's worker have all of its packets passed to its socket.
#[derive(Debug)]
pub struct SteeringSwitch {
    entries: Arc<Mapping>,
    slot: u16,
}

impl SteeringSwitch {
    pub fn turn_off(&self) {
        const NO_PORT: u32 = u32::MAX;
        entry_in(&self.entries, self.slot).remote_port.store(NO_PORT, Relaxed);
    }
}

#[derive(Debug)]
pub struct FlowMap {
    /// By local port, in network order.
    chains: Mapping,
    /// By slot.
    entries: Arc<Mapping>,
}

impl FlowMap {
    pub fn open(maps: &SharedMaps) -> Result<Self> {
        Ok(Self { chains: maps.memory("chains")?, entries: Arc::new(maps.memory("flows")?) })
    }

    fn head(&self, port: u16) -> &Link {
        // SAFETY: `at` checks the place, and the program only reads it.
        unsafe { &*self.chains.at(usize::from(port.to_be()) * size_of::<Link>(), 1) }
    }

    fn entry(&self, slot: u16) -> &Entry {
        entry_in(&self.entries, slot)
    }

    /// For a flow that has been admitted.
    pub fn switch(&self, token: u32) -> SteeringSwitch {
        SteeringSwitch { entries: self.entries.clone(), slot: token as u16 }
    }

    /// Each link of a port's chain that leads to a flow, with that flow's slot.
    fn chain(&self, port: u16) -> impl Iterator<Item = (&Link, u16)> {
        let mut link = self.head(port);
        std::iter::from_fn(move || {
            let slot = link.0.load(Relaxed).checked_sub(1)? as u16;
            Some((std::mem::replace(&mut link, &self.entry(slot).next), slot))
        })
    }

    /// The token's low half is its slot, which must be free. Says whether there was room.
    pub fn admit(&mut self, local: SocketAddr, remote: SocketAddr, token: u32) -> bool {
        if self.chain(local.port()).count() == CHAIN {
            return false;
        }
        let head = self.head(local.port());
        let entry = self.entry(token as u16);
        entry.next.0.store(head.0.load(Relaxed), Relaxed);
        entry.token.store(token, Relaxed);
        entry.steered.store(0, Relaxed);
        entry
            .remote_port
            .store(u32::from(remote.port().to_be()) | u32::from(remote.is_ipv6()) << 16, Relaxed);
        store_address(&entry.remote, remote.ip());
        store_address(&entry.local, local.ip());
        head.0.store(u32::from(token as u16) + 1, Release);
        true
    }

    /// The entry stays as it is, for a program that is just reading it.
    pub fn release(&mut self, local_port: u16, token: u32) {
        if let Some((link, slot)) = self.chain(local_port).find(|&(_, slot)| slot == token as u16) {
            link.0.store(self.entry(slot).next.0.load(Relaxed), Release);
        }
    }

    /// Counts what the program can reach.
    pub fn admitted(&self) -> usize {
        (0..ENTRIES).map(|port| self.chain(port as u16).count()).sum()
    }
}
