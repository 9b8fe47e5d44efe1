//! A report in OB-UDPST 9's text layout, for scripts that parse it.

use super::ETHERNET_FRAMING;
use super::text::title;
use crate::result::analysis::{Mode, Split};
use crate::result::measurement::{Interval, Measurement};
use crate::result::{Order, Report};
use crate::session::params::Workload;
use crate::session::rate_table::{MtuOptions, Row};
use crate::session::shaper::{ASSUMED_OVERHEAD, MIN_PAYLOAD, Shaper, rate_of};
use crate::session::tally::{Spread, Tally, whole_millis};
use crate::units::{Rate, seconds};
use crate::wire::dialect::Dialect;
use crate::wire::sending_rate::SendingRate;

/// What an IPv6 header takes from a payload that was sized for IPv4.
fn header_growth(ipv6: bool) -> u32 {
    if ipv6 { 20 } else { 0 }
}

pub fn banner(is_server: bool, options: MtuOptions, ipv6: bool) -> String {
    let (mode, versions) = if is_server { ("Server", "11-20") } else { ("Client", "20") };
    let [usual, largest] = [options.usual_packet(), options.largest_packet()]
        .map(|packet| packet - ASSUMED_OVERHEAD - header_growth(ipv6));
    format!(
        "UDP Speed Test\nSoftware Ver: {}, Protocol Ver: {versions}, Built: udpstx\n\
         Mode: {mode}, Payload Default[Max]: {usual}[{largest}], Auth: Available, Checksum: Off, \
         Optimizations: SendMMsg()+GSO RecvMMsg()+GRO\n",
        env!("CARGO_PKG_VERSION")
    )
}

fn rate_line(row: u16, rate: &SendingRate, ipv6: bool) -> String {
    let SendingRate { interval1, payload1, burst1, interval2, payload2, burst2, addon2 } = *rate;
    let fitted = |payload: u32| payload.saturating_sub(header_growth(ipv6));
    let top = fitted(addon2 & !SendingRate::RANDOM);
    let (addon, equals) = match addon2 & SendingRate::RANDOM {
        0 => (top.to_string(), "="),
        _ => (format!("{}-{top}", fitted(MIN_PAYLOAD)), "~="),
    };
    format!(
        "{row:>5}) {interval1:>8} {:>8} {burst1:>5}  + {interval2:>8} {:>8} {burst2:>5} {addon:>8} {equals:>2} {:>10.2}\n",
        fitted(payload1),
        fitted(payload2),
        rate_of(rate).as_mbps()
    )
}

pub fn rate_table(options: MtuOptions, ipv6: bool) -> String {
    let shaper = Shaper::new(Dialect::Rfc9946, options, MtuOptions::JUMBO_PACKET);
    let rows: String = (0..=MtuOptions::LAST_STANDARD_ROW.0)
        .map(|row| rate_line(row, &shaper.shape(options.named_rate(Row(row))), ipv6))
        .collect();
    format!(
        "Sending Rate Table for {} (Dual Transmitters, Referenced by Index)...\n\
         Index) TxInt(us) Payload Burst  + TxInt(us) Payload Burst   Add-On  = Mbps(L3/IP)\n{rows}",
        if ipv6 { "IPv6" } else { "IPv4" }
    )
}

pub fn heading(order: &Order, measurement: &Measurement) -> String {
    let params = measurement.params();
    let row = match params.workload {
        Workload::FixedRow(row) => row.0.to_string(),
        Workload::Search { start: Some(row) } => format!("@{}", row.0),
        _ => "<Auto>".to_owned(),
    };
    format!(
        "{} Test Int(sec): {}, DelayVar Th(ms): {}-{} [{}], Trial Int(ms): {}, Ignore OoO/Dup: {}, Payload: {},\n  \
         ID: {}, SR Index: {row}, Cong. Th: {}, HS Delta: {}, SeqErr Th: {}, Algo: {}, Conn: {}, DSCP+ECN: {}, CE Th: {}{}\n",
        title(params.direction),
        params.duration_s,
        params.low_thresh_ms,
        params.upper_thresh_ms,
        if params.one_way_delay { "OWD" } else { "RTT" },
        params.trial_ms,
        if params.ignore_reordering { "Enabled" } else { "Disabled" },
        if params.random_payload { "random" } else { "zeroes" },
        measurement.ident,
        params.slow_adjust_thresh,
        params.high_speed_delta,
        params.seq_err_thresh,
        params.algorithm,
        order.flows,
        params.tos,
        params.ce_thresh,
        order.watched_interface.as_ref().map(|name| format!(", [{name}]")).unwrap_or_default(),
    )
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Columns {
    pub loss_ratio: bool,
    pub ce_marks: bool,
}

/// As C's `%.2E` writes it.
fn scientific(value: f64) -> String {
    let plain = format!("{value:.2E}");
    let (mantissa, exponent) = plain.split_once('E').unwrap_or((&plain, "0"));
    format!("{mantissa}E{:+03}", exponent.parse::<i32>().unwrap_or(0))
}

fn rates(rate: Rate, interface: Option<Rate>) -> String {
    format!(
        "Mbps(L3/IP): {:.2}{}",
        rate.as_mbps(),
        interface.map(|rate| format!(" [{:.2}]", rate.as_mbps())).unwrap_or_default()
    )
}

impl Columns {
    fn transfer(self, tally: &Tally) -> String {
        let delivery = if self.loss_ratio {
            format!("LossRatio: {}", scientific(tally.loss_ratio()))
        } else {
            format!("Delivered(%): {:6.2}", 100.0 * tally.delivered_ratio())
        };
        let (label, marks) =
            if self.ce_marks { ("/CE", format!("/{}", tally.ce_marks)) } else { Default::default() };
        let triple = |spread: &Spread| {
            [spread.min(), spread.mean(), spread.max()].map(|each| whole_millis(each).to_string()).join("/")
        };
        let Tally { lost, reordered, duplicated, delay, rtt, .. } = tally;
        format!(
            "{delivery}, Loss/OoO/Dup{label}: {lost}/{reordered}/{duplicated}{marks}, OWDVar(ms): {}, RTTVar(ms): {}",
            triple(delay),
            triple(rtt)
        )
    }

    pub fn interval_line(self, interval: &Interval) -> String {
        let number = interval.number;
        let time = seconds(interval.since_start);
        let width = if number < 10 { 5 } else { 4 };
        format!(
            "Sub-Interval[{number}](sec): {time:width$.1}, {}, {}\n",
            self.transfer(&interval.tally),
            rates(interval.rate, interval.interface_rate)
        )
    }

    pub fn summary(self, report: &Report) -> String {
        let Some(analysis) = report.main().map(|phase| &phase.analysis).filter(|_| report.is_valid()) else {
            return String::new();
        };
        let Some(last) = analysis.whole.as_ref().map(|whole| whole.last) else { return String::new() };
        let direction = title(report.direction);
        let label = |mode: &Mode, whole: &str, part: &str| match report.order.method.split {
            Split::After(_) => format!("{direction} {part}[{}-{}]", mode.first.number, mode.last.number),
            _ => format!("{direction} {whole}"),
        };
        let sums = analysis.modes.iter().map(|mode| {
            format!(
                "{} {}, {}\n",
                label(mode, "Summary", "Sum"),
                self.transfer(&mode.total),
                rates(mode.mean_rate, mode.mean_interface_rate)
            )
        });
        let minimum = format!(
            "{direction} Minimum One-Way Delay(ms): {} [w/clock diff], Round-Trip Time(ms): {}, Active Connections: {}\n",
            (last.minima.one_way.unwrap_or(0) as f64 / 1e6).round() as i64,
            whole_millis(last.minima.round_trip.unwrap_or(0)),
            last.flows
        );
        let maxima = analysis.modes.iter().map(|mode| {
            let [l2, l1, vlan] = ETHERNET_FRAMING.map(|framing| mode.max.rate_with(framing).as_mbps());
            let label = label(mode, "Maximum", "Max");
            let rates = rates(mode.max.rate, mode.max.interface_rate);
            format!("{label} {rates}, Mbps(L2/Eth): {l2:.2}, Mbps(L1/Eth): {l1:.2}, Mbps(L1/Eth+VLAN): {vlan:.2}\n")
        });
        sums.chain([minimum]).chain(maxima).collect()
    }
}
