//! One connection of a simulated test: its two ends, and what came of it.

use std::net::SocketAddr;
use std::sync::Arc;

use super::network::Untold;
use crate::control::admission::ConnectionId;
use crate::control::handshake::Handshake;
use crate::result::measurement::FlowRecord;
use crate::session::Session;
use crate::session::journal::Journal;
use crate::units::Moment;
use crate::wire::fields::PduBytes;

#[derive(Default)]
pub(super) struct End {
    pub session: Option<Box<dyn Session>>,
    pub deadline: Option<Moment>,
    pub tos: u8,
    pub dropped: u32,
    pub untold: Untold,
    pub news_due: Moment,
}

pub(super) struct Connection {
    pub address: SocketAddr,
    /// Its test's place in the world, its own in that test, and its server's.
    pub test: usize,
    pub flow: usize,
    pub server: usize,
    pub ends: [End; 2],
    pub handshake: Option<Handshake>,
    /// The Activation Request, until it is due.
    pub held: Option<Box<PduBytes>>,
    pub admitted: Option<ConnectionId>,
    pub at_server: Option<FlowRecord>,
}

impl Connection {
    pub fn deadline(&self) -> Option<Moment> {
        self.ends.iter().filter_map(|end| end.deadline).min()
    }

    pub fn server_journal(&self) -> Option<Arc<Journal>> {
        self.at_server.as_ref().map(|flow| flow.journal.clone())
    }
}
