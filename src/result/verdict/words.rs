//! A cause in plain words, with the figures that show it, and what to try next.

use super::bottleneck::Fill;
use super::cause::{Cause, Limit};
use super::evidence::{Evidence, HostFault};
use crate::units::Rate;
use crate::wire::envelope::Side;

/// Milliseconds of queue that other traffic would notice.
const DEEP_BUFFER: f64 = 75.0;

/// Who is being told.
#[derive(Clone, Copy, Debug)]
pub struct Reader {
    pub side: Side,
    pub sent_the_load: bool,
    pub verifies: bool,
}

impl Reader {
    fn name_of(self, sender: bool) -> &'static str {
        match (sender == self.sent_the_load, self.side) {
            (true, _) => "This host",
            (false, Side::Client) => "The server",
            (false, Side::Server) => "The client",
        }
    }
}

pub fn explanation(limit: Limit, cause: Cause, evidence: &Evidence, reader: Reader) -> String {
    let found = evidence.bottleneck;
    let queue = found.map_or(0.0, |found| found.queue);
    let loss = 100.0 * found.map_or(evidence.loss, |found| found.loss);
    let full_rate = Rate::from_mbps(found.map_or(0.0, |found| found.rate_at_max));
    let sender = reader.name_of(true);
    let what = match cause {
        Cause::Queue if queue >= DEEP_BUFFER => format!("The path was full, and its deep buffer added {queue:.0} ms of delay."),
        Cause::Queue => format!("The path was full: its queue added {queue:.0} ms, and it lost {loss:.2}% of the packets."),
        Cause::Policer => "The path dropped what went beyond its rate, without building a queue: a policer, or a very short buffer.".to_owned(),
        Cause::RandomLoss => format!("The path lost {loss:.2}% of the packets with no sign of being full: random loss. It may carry more."),
        Cause::CeMarks => format!(
            "The path set CE marks on {:.1}% of the packets, and the search slowed down for them. It may carry more.",
            100.0 * evidence.held_by_marks.unwrap_or(0.0)
        ),
        Cause::Mtu => format!(
            "No packet of {} bytes arrived while smaller ones did, so the path's MTU is smaller. It may carry more.",
            evidence.blocked_size.unwrap_or(0)
        ),
        Cause::Sender => format!("{sender} could not send as fast as the test asked. The path may carry more."),
        Cause::SenderPort => format!("{sender} filled its own port, where packets waited or were dropped. The path may carry more."),
        Cause::Receiver => {
            let Some(HostFault::ReceiverDrops(share)) = evidence.host_fault else { return String::new() };
            format!("{} dropped {:.1}% of the packets that reached it. The path may carry more.", reader.name_of(false), 100.0 * share)
        }
        Cause::RateLimit if evidence.at_ceiling => "The rate stood at a limit set by the server, or by --max-rate. The path may carry more.".to_owned(),
        Cause::RateLimit => "The rate levelled off with no sign of a full path: the server limits the rate, or the sender could not go faster and does not say so.".to_owned(),
        Cause::FixedRate => "The path carried the whole fixed rate, so its capacity is at least that.".to_owned(),
        Cause::Ramp if found.is_some() => {
            format!("The path filled at about {full_rate}, but so late that the best sub-interval still holds the ramp.")
        }
        Cause::Ramp if evidence.at_ceiling => "The rate reached a limit, but so late that the best sub-interval still holds the ramp.".to_owned(),
        Cause::Ramp => "The rate was still climbing when the test ended, so the capacity may be higher.".to_owned(),
        Cause::Unsteady => format!("The path was full at times, at about {full_rate}, but the search never held that for a whole sub-interval."),
        Cause::ReturnPath => format!(
            "The way back added {:.0} ms to the round trip, and the search took that for congestion. The tested direction may carry more.",
            evidence.held_by_way_back.unwrap_or(0.0)
        ),
        Cause::Jitter => format!(
            "The delay varied by {:.0} ms with no standing queue, and the search took that for congestion. The path may carry more.",
            evidence.held_by_jitter.unwrap_or(0.0)
        ),
        Cause::Reordering => "Packets overtook each other, and the search took the late ones for lost. The path may carry more.".to_owned(),
        Cause::Undetermined if evidence.fill == Fill::Perhaps => "The path seemed full at times. The evidence does not show whether the maximum is all that it carries.".to_owned(),
        Cause::Undetermined if limit == Limit::Path => format!("The path lost {loss:.2}% of the packets. The evidence does not show why."),
        Cause::Undetermined if evidence.fixed_rate_missing => "Much less than the fixed rate arrived, and little was lost. The sender may not have sent it all.".to_owned(),
        Cause::Undetermined => "Nothing shows that the path was full, nor what else held the rate.".to_owned(),
    };
    match evidence.sustained() {
        Some(sustained) => format!("{what} It carried {} at first, and sustained {sustained}.", evidence.max),
        None => what,
    }
}

pub fn advice(cause: Cause, evidence: &Evidence, reader: Reader) -> &'static str {
    let is_deep = evidence.bottleneck.is_some_and(|found| found.queue >= DEEP_BUFFER);
    match cause {
        _ if evidence.sustained().is_some() => {
            "Long transfers get the second figure. Compare it with the rate that was sold."
        }
        Cause::Queue if is_deep => {
            "Other traffic suffers that delay under load. Active queue management would remove it."
        }
        Cause::Queue | Cause::Policer if reader.verifies || evidence.fixed_rate.is_some() => {
            "Compare it with the rate that was sold."
        }
        Cause::Queue | Cause::Policer => "Add --verify to confirm that it sustains this rate.",
        Cause::RandomLoss => "Look for a faulty link. A higher --seq-err-thresh lets a search past the loss.",
        Cause::CeMarks => "Leave out --ecn to see what it delivers in spite of the marks.",
        Cause::Mtu => "Leave out --traditional-mtu, or use a udpstx server, which follows the path's MTU.",
        Cause::Sender | Cause::Receiver => {
            "Run `udpstx doctor` there, use XDP with --interface, or add --flows."
        }
        Cause::SenderPort => "Send from a faster port, or remove the shaper on it.",
        Cause::RateLimit if evidence.at_ceiling => {
            "Ask the server's operator for a higher limit, or state a higher --bandwidth."
        }
        Cause::RateLimit => "Try more --flows or another server.",
        Cause::FixedRate => "Leave out --rate to search for the capacity.",
        Cause::Ramp => {
            "Test for longer, use more --flows or --algorithm C, or set search = \"fast\" on the server."
        }
        Cause::Unsteady => "Test for longer or at that --rate, or set search = \"fast\" on the server.",
        Cause::ReturnPath => "Add --one-way-delay, or stop the traffic in the other direction.",
        Cause::Jitter => "Raise --low-thresh and --upper-thresh above it.",
        Cause::Reordering => "Raise --seq-err-thresh.",
        Cause::Undetermined => "Test for longer, or at a few fixed rates with --rate.",
    }
}
