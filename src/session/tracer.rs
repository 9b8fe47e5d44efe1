//! Picks where each connection's packets are traced.

use std::net::SocketAddr;
use std::sync::Arc;

use super::journal::Trace;
use crate::wire::setup::Membership;

/// Takes a connection's place in its test, then its local and its remote address.
pub type Tracer = Box<dyn Fn(Membership, SocketAddr, SocketAddr) -> Option<Arc<Trace>> + Send>;
