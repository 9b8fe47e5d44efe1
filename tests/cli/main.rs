//! The program as its users run it, on loopback sockets.

mod drop_in;
mod mistakes;
mod pages;
mod reports;
mod results;
mod running;
#[path = "../support/mod.rs"]
mod support;

use support::loopback::{here, serve};

/// An address at which something listens and never answers.
fn silent() -> (std::net::UdpSocket, String) {
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

fn sample(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/vectors/reports/{name}", support::ROOT)).unwrap()
}
