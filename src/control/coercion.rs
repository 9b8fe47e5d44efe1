//! Brings the parameters that a client asks for within what the server allows (draft -07 section 6.2.1).

use super::policy::{Policy, Refusal};
use crate::session::ECN_CE;
use crate::session::params::{self, Algorithm, TestParams, Workload};
use crate::session::rate_table::{MtuOptions, Row};
use crate::units::Rate;
use crate::wire::envelope::Envelope;

fn within<T: Ord + Copy>(value: T, range: std::ops::RangeInclusive<T>) -> T {
    value.clamp(*range.start(), *range.end())
}

/// Everything but the workload.
pub fn coerce_parameters(asked: TestParams, policy: &Policy, envelope: &Envelope) -> TestParams {
    let duration_s = within(asked.duration_s, params::DURATION_S).min(policy.limits.max_duration_s);
    let sub_interval_ms = match asked.sub_interval_ms {
        0 => 1000,
        asked => within(asked, params::SUB_INTERVAL_MS).min(u32::from(duration_s) * 1000),
    };
    let upper_thresh_ms = within(asked.upper_thresh_ms, params::DELAY_THRESH_MS);
    // The CE counts lie in the digest's place, and ECT(1) and ECT(0) are the only marks to send.
    let heeds_marks =
        asked.ce_thresh > 0 || policy.max_marking.is_some() || matches!(asked.workload, Workload::Mbm(_));
    let ecn = policy.ecn && heeds_marks && !envelope.signs_status() && matches!(asked.tos & ECN_CE, 1 | 2);
    let dscp = Some(asked.tos >> 2).filter(|&dscp| dscp <= policy.limits.max_dscp).unwrap_or(0);
    let mut params = TestParams {
        algorithm: match asked.algorithm {
            _ if policy.fast_search => Algorithm::Fast,
            Algorithm::Fast => Algorithm::B,
            asked => asked,
        },
        duration_s,
        sub_interval_ms,
        trial_ms: within(asked.trial_ms, params::TRIAL_MS).min((sub_interval_ms / 2) as u16),
        low_thresh_ms: within(asked.low_thresh_ms, params::DELAY_THRESH_MS).min(upper_thresh_ms),
        upper_thresh_ms,
        high_speed_delta: asked.high_speed_delta.max(1),
        slow_adjust_thresh: asked.slow_adjust_thresh.max(1),
        tos: dscp << 2 | if ecn { asked.tos & ECN_CE } else { 0 },
        ce_thresh: if ecn { asked.ce_thresh } else { 0 },
        ..asked
    };
    if usize::from(params.held_sub_intervals) >= params.sub_interval_count() {
        params.held_sub_intervals = 0;
    }
    params
}

/// Row 0 is open to all. Without `may_set_rate` a search starts there, and any other fixed rate is refused.
pub fn coerce_workload(
    asked: &TestParams,
    options: MtuOptions,
    ceiling: Rate,
    may_set_rate: bool,
) -> Result<Workload, Refusal> {
    let capped =
        |row: Row| if options.named_rate(row) > ceiling { options.standard_row(ceiling) } else { row };
    match asked.workload {
        Workload::Search { start: None | Some(Row(0)) } | Workload::FixedRow(Row(0)) | Workload::Mbm(_) => {
            Ok(asked.workload)
        }
        Workload::Search { .. } if !may_set_rate && asked.held_sub_intervals == 0 => {
            Ok(Workload::Search { start: None })
        }
        _ if !may_set_rate => Err(Refusal::NotOperator),
        Workload::Search { start: Some(row) } => Ok(Workload::Search { start: Some(capped(row)) }),
        Workload::FixedRow(row) => Ok(Workload::FixedRow(capped(row))),
        Workload::Exact(rate) => Ok(Workload::Exact(rate.max(params::MIN_RATE).min(ceiling))),
    }
}
