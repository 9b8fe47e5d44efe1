//! The program on this host, outside any lab.

use super::process::{Host, Server};

pub fn here() -> Host {
    Host::default()
}

/// A server on a free port, and its address. `settings` begin within `[server]`.
pub fn serve(settings: &str) -> (Server, String) {
    let server = here().serve(&format!("[server]\nlisten = '127.0.0.1:0'\n{settings}"));
    let address = format!("127.0.0.1:{}", server.port);
    (server, address)
}
