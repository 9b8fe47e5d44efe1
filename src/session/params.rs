//! The parameters that each connection of a test asks for, and their place in the Activation PDU.

use std::ops::RangeInclusive;

use super::rate_table::{MtuOptions, Row};
use super::shaper::{ASSUMED_OVERHEAD, Shaper};
use crate::units::{MICRO, MILLI, Nanos, Rate, SECOND, WallClock};
use crate::wire::activation::{Activation, ExtensionWords};
use crate::wire::dialect::Dialect;
use crate::wire::envelope::{Envelope, Side};
use crate::wire::load::LoadStyle;

pub const DURATION_S: RangeInclusive<u16> = 1..=3600;
pub const SUB_INTERVAL_MS: RangeInclusive<u32> = 100..=10_000;
pub const TRIAL_MS: RangeInclusive<u16> = 5..=250;
pub const DELAY_THRESH_MS: RangeInclusive<u16> = 1..=10_000;
/// The slowest exact rate: one small packet every 10 ms.
pub const MIN_RATE: Rate = Rate(100_000);
/// Our own ends count a Load PDU's response delay in this unit, not in milliseconds.
const FINE_RESPONSE_DELAY: Nanos = 16 * MICRO;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Direction {
    /// The server sends the load.
    Downstream,
    Upstream,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::IntoStaticStr)]
pub enum Algorithm {
    B,
    C,
    #[strum(serialize = "fast")]
    Fast,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    Search {
        start: Option<Row>,
    },
    FixedRow(Row),
    /// A fixed rate between the table's rows: our extension.
    Exact(Rate),
    /// An RFC 8337 test: our extension.
    Mbm(ExtensionWords),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TestParams {
    pub direction: Direction,
    pub workload: Workload,
    pub algorithm: Algorithm,
    pub duration_s: u16,
    pub sub_interval_ms: u32,
    pub trial_ms: u16,
    pub low_thresh_ms: u16,
    pub upper_thresh_ms: u16,
    pub one_way_delay: bool,
    pub high_speed_delta: u8,
    pub slow_adjust_thresh: u16,
    pub seq_err_thresh: u16,
    pub ignore_reordering: bool,
    pub random_payload: bool,
    /// DSCP and ECN.
    pub tos: u8,
    /// Zero when the ECN extension is off.
    pub ce_thresh: u8,
    pub held_sub_intervals: u16,
    /// Reports carry microseconds and what each host knows: our extension.
    pub detailed: bool,
}

/// The defaults of RFC 9097 table 1.
impl Default for TestParams {
    fn default() -> Self {
        Self {
            direction: Direction::Downstream,
            workload: Workload::Search { start: None },
            algorithm: Algorithm::B,
            duration_s: 10,
            sub_interval_ms: 1000,
            trial_ms: 50,
            low_thresh_ms: 30,
            upper_thresh_ms: 90,
            one_way_delay: false,
            high_speed_delta: 10,
            slow_adjust_thresh: 3,
            seq_err_thresh: 10,
            ignore_reordering: true,
            random_payload: false,
            tos: 0,
            ce_thresh: 0,
            held_sub_intervals: 0,
            detailed: false,
        }
    }
}

impl TestParams {
    pub fn duration(&self) -> Nanos {
        Nanos::from(self.duration_s) * SECOND
    }

    pub fn sub_interval(&self) -> Nanos {
        Nanos::from(self.sub_interval_ms) * MILLI
    }

    pub fn trial(&self) -> Nanos {
        Nanos::from(self.trial_ms) * MILLI
    }

    pub fn sub_interval_count(&self) -> usize {
        self.duration().checked_div(self.sub_interval()).unwrap_or(0) as usize
    }

    /// The time that whole sub-intervals cover.
    pub fn measured_time(&self) -> Nanos {
        self.sub_interval_count() as u64 * self.sub_interval()
    }

    /// The unit of the delays in Status PDUs.
    pub fn delay_unit(&self) -> Nanos {
        if self.detailed { MICRO } else { MILLI }
    }

    pub fn is_sent_by(&self, side: Side) -> bool {
        (self.direction == Direction::Downstream) == (side == Side::Server)
    }

    pub fn fixed_rate(&self, options: MtuOptions) -> Option<Rate> {
        match self.workload {
            Workload::FixedRow(row) => Some(options.named_rate(row)),
            Workload::Exact(rate) => Some(rate),
            Workload::Search { .. } | Workload::Mbm(_) => None,
        }
    }

    pub fn to_activation(self) -> Activation {
        let mut pdu = Activation {
            command: match self.direction {
                Direction::Downstream => Activation::DOWNSTREAM,
                Direction::Upstream => Activation::UPSTREAM,
            },
            low_thresh_ms: self.low_thresh_ms,
            upper_thresh_ms: self.upper_thresh_ms,
            trial_ms: self.trial_ms,
            duration_s: self.duration_s,
            sub_interval_ms: self.sub_interval_ms,
            tos: self.tos,
            row: Activation::SEARCH_FROM_ZERO,
            one_way_delay: self.one_way_delay,
            high_speed_delta: self.high_speed_delta,
            slow_adjust_thresh: self.slow_adjust_thresh,
            seq_err_thresh: self.seq_err_thresh,
            ignore_reordering: self.ignore_reordering,
            modifiers: u8::from(self.random_payload) * Activation::RANDOM_PAYLOAD,
            algorithm: match self.algorithm {
                Algorithm::B => Activation::ALGORITHM_B,
                Algorithm::C => Activation::ALGORITHM_C,
                Algorithm::Fast => Activation::ALGORITHM_FAST,
            },
            ce_thresh: self.ce_thresh,
            held_sub_intervals: self.held_sub_intervals,
            detailed: self.detailed,
            ..Activation::default()
        };
        match self.workload {
            Workload::Search { start: None } => {}
            Workload::Search { start: Some(row) } => {
                pdu.row = row.0;
                pdu.modifiers |= Activation::ROW_IS_START;
            }
            Workload::FixedRow(row) => pdu.row = row.0,
            Workload::Exact(rate) => {
                pdu.set_extension(
                    Activation::EXTENSION_EXACT_RATE,
                    [(rate.0 >> 32) as u32, rate.0 as u32, 0, 0, 0, 0, 0],
                );
            }
            Workload::Mbm(words) => pdu.set_extension(Activation::EXTENSION_MBM, words),
        }
        pdu
    }

    /// `None` for an unknown command or extension. The values are not yet checked against any range.
    pub fn from_activation(pdu: &Activation, extensions: bool) -> Option<Self> {
        let words = pdu.extension_words();
        let workload = match (if extensions { pdu.extension } else { 0 }, pdu.row) {
            (0, Activation::SEARCH_FROM_ZERO) => Workload::Search { start: None },
            (0, row) if pdu.modifiers & Activation::ROW_IS_START != 0 => {
                Workload::Search { start: Some(Row(row)) }
            }
            (0, row) => Workload::FixedRow(Row(row)),
            (Activation::EXTENSION_EXACT_RATE, _) => {
                Workload::Exact(Rate(u64::from(words[0]) << 32 | u64::from(words[1])))
            }
            (Activation::EXTENSION_MBM, _) => Workload::Mbm(words),
            _ => return None,
        };
        Some(Self {
            direction: match pdu.command {
                Activation::DOWNSTREAM => Direction::Downstream,
                Activation::UPSTREAM => Direction::Upstream,
                _ => return None,
            },
            workload,
            algorithm: match pdu.algorithm {
                Activation::ALGORITHM_C => Algorithm::C,
                Activation::ALGORITHM_FAST if extensions => Algorithm::Fast,
                _ => Algorithm::B,
            },
            duration_s: pdu.duration_s,
            sub_interval_ms: pdu.sub_interval_ms,
            trial_ms: pdu.trial_ms,
            low_thresh_ms: pdu.low_thresh_ms,
            upper_thresh_ms: pdu.upper_thresh_ms,
            one_way_delay: pdu.one_way_delay,
            high_speed_delta: pdu.high_speed_delta,
            slow_adjust_thresh: pdu.slow_adjust_thresh,
            seq_err_thresh: pdu.seq_err_thresh,
            ignore_reordering: pdu.ignore_reordering,
            random_payload: pdu.modifiers & Activation::RANDOM_PAYLOAD != 0,
            tos: pdu.tos,
            ce_thresh: pdu.ce_thresh,
            held_sub_intervals: pdu.held_sub_intervals,
            detailed: extensions && pdu.detailed,
        })
    }
}

/// Everything that a connection's handshake settled, as one end holds it.
#[derive(Clone, Debug)]
pub struct Terms {
    pub envelope: Envelope,
    pub params: TestParams,
    pub options: MtuOptions,
    pub shaper: Shaper,
    /// The most that this end lets the flow reach.
    pub ceiling: Rate,
    pub ip_overhead: u32,
    /// A receiver counts a packet as lost if it is this much later than the fastest.
    pub tmax: Option<Nanos>,
    pub clock: WallClock,
    /// Both ends are ours and have said so.
    pub extensions: bool,
}

impl Terms {
    /// A server's terms without any handshake, for running a session on its own.
    pub fn unsigned(params: TestParams, options: MtuOptions) -> Self {
        let dialect = Dialect::default();
        Self {
            envelope: Envelope::open_mode(dialect, Side::Server),
            params,
            options,
            shaper: Shaper::new(dialect, options, options.usual_packet()),
            ceiling: Rate::MAX,
            ip_overhead: ASSUMED_OVERHEAD,
            tmax: None,
            clock: WallClock::default(),
            extensions: false,
        }
    }

    pub fn sends_load(&self) -> bool {
        self.params.is_sent_by(self.envelope.side)
    }

    pub fn load_style(&self) -> LoadStyle {
        LoadStyle { header_checksum: self.envelope.checksums, random_payload: self.params.random_payload }
    }

    pub fn response_delay_unit(&self) -> Nanos {
        if self.extensions { FINE_RESPONSE_DELAY } else { MILLI }
    }

    /// A wait in the unit of a Load PDU's response delay, rounded down so that no RTT comes out too small.
    #[inline]
    pub fn response_delay(waited: Nanos, extensions: bool) -> u16 {
        u16::try_from(if extensions { waited / FINE_RESPONSE_DELAY } else { waited / MILLI })
            .unwrap_or(u16::MAX)
    }
}
