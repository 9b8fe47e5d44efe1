//! The contract between a running test and whatever carries its packets.

use crate::units::{Moment, Nanos};
use crate::wire::Reject;
use crate::wire::load::LoadBurst;

/// Congestion Experienced; also the mask of the ECN field.
pub const ECN_CE: u8 = 3;
pub const ECT_0: u8 = 2;

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// At least every PDU header; a Load PDU's filler may be cut off.
    pub payload: &'a [u8],
    /// The UDP payload's length as it arrived.
    pub len: u32,
    pub arrived: Moment,
    /// It lacks the hardware stamp that most of its flow has, so `arrived` may be late by a poll's delay.
    pub coarse: bool,
    pub ecn: u8,
    /// `None` where the carrier does not show it.
    pub dscp: Option<u8>,
    /// How many of this flow's datagrams our own host may have dropped just before this one.
    pub dropped_before: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub time: Moment,
    /// Every datagram that arrived before this has been handed over. It lags `time` under a backlog.
    pub settled: Moment,
    /// So many flows share the worker that visiting one costs more than its packet.
    pub crowded: bool,
}

impl Now {
    /// On a worker that has nothing else to do.
    #[cfg(feature = "internals")]
    pub fn at(time: Moment) -> Self {
        Self { time, settled: time, crowded: false }
    }
}

pub trait Outlet {
    /// Queues the burst's first PDUs and says how many. The rest were not sent.
    fn send_loads(&mut self, burst: &LoadBurst) -> u32;

    fn send(&mut self, pdu: &[u8]) -> bool;
}

/// When a session wants its next `poll`, after a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    AsPlanned,
    Now,
}

/// What the host knows about a flow that its packets do not show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostNews {
    /// The IP size that ICMP or the local port allows.
    PathMtu(u32),
    /// A sampled packet waited this long in our own host, between queueing and its send stamp.
    SendWait { waited: Nanos, hardware: bool },
    /// Our own NIC dropped this many packets of unknown flows just now, while this flow was receiving there.
    PortDrops(u64),
    /// Our own device dropped this many of this flow's packets after taking them.
    SendDrops(u64),
}

/// One end of a connection's data phase. No method allocates, locks or blocks.
pub trait Session: Send {
    fn receive(&mut self, datagram: &Datagram<'_>) -> Result<Wake, Reject>;

    /// Offers Load PDUs that are as `first`, which was just received, but for the next sequence numbers. They came
    /// at `arrivals`. A session takes all, or says that it wants them one by one.
    fn receive_followers(&mut self, _first: &Datagram<'_>, _arrivals: &[Moment]) -> bool {
        false
    }

    /// Sends what is due. Gives the next deadline, or `None` when the session is over.
    fn poll(&mut self, now: Now, outlet: &mut dyn Outlet) -> Option<Moment>;

    /// Takes effect by the next `poll`.
    fn hear(&mut self, _news: HostNews) {}
}
