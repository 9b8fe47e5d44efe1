//! What every data phase shares. Nothing here does I/O or reads a clock: time is an argument.

pub mod course;
pub mod ending;
mod interface;
pub mod journal;
pub mod lifecycle;
pub mod params;
pub mod rate_table;
pub mod records;
pub mod sequence;
pub mod shaper;
pub mod tally;
pub mod timeline;
mod tracer;

pub use self::interface::{Datagram, ECN_CE, ECT_0, HostNews, Now, Outlet, Session, Wake};
pub use self::tracer::Tracer;
