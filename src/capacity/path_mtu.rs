//! Keeps a flow's packets within what the path carries, with ICMP's help or without.
//!
//! Status PDUs give only totals, and heavy loss has many causes. So on suspicion the same rate goes on in
//! just two sizes: the one in doubt, and a few small packets. The totals then say exactly which arrived.

use super::trial::Trial;
use crate::session::params::Terms;
use crate::session::shaper::{SMALL_PACKET_INTERVAL, Shaper, largest_of, rate_of, sizes_of};
use crate::units::{MILLI, Moment, Nanos, SECOND, ratio};
use crate::wire::sending_rate::SendingRate;

/// Every IPv4 host takes this much, and a forged ICMP message can ask for no less.
const SMALLEST: u32 = 576;
/// Any size that passes measures the path, so a few long steps beat a search for the exact MTU.
const FALLBACKS: [u32; 4] = [1500, 1250, 1000, SMALLEST];
/// With no sign of life by then, perhaps nothing has passed. It is longer than a satellite's round trip.
pub const FIRST_SILENCE: Nanos = 750 * MILLI;
const SUSPECT_GAP: Nanos = 90 * MILLI;
/// Most rates have one packet a millisecond below full size, so a narrow path loses at least half.
const SUSPECT_LOSS: f64 = 0.4;
/// A search may give way before a whole trial interval shows that, so less counts against a new size.
const SUSPECT_LOSS_OF_NEW_SIZE: f64 = 0.1;
const PROBE_PATIENCE: Nanos = 2 * SECOND;
/// A size is too large once this many small packets have arrived alone, and as many others were lost.
const PROOF: u64 = 8;
/// The same for a size that has arrived before. A path seldom narrows in mid-test, but a policer or a queue
/// that other flows keep full often has room for small packets alone.
const LONG_PROOF: u64 = 100;

#[derive(Clone, Copy, Debug)]
struct Probe {
    size: u32,
    until: Moment,
    /// A larger size has just failed, and reports may still show its losses.
    follows_failure: bool,
    proof: u64,
    small_alone: u64,
    lost: u64,
}

impl Probe {
    /// It differs with the size in doubt, so that a late report cannot be taken for the next probe's.
    fn small(&self) -> u32 {
        100 + self.size / 64
    }

    /// A report from before the probe may divide into its two sizes by chance, but with too many small ones.
    fn shows_large_packets(&self, datagrams: u64, bytes: u64, elapsed: Nanos) -> bool {
        let beyond_small = bytes.saturating_sub(datagrams * u64::from(self.small()));
        let difference = u64::from(self.size - self.small());
        let large = beyond_small / difference;
        let most_small = 2 * elapsed / SMALL_PACKET_INTERVAL + 2;
        large > 0 && beyond_small.is_multiple_of(difference) && datagrams.saturating_sub(large) <= most_small
    }
}

#[derive(Debug)]
pub(super) struct PathMtu {
    shaper: Shaper,
    ip_overhead: u32,
    limit: Option<u32>,
    limit_mattered: bool,
    probe: Option<Probe>,
    /// The largest size that is being sent, that ever was, and that is known to have arrived.
    current: u32,
    tried: u32,
    proven: u32,
    /// The largest size below `tried` that was ever sent, and the largest that bytes beyond it showed to arrive.
    next_largest: u32,
    familiar: u32,
    /// Of the last report before the probe.
    mean_size: u32,
    /// How many packets a millisecond are being sent below the current size, at most.
    smaller_per_milli: u64,
    empty_for: Nanos,
    trusted_until: Moment,
}

impl PathMtu {
    pub fn new(terms: &Terms) -> Self {
        Self {
            shaper: terms.shaper,
            ip_overhead: terms.ip_overhead,
            limit: None,
            limit_mattered: false,
            probe: None,
            current: 0,
            tried: 0,
            proven: 0,
            next_largest: 0,
            familiar: 0,
            mean_size: 0,
            smaller_per_milli: 1,
            empty_for: 0,
            trusted_until: Moment(0),
        }
    }

    /// `None` while the usual sizes pass.
    pub fn limit(&self) -> Option<u32> {
        self.limit.filter(|_| self.limit_mattered)
    }

    pub fn is_probing(&self) -> bool {
        self.probe.is_some()
    }

    /// Whether reports still tell of packets that were too large, and so nothing of the path's capacity.
    pub fn spoils_feedback(&self) -> bool {
        self.probe.is_some_and(|probe| probe.follows_failure)
    }

    /// What to send in the place of `wanted`.
    pub fn fit(&mut self, wanted: SendingRate) -> SendingRate {
        let too_large = self.limit.is_some_and(|limit| largest_of(&wanted) > limit);
        self.limit_mattered |= too_large;
        let fitted = if too_large { self.shaper.shape(rate_of(&wanted)) } else { wanted };
        let is_trickle = fitted.addon2 & SendingRate::RANDOM != 0;
        self.current = if is_trickle { 0 } else { largest_of(&fitted) };
        if !is_trickle {
            sizes_of(&fitted).for_each(|size| self.note_sent(size));
        }
        self.smaller_per_milli =
            1 + u64::from(if fitted.payload2 < fitted.payload1 { fitted.burst2 } else { 0 });
        match self.probe {
            Some(probe) => self.shaper.two_sizes(rate_of(&wanted), probe.size, probe.small()),
            None => fitted,
        }
    }

    fn note_sent(&mut self, size: u32) {
        if size != self.tried {
            self.next_largest = self.next_largest.max(size.min(self.tried));
            self.tried = self.tried.max(size);
        }
    }

    /// Takes the host's word for the path's MTU.
    pub fn hear(&mut self, now: Moment, mtu: u32) {
        let mtu = mtu.max(SMALLEST);
        if mtu < self.shaper.largest_packet() {
            self.narrow(now, mtu);
        }
    }

    /// For a flow of which nothing at all has been heard for `FIRST_SILENCE`.
    pub fn on_silence(&mut self, now: Moment) {
        if self.probe.is_none() && self.current > SMALLEST {
            self.begin_probe(now, self.current, false);
        }
    }

    pub fn on_trial(&mut self, now: Moment, trial: &Trial) {
        let datagrams = trial.tally.datagrams;
        let bytes = trial.tally.bytes_with(self.ip_overhead);
        self.empty_for = if trial.tally.sent() == 0 { self.empty_for + trial.elapsed } else { 0 };
        let Some(probe) = &mut self.probe else { return self.watch(now, trial) };

        if bytes == datagrams * u64::from(probe.small()) {
            probe.small_alone += datagrams;
            probe.lost += trial.tally.lost;
        }
        let is_as_before = self.mean_size < probe.size && bytes == datagrams * u64::from(self.mean_size);
        let passed = !is_as_before && probe.shows_large_packets(datagrams, bytes, trial.elapsed);
        let failed = probe.small_alone >= probe.proof && probe.lost >= PROOF;
        let smaller = FALLBACKS.into_iter().find(|&size| size < probe.size);
        if let Some(smaller) = smaller.filter(|_| failed) {
            self.narrow(now, smaller);
        } else if passed || failed || now >= probe.until {
            self.proven = self.proven.max(probe.size);
            self.probe = None;
            self.trusted_until = now + PROBE_PATIENCE;
        }
    }

    fn watch(&mut self, now: Moment, trial: &Trial) {
        let tally = &trial.tally;
        let bytes = tally.bytes_with(self.ip_overhead);
        let mean_size = ratio(bytes, tally.datagrams) as u32;
        self.mean_size = mean_size;
        self.proven = self.proven.max(mean_size);
        // Two packets are allowed for the trickle's, which may have any size.
        if bytes > tally.datagrams * u64::from(self.next_largest) + 2 * u64::from(self.tried) {
            self.familiar = self.familiar.max(self.tried);
        }
        // By the time that a report shows the loss, the search may have gone back to small packets.
        let size = if self.tried > self.proven { self.tried } else { self.current };
        let most_small = self.smaller_per_milli * (trial.elapsed * 5 / 4 / MILLI + 2);
        let only_small = (1..=most_small).contains(&tally.datagrams) && mean_size < size;
        let heavy = if size > self.proven { SUSPECT_LOSS_OF_NEW_SIZE } else { SUSPECT_LOSS };
        let suspect =
            self.empty_for >= SUSPECT_GAP || (only_small && tally.lost >= 3 && tally.loss_ratio() >= heavy);
        if suspect && size > SMALLEST && (size > self.proven || now >= self.trusted_until) {
            self.begin_probe(now, size, false);
        }
    }

    fn narrow(&mut self, now: Moment, limit: u32) {
        let was_exceeded = self.tried > limit;
        self.limit = Some(limit);
        self.limit_mattered |= was_exceeded;
        self.shaper = self.shaper.within(limit);
        self.tried = self.tried.min(limit);
        self.proven = self.proven.min(limit);
        if was_exceeded {
            self.begin_probe(now, limit, true);
        }
    }

    fn begin_probe(&mut self, now: Moment, size: u32, follows_failure: bool) {
        let has_arrived = size <= self.proven.max(self.familiar);
        let proof = if has_arrived && !follows_failure { LONG_PROOF } else { PROOF };
        let until = now + PROBE_PATIENCE;
        self.probe = Some(Probe { size, until, follows_failure, proof, small_alone: 0, lost: 0 });
    }
}
