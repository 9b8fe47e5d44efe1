//! Measures Maximum IP-Layer Capacity (RFC 9097) with the UDP Speed Test Protocol.
//!
//! udpstx is a program: its interface is the command line, the configuration and the reports.
//! The library offers only [`main`].

mod capacity;
mod cli;
mod client;
mod config;
mod control;
mod datapath;
mod doctor;
mod history;
mod logging;
mod mbm;
mod report;
mod result;
mod server;
mod session;
#[cfg(feature = "internals")]
mod sim;
mod sys;
mod units;
mod wire;

pub use cli::main;

/// For this repository's tests, benchmarks and fuzz targets. Anything here may change in any release.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! expose {
        ($($name:ident),*) => {$(
            pub mod $name {
                pub use crate::$name::*;
            }
        )*};
    }

    expose!(
        capacity, config, control, datapath, doctor, mbm, report, result, server, session, sim, sys, units,
        wire
    );
}
