//! From a target transport performance to the parameters of each test (RFC 8337 sections 5 and 8).

use std::ops::RangeInclusive;

use super::sprt::Sprt;
use crate::units::{MICRO, MILLI, Nanos, Rate, SECOND, seconds};
use crate::wire::activation::ExtensionWords;

/// The first packets wake the path and measure it. They are not judged.
pub const PREAMBLE: u32 = 8;
/// IP and TCP headers with options, as in the RFC's example.
pub const HEADER_OVERHEAD: u32 = 64;
pub const MTU: RangeInclusive<u32> = 256..=9000;
pub const RTT: RangeInclusive<Nanos> = MILLI..=2 * SECOND;
pub const ERROR_RATE: RangeInclusive<f64> = 0.0001..=0.4;
/// Leaves room in 32-bit sequence numbers for a sequential test that is slow to decide.
pub const MAX_RUN_LENGTH: u32 = u32::MAX / 16;
/// The background test's share of the target rate.
const BACKGROUND_DIVISOR: u64 = 10;
/// Slowstarts in the AQM test.
pub(super) const AQM_ROUNDS: u32 = 3;

/// The numbers travel in the Activation PDU.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    strum::Display,
    strum::EnumString,
    strum::FromRepr,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
#[repr(u8)]
pub enum Test {
    Paced = 1,
    Windowed = 2,
    Background = 3,
    CongestionAvoidance = 4,
    Bufferbloat = 5,
    NonExcessiveLoss = 6,
    Duplex = 7,
    Slowstart = 8,
    SlowstartAqm = 9,
    SenderBursts = 10,
    SustainedBursts = 11,
}

impl Test {
    /// What runs when no test is named.
    pub const CAPACITY: [Self; 5] =
        [Self::Paced, Self::Windowed, Self::Slowstart, Self::SenderBursts, Self::SustainedBursts];

    /// Whether the sequential test judges it. The others drive the path into loss on purpose.
    pub fn is_statistical(self) -> bool {
        self == Self::Background || Self::CAPACITY.contains(&self)
    }
}

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    strum::Display,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[strum(serialize_all = "kebab-case")]
pub enum Model {
    /// Section 5.2.
    #[default]
    Reference,
    /// Appendix A.1.
    QueuelessReno,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    /// Of application data.
    pub rate: Rate,
    pub rtt: Nanos,
    pub mtu: u32,
    pub model: Model,
    /// This subpath's share of the whole path's loss budget.
    pub share: f64,
    /// Factors of at most 1 on the sender-rate bursts and on the run length.
    pub burst_derating: f64,
    pub run_length_derating: f64,
    pub alpha: f64,
    pub beta: f64,
}

fn window(rate: Rate, rtt: Nanos, mtu: u32) -> u64 {
    let per_packet = u128::from(mtu - HEADER_OVERHEAD) * 8 * u128::from(SECOND);
    (u128::from(rate.0) * u128::from(rtt)).div_ceil(per_packet) as u64
}

impl Target {
    pub fn new(rate: Rate, rtt: Nanos) -> Self {
        let model = Model::Reference;
        Self {
            rate,
            rtt,
            mtu: 1500,
            model,
            share: 1.0,
            burst_derating: 1.0,
            run_length_derating: 1.0,
            alpha: 0.05,
            beta: 0.05,
        }
    }

    pub fn window(&self) -> u64 {
        window(self.rate, self.rtt, self.mtu)
    }

    pub fn run_length(&self, model: Model) -> u64 {
        let square = self.window().saturating_pow(2);
        match model {
            Model::Reference => square.saturating_mul(3),
            Model::QueuelessReno => square.saturating_mul(4).div_ceil(3),
        }
    }

    /// What this subpath must deliver between marks.
    pub fn subpath_run_length(&self) -> u64 {
        (self.run_length(self.model) as f64 * self.run_length_derating / self.share) as u64
    }

    /// The full-window bursts in that run.
    pub fn bursts(&self) -> u64 {
        self.subpath_run_length() / self.window()
    }

    /// `None` if the run length is too short to test or too long to count.
    pub fn spec(&self, test: Test) -> Option<Spec> {
        let derated = matches!(test, Test::SenderBursts | Test::SustainedBursts);
        let burst = (self.window() as f64 * if derated { self.burst_derating } else { 1.0 }).ceil();
        let per_myriad = |error_rate: f64| (error_rate * 1e4).round() as u32;
        Spec::from_words([
            u32::from(test as u8) << 16 | self.mtu,
            u32::try_from(self.rate.0.div_ceil(1000)).ok()?,
            (self.rtt / MICRO) as u32,
            u32::try_from(self.subpath_run_length()).ok()?,
            burst as u32,
            per_myriad(self.alpha) << 16 | per_myriad(self.beta),
            0,
        ])
    }
}

/// One test, as both ends know it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spec {
    words: ExtensionWords,
    pub test: Test,
    pub mtu: u32,
    pub rate: Rate,
    pub rtt: Nanos,
    pub window: u32,
    pub run_length: u32,
    pub burst: u32,
    pub sprt: Sprt,
}

impl Spec {
    /// `None` for any value out of range.
    pub fn from_words(words: ExtensionWords) -> Option<Self> {
        let [kind, kbps, rtt_us, run_length, burst, errors, _] = words;
        let mtu = kind & 0xFFFF;
        let rate = Rate(u64::from(kbps) * 1000);
        let rtt = Nanos::from(rtt_us) * MICRO;
        let alpha = f64::from(errors >> 16) / 1e4;
        let beta = f64::from(errors & 0xFFFF) / 1e4;
        if !(MTU.contains(&mtu)
            && RTT.contains(&rtt)
            && ERROR_RATE.contains(&alpha)
            && ERROR_RATE.contains(&beta))
        {
            return None;
        }
        let window = u32::from(u16::try_from(window(rate, rtt, mtu)).ok()?);
        let test = Test::from_repr(u8::try_from(kind >> 16).ok()?)?;
        let sprt = Sprt::new(run_length, alpha, beta);
        ((1..=window).contains(&burst) && (Sprt::MIN_RUN_LENGTH..=MAX_RUN_LENGTH).contains(&run_length))
            .then_some(Self { words, test, mtu, rate, rtt, window, run_length, burst, sprt })
    }

    pub fn words(&self) -> ExtensionWords {
        self.words
    }

    /// In a response, the last word is the most that the server lets either end send, in kbps.
    pub fn granted_words(&self, ceiling: Rate) -> ExtensionWords {
        let mut words = self.words;
        words[6] = (ceiling.0 / 1000) as u32;
        words
    }

    pub fn granted_ceiling(words: ExtensionWords) -> Rate {
        Rate(u64::from(words[6]) * 1000)
    }

    /// The time for one packet at the target rate.
    pub fn packet_interval(&self) -> Nanos {
        (u64::from(self.mtu - HEADER_OVERHEAD) * 8 * SECOND / self.rate.0).max(1)
    }

    /// The window that reaches the target rate over a path with this round-trip time.
    pub fn test_window(&self, path_rtt: Nanos) -> u32 {
        window(self.rate, path_rtt, self.mtu).max(1) as u32
    }

    /// For the tests that send by the clock: packets at a time, and from one start to the next.
    pub fn rhythm(&self) -> (u32, Nanos) {
        match self.test {
            Test::Background => (1, self.packet_interval() * BACKGROUND_DIVISOR),
            Test::Slowstart | Test::SustainedBursts => {
                (self.burst, self.rtt * u64::from(self.burst) / u64::from(self.window))
            }
            Test::SenderBursts => (self.burst, 2 * self.rtt),
            _ => (1, self.packet_interval()),
        }
    }

    /// The mean IP-layer rate of the pattern. Scans and the AQM test go on to fill the path.
    pub fn ip_rate(&self) -> Rate {
        let (packets, headway) = self.rhythm();
        Rate::of(u64::from(packets) * u64::from(self.mtu), headway)
    }

    /// On a path that is just good enough.
    pub fn expected_packets(&self) -> u64 {
        let window = u64::from(self.window);
        match self.test {
            test if test.is_statistical() => self.sprt.shortest_pass(),
            // A queue of two windows overflows when twice the rate has been sent for two RTTs.
            Test::SlowstartAqm => u64::from(AQM_ROUNDS) * 6 * window,
            // The window grows to the target's plus a queue of two RTTs, by one in every two windows.
            _ => 3 * window * 2 * window,
        }
    }

    pub fn expected_time(&self) -> Nanos {
        let (packets, headway) = self.rhythm();
        self.expected_packets().div_ceil(packets.into()).saturating_mul(headway)
    }

    /// The whole seconds that the test needs at least, with its preamble.
    pub fn seconds_needed(&self) -> u64 {
        (seconds(self.expected_time()) * 1.1).ceil() as u64 + 1
    }
}
