//! Our side of the XDP program's guard for the control ports. The layouts and the hash mirror `bpf/guard.h`.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow};

use super::mapping::Mapping;
use super::steering::SharedMaps;
use crate::units::SECOND;

const GUARDED_PLACES: usize = 1024;
const PROCESSORS: usize = 1024;

#[repr(C)]
struct Terms {
    seed: AtomicU64,
    source_cost: AtomicU64,
    processor_cost: AtomicU64,
}

#[repr(C, align(64))]
struct Processor {
    malformed: AtomicU64,
    source_rate: AtomicU64,
    overflow: AtomicU64,
    paid_until: AtomicU64,
}

/// Datagrams to a control port that never reached the control loop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EarlyDrops {
    pub malformed: u64,
    pub source_rate: u64,
    /// By a full socket, or beyond a processor's rate.
    pub overflow: u64,
}

/// Its maps outlive each attachment, and it reaches them without a system call.
#[derive(Debug)]
pub struct Guard {
    terms: Mapping,
    ports: Mapping,
    processors: Mapping,
}

fn mix(hash: u64, word: u32) -> u64 {
    let hash = (hash ^ u64::from(word)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    hash ^ hash >> 32
}

impl Guard {
    /// It guards no port yet.
    pub fn open(maps: &SharedMaps) -> Result<Self> {
        let guard = Self {
            terms: maps.memory("guard_terms")?,
            ports: maps.memory("guard_ports")?,
            processors: maps.memory("guard_processors")?,
        };
        let seed =
            getrandom::u64().map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
        guard.terms().seed.store(seed, Relaxed);
        Ok(guard)
    }

    fn terms(&self) -> &Terms {
        // SAFETY: `at` checks the place, and every field is atomic.
        unsafe { &*self.terms.at(0, 1) }
    }

    /// In requests a second.
    pub fn set_rates(&self, source: u32, processor: u32) {
        self.terms().source_cost.store(SECOND / u64::from(source.max(1)), Relaxed);
        self.terms().processor_cost.store(SECOND / u64::from(processor.max(1)), Relaxed);
    }

    /// With both of its places taken, an address is left to the socket's filter.
    pub fn protect(&self, local: SocketAddr) {
        let mut octets = [0; 16];
        match local.ip() {
            IpAddr::V4(v4) => octets[..4].copy_from_slice(&v4.octets()),
            IpAddr::V6(v6) => octets = v6.octets(),
        }
        let address = octets.as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
        let words = [if local.is_ipv4() { 4 } else { 6 }, local.port().into()].into_iter().chain(address);
        let hash = words.fold(self.terms().seed.load(Relaxed), mix);
        // SAFETY: `at` checks the place, and the items are atomic.
        let places: &[AtomicU64; GUARDED_PLACES] = unsafe { &*self.ports.at(0, 1) };
        let probes = [hash, hash >> 16].map(|key| &places[key as usize % GUARDED_PLACES]);
        if let Some(place) = probes.into_iter().find(|place| [0, hash].contains(&place.load(Relaxed))) {
            // Unless it is there already, since every processor reads this line.
            if place.load(Relaxed) == 0 {
                place.store(hash, Relaxed);
            }
        }
    }

    pub fn drops(&self) -> EarlyDrops {
        // SAFETY: `at` checks the place, and every field is atomic.
        let all: &[Processor; PROCESSORS] = unsafe { &*self.processors.at(0, 1) };
        EarlyDrops {
            malformed: all.iter().map(|drops| drops.malformed.load(Relaxed)).sum(),
            source_rate: all.iter().map(|drops| drops.source_rate.load(Relaxed)).sum(),
            overflow: all.iter().map(|drops| drops.overflow.load(Relaxed)).sum(),
        }
    }
}
