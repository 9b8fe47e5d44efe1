//! What limited a result, in plain words.

use super::analysis::Analysis;
use super::measurement::{Interval, Measurement};
use crate::units::{MILLI, millis, ratio};
use crate::wire::envelope::Side;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
pub enum Limit {
    Path,
    Host,
    Policy,
    NotReached,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub limit: Limit,
    pub explanation: String,
    pub advice: &'static str,
}

impl Verdict {
    /// `None` when nothing was measured. `side` is the end that we are, and `verifies` whether it was told to.
    pub fn new(measurement: &Measurement, analysis: &Analysis, side: Side, verifies: bool) -> Option<Self> {
        let max = analysis.whole.as_ref()?.max;
        let intervals = &analysis.intervals;
        let verdict = |limit, explanation: &str, advice| {
            Some(Self { limit, explanation: explanation.to_owned(), advice })
        };
        let mut top: Vec<&Interval> =
            intervals.iter().filter(|interval| interval.rate >= max.rate.scaled(0.98)).collect();
        // Quote the maximum's own figures where they are evidence enough.
        top.sort_by_key(|interval| interval.number != max.number);
        let fixed = measurement.fixed_rate();

        if max.at_ceiling && !max.host_limited() && !max.has_queue() && max.tally.loss_ratio() < 0.005 {
            return verdict(
                Limit::Policy,
                "The rate stood at a limit set by the server, or by --max-rate. The path may carry more.",
                "Ask the server's operator for a higher limit, or state a higher --bandwidth.",
            );
        }
        if fixed.is_some_and(|fixed| max.rate >= fixed.scaled(0.99)) {
            return verdict(
                Limit::NotReached,
                "The path carried the whole fixed rate, so its capacity is at least that.",
                "Leave out --rate to search for the capacity.",
            );
        }
        let climbing = match intervals.as_slice() {
            [.., before, last] => last.number == max.number && last.rate > before.rate.scaled(1.02),
            _ => true,
        };
        if climbing
            && fixed.is_none()
            && !max.has_queue()
            && !max.host_limited()
            && max.tally.loss_ratio() < 0.005
        {
            return verdict(
                Limit::NotReached,
                "The rate was still climbing when the test ended, so the capacity is higher.",
                "Test for longer, use more --flows or --algorithm C, or set search = \"fast\" on the server.",
            );
        }
        // A host's hiccup does not matter if the path was full in a sub-interval that was as fast.
        let overloaded =
            |each: &Interval| each.tally.loss_ratio() > 0.02 && each.tally.lost > 10 * each.tally.host_drops;
        let mostly_hampered =
            2 * intervals.iter().filter(|each| each.host_limited()).count() > intervals.len();
        // A starved sender's bursts overflow a queue too, but it empties between them.
        let queued = |each: &Interval| {
            if mostly_hampered { each.has_standing_queue() } else { each.has_queue() }
        };
        let full = top
            .iter()
            .find(|each| each.is_congested() && (!each.host_limited() || (queued(each) && overloaded(each))));
        let hampered = top.iter().find(|each| each.host_limited());
        match (
            full,
            hampered.copied().or(intervals.iter().find(|each| each.host_limited() && mostly_hampered)),
        ) {
            (Some(interval), _) if !mostly_hampered || overloaded(interval) => {
                Some(Self::path(interval, analysis, verifies))
            }
            (_, Some(interval)) => Some(Self::host(interval, measurement.params().is_sent_by(side), side)),
            _ if intervals.iter().any(Interval::is_congested) => Some(Self::path(&max, analysis, verifies)),
            _ => verdict(
                Limit::Policy,
                "The rate levelled off with neither loss nor a queue. The path was not full: the server \
                 limits the rate, or the sender could not go faster and does not say so.",
                "Try more --flows or another server.",
            ),
        }
    }

    fn path(interval: &Interval, analysis: &Analysis, verifies: bool) -> Self {
        let queue = millis(interval.tally.delay.mean());
        let loss = interval.tally.loss_ratio() * 100.0;
        let (explanation, advice) = if let [first, second] = analysis.modes.as_slice() {
            let speeds =
                format!("The path carried {} at first, and {} after that.", first.max.rate, second.max.rate);
            (speeds, "Long transfers get the second figure. Compare it with the rate that was sold.")
        } else if interval.tally.delay.mean() >= 75 * MILLI {
            let deep = format!("The path was full, and its deep buffer added {queue:.0} ms of delay.");
            (deep, "Other traffic suffers that delay under load. Active queue management would remove it.")
        } else if interval.has_queue() {
            let full = format!(
                "The path was full: its queue added {queue:.0} ms, and it lost {loss:.2}% of the packets."
            );
            let advice = if verifies {
                "Compare it with the rate that was sold."
            } else {
                "Add --verify to confirm that it sustains this rate."
            };
            (full, advice)
        } else {
            let lossy = format!(
                "The path lost {loss:.2}% of the packets without building a queue: a policer, a very short buffer, or random loss."
            );
            (
                lossy,
                "Test at a lower --rate. If the loss stays it is random, and a higher --seq-err-thresh lets the search past it.",
            )
        };
        Self { limit: Limit::Path, explanation, advice }
    }

    fn host(interval: &Interval, we_sent: bool, side: Side) -> Self {
        let name = |is_sender: bool| match (is_sender == we_sent, side) {
            (true, _) => "This host",
            (false, Side::Client) => "The server",
            (false, Side::Server) => "The client",
        };
        let explanation = if interval.sender_short {
            format!("{} could not send as fast as the test asked. The path may carry more.", name(true))
        } else {
            let share = ratio(interval.tally.host_drops, interval.tally.sent()) * 100.0;
            format!(
                "{} dropped {share:.1}% of the packets that reached it. The path may carry more.",
                name(false)
            )
        };
        Self {
            limit: Limit::Host,
            explanation,
            advice: "Run `udpstx doctor` there, use XDP with --interface, or add --flows.",
        }
    }
}
