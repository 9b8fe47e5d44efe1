//! The lines of a per-packet trace.

use std::io::{self, Write};

use crate::session::records::TraceRecord;
use crate::session::tally::whole_millis;
use crate::units::{MICRO, MILLI, Rate, SECOND, WallTime};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceLayout {
    Ours,
    /// OB-UDPST's export file: every packet, or only those that give a round-trip time.
    Udpst {
        every_packet: bool,
        /// The watched interface's, in the direction of the load and in the other.
        interface_rates: [Rate; 2],
    },
}

fn unix(time: WallTime) -> String {
    format!("{}.{:06}", time.0 / SECOND, time.0 % SECOND / MICRO)
}

impl TraceLayout {
    pub fn header(self) -> &'static str {
        match self {
            Self::Ours => "flow,sequence,payload_bytes,ecn,sent_unix_ns,arrived_unix_ns,rtt_ns",
            Self::Udpst { .. } => {
                "SeqNo,PayLoad,ECNValue,SrcTxTime,DstRxTime,OWD,IntfMbps,IntfMbpsAlt,RTTTxTime,RTTRxTime,RTTRespDelay,RTT,StatusLoss"
            }
        }
    }

    pub fn write(self, sink: &mut impl Write, record: &TraceRecord) -> io::Result<()> {
        let TraceRecord { flow, sequence, payload_len, ecn, sent, arrived, round_trip } = *record;
        match self {
            Self::Ours => {
                let rtt = round_trip.map(|trip| trip.time.to_string()).unwrap_or_default();
                writeln!(sink, "{flow},{sequence},{payload_len},{ecn},{},{},{rtt}", sent.0, arrived.0)
            }
            Self::Udpst { every_packet: false, .. } if round_trip.is_none() => Ok(()),
            Self::Udpst { interface_rates, .. } => {
                let [with_load, against] = interface_rates.map(Rate::as_mbps);
                let one_way = (arrived.0.wrapping_sub(sent.0).wrapping_add(MILLI / 2).cast_signed())
                    .div_euclid(MILLI as i64);
                let trip = round_trip.map_or(",,,,".to_owned(), |trip| {
                    let delay = whole_millis(trip.response_delay);
                    let time = whole_millis(trip.time);
                    format!(
                        "{},{},{delay},{time},{}",
                        unix(trip.status_sent),
                        unix(arrived),
                        trip.status_errors
                    )
                });
                writeln!(
                    sink,
                    "{sequence},{payload_len},{ecn},{},{},{one_way},{with_load:.2},{against:.2},{trip}",
                    unix(sent),
                    unix(arrived)
                )
            }
        }
    }
}
