//! A session, with the ways that its packets can take.
//!
//! Every flow has its test port's socket. One on XDP has a route for frames too, and falls back on the socket
//! whenever frames do not serve.

use super::inlet::Inlet;
use super::socket_link::SocketLink;
use super::split::SplitWatch;
use super::token::Token;
use crate::session::Session;
use crate::units::Moment;
use crate::wire::frame::Template;

/// One or two packets may reach the socket while the flow is being admitted.
const PASSED_BY_DESIGN: u64 = 3;

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct FrameRoute {
    pub template: Template,
    /// A bit for each port that can send it.
    pub egress: u64,
}

/// How XDP failed a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum XdpFault {
    Passed,
    Unanswered,
    /// A client that dies as its test begins looks the same.
    Silent,
}

impl XdpFault {
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Passed => {
                "its packets reach the socket and not XDP, as with NAT, IPsec or a tunnel on this host"
            }
            Self::Unanswered => "the peer answered the socket and not the frames sent through XDP",
            Self::Silent => "none of its packets arrived",
        }
    }
}

/// The fields that each packet touches come first, to share cache lines.
#[repr(C, align(64))]
pub struct Flow {
    pub inlet: Inlet,
    pub token: Token,
    /// Which of its worker's queues sends it. `None` is the socket.
    pub queue: Option<u16>,
    pub next_review: Moment,
    pub route: Option<FrameRoute>,
    /// `None` only on rings in memory.
    pub socket: Option<SocketLink>,
    /// A bit for each port on which its packets may arrive.
    pub ingress: u64,
    /// A sender of frames that has heard nothing by then tries its socket.
    pub answer_due: Moment,
    /// Why it gave up frames for good.
    left_xdp: Option<XdpFault>,
    /// How many packets had arrived when it first had no queue to be sent on.
    pub lacked_queue_after: Option<u64>,
    pub split_watch: Option<SplitWatch>,
    /// What its session has been told.
    pub told_port_drops: Option<u64>,
    pub told_wait: Moment,
}

impl Flow {
    pub fn new(token: Token, session: Box<dyn Session>, route: Option<FrameRoute>) -> Box<Self> {
        Box::new(Self {
            inlet: Inlet::new(session),
            token,
            queue: None,
            next_review: Moment(0),
            route,
            socket: None,
            ingress: route.map_or(0, |route| route.egress),
            answer_due: Moment::NEVER,
            left_xdp: None,
            lacked_queue_after: None,
            split_watch: None,
            told_port_drops: None,
            told_wait: Moment(0),
        })
    }

    pub fn was_steered(&self) -> bool {
        self.inlet.steered.expected != 0
    }

    /// The ports whose queues may send it now.
    pub fn egress(&mut self, now: Moment) -> u64 {
        if !self.was_steered() && self.route.is_some() && self.socket.is_some() {
            if self.inlet.arrivals() >= PASSED_BY_DESIGN {
                self.left_xdp = Some(XdpFault::Passed);
            } else if now >= self.answer_due && self.inlet.arrivals() == 0 {
                self.left_xdp = Some(XdpFault::Unanswered);
            }
        }
        self.route.filter(|_| self.left_xdp.is_none()).map_or(0, |route| route.egress)
    }

    /// A flow whose link went down had no queue either, but its socket carried nothing.
    pub fn ran_without_queue(&self) -> bool {
        self.lacked_queue_after.is_some_and(|arrivals| self.inlet.arrivals() > arrivals)
    }

    /// For a flow that began on XDP and has ended.
    pub fn xdp_fault(&self) -> Option<XdpFault> {
        if self.inlet.arrivals() == 0 { Some(XdpFault::Silent) } else { self.left_xdp }
    }
}
