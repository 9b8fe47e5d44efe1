//! A session, and what is known of its flow's arrivals.

use super::StampSource;
use super::counters::WorkerCounters;
use crate::session::{Datagram, Session, Wake};
use crate::units::Moment;
use crate::wire::load;

/// Follows a count that the kernel keeps.
#[derive(Clone, Copy, Debug, Default)]
pub struct KernelCount {
    /// What the next arrival would carry if our host had dropped nothing.
    pub expected: u32,
}

impl KernelCount {
    /// How far the kernel's `count` has run ahead, which is then expected to grow by `step`.
    #[inline]
    pub fn gap_to(&mut self, count: u32, step: u32) -> u32 {
        let gap = count.wrapping_sub(self.expected);
        if gap != 0 {
            std::hint::cold_path();
        }
        // Frames from two queues can overtake each other.
        if gap.cast_signed() < 0 {
            return 0;
        }
        self.expected = count.wrapping_add(step);
        gap
    }
}

pub struct Inlet {
    pub session: Box<dyn Session>,
    /// The XDP program's count of the flow's frames.
    pub steered: KernelCount,
    /// Arrivals by their `StampSource`.
    stamps: [u64; 3],
}

impl Inlet {
    pub fn new(session: Box<dyn Session>) -> Self {
        Self { session, steered: KernelCount::default(), stamps: [0; 3] }
    }

    pub fn arrivals(&self) -> u64 {
        self.stamps.iter().sum()
    }

    /// Whether a stamp from `source` is worse than most of the flow's.
    #[inline(always)]
    pub fn is_coarse(&self, source: StampSource) -> bool {
        self.stamps[StampSource::Hardware as usize] > self.stamps[source as usize]
    }

    /// Who stamped most arrivals. The first few may lack a stamp, as the kernel turns stamping on lazily.
    pub fn stamp_source(&self) -> Option<StampSource> {
        let sources = [StampSource::User, StampSource::Kernel, StampSource::Hardware].into_iter();
        sources
            .map(|source| (self.stamps[source as usize], source))
            .max()
            .filter(|&(count, _)| count > 0)
            .map(|(_, source)| source)
    }

    /// Says whether the session wants to run now.
    #[inline(always)]
    pub fn deliver(
        &mut self,
        datagram: &Datagram<'_>,
        source: StampSource,
        counters: &WorkerCounters,
    ) -> bool {
        self.stamps[source as usize] += 1;
        counters.received_packets.add(1);
        counters.received_bytes.add(datagram.len.into());
        let outcome = self.session.receive(datagram);
        if outcome == Ok(Wake::AsPlanned) {
            return false;
        }
        std::hint::cold_path();
        outcome.inspect_err(|&reject| counters.reject(reject)).is_ok()
    }

    /// The same for Load PDUs that are as `first` but for the next sequence numbers, and came at `arrivals`.
    pub fn deliver_followers(
        &mut self,
        first: &Datagram<'_>,
        arrivals: &[Moment],
        source: StampSource,
        counters: &WorkerCounters,
    ) -> bool {
        if self.session.receive_followers(first, arrivals) {
            let count = arrivals.len() as u64;
            self.stamps[source as usize] += count;
            counters.received_packets.add(count);
            counters.received_bytes.add(count * u64::from(first.len));
            return false;
        }
        let Some(mut header) = first.payload.first_chunk().copied() else { return false };
        let mut wake = false;
        for &arrived in arrivals {
            load::step_sequence(&mut header);
            let coarse = self.is_coarse(source);
            wake |= self.deliver(&Datagram { payload: &header, arrived, coarse, ..*first }, source, counters);
        }
        wake
    }
}
