//! The trial interval that a Status PDU reports.

use crate::session::params::TestParams;
use crate::session::records::Minima;
use crate::session::tally::{Spread, Tally};
use crate::units::{MICRO, MILLI, Nanos};
use crate::wire::status::{Detail, Status};

#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub elapsed: Nanos,
    pub tally: Tally,
    pub minima: Minima,
    /// All defaults unless reports are detailed.
    pub detail: Detail,
}

impl Trial {
    pub fn of(status: &Status, params: &TestParams) -> Self {
        let unit = params.delay_unit();
        let detail =
            if params.detailed { Detail::from_word(status.saved.accumulated_ms) } else { Detail::default() };
        let mut tally = Tally {
            datagrams: status.trial_datagrams.into(),
            bytes: status.trial_bytes.into(),
            delay: Spread::from_wire(&status.delay, unit),
            lost: status.errors.lost.into(),
            reordered: status.errors.reordered.into(),
            duplicated: status.errors.duplicated.into(),
            ce_marks: if params.ce_thresh > 0 { status.ecn.trial_marks.into() } else { 0 },
            ..Tally::default()
        };
        if let Some(variation) = status.rtt_variation {
            tally.rtt.add(Nanos::from(variation) * unit);
        }
        if params.detailed {
            tally.blame_host(status.trial_host_drops.into());
        }
        let one_way = i64::from(status.clock_delta_min) * MILLI as i64
            + i64::from(detail.clock_delta_us) * MICRO as i64;
        let minima =
            Minima { one_way: Some(one_way), round_trip: status.rtt_min.map(|min| Nanos::from(min) * unit) };
        Self { elapsed: Nanos::from(status.trial_us) * MICRO, tally, minima, detail }
    }

    /// What a search counts against its threshold. It must slow down for a full ring as for a full queue.
    pub fn errors(&self, params: &TestParams) -> u64 {
        let tally = &self.tally;
        let misordered = if params.ignore_reordering { 0 } else { tally.reordered + tally.duplicated };
        tally.lost + tally.host_drops + misordered
    }

    pub fn is_lossy(&self, params: &TestParams) -> bool {
        self.errors(params) > params.seq_err_thresh.into()
    }
}
