//! The classic BPF program that sorts a control port's datagrams among its sockets. It needs no privilege.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_LEN, BPF_MEM, BPF_RET,
    BPF_ST, BPF_W, sock_filter,
};

use crate::sys::checked;
use crate::wire::dialect::{Dialect, Kind};
use crate::wire::fields::Pdu;
use crate::wire::setup::Setup;

/// The sockets of one port, in the order in which they were bound.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
pub enum Queue {
    Ordinary,
    Suspect,
    /// These two take nothing. The kernel counts what each drops, which tells us why.
    Malformed,
    Flooding,
}

/// Of one address family.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    pub flooding: Vec<SocketAddr>,
    pub suspect: Vec<IpNet>,
}

/// Where a family's header keeps what we read, if it has no options.
struct Layout {
    /// An offset, and the byte that stands there in a plain header.
    plain: (u32, u32),
    source: u32,
    source_words: u32,
    source_port: u32,
}

const IPV4: Layout = Layout { plain: (0, 0x45), source: 12, source_words: 1, source_port: 20 };
const IPV6: Layout =
    Layout { plain: (6, libc::IPPROTO_UDP as u32), source: 8, source_words: 4, source_port: 40 };
/// The scratch word after those of the address.
const PORT: u32 = 4;

fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

/// Each branch is a number of instructions to skip.
fn if_equal(k: u32, jt: usize, jf: usize) -> sock_filter {
    sock_filter { code: (BPF_JMP | BPF_JEQ | BPF_K) as u16, jt: jt as u8, jf: jf as u8, k }
}

fn choose(queue: Queue) -> sock_filter {
    statement(BPF_RET | BPF_K, queue as u32)
}

/// Any other load sees only the UDP payload.
fn load_header(size: u32, offset: u32) -> sock_filter {
    statement(BPF_LD | size | BPF_ABS, libc::SKF_NET_OFF.cast_unsigned() + offset)
}

fn check_shape() -> Vec<sock_filter> {
    let len = |dialect: Dialect| dialect.pdu_len(Kind::Setup) as u32;
    vec![
        statement(BPF_LD | BPF_W | BPF_LEN, 0),
        // Mode 3 encrypts the identifier.
        if_equal(len(Dialect::Draft07), 6, 0),
        if_equal(len(Dialect::Rfc9946), 2, 0),
        if_equal(len(Dialect::V10), 1, 0),
        if_equal(len(Dialect::V9), 0, 2),
        statement(BPF_LD | BPF_H | BPF_ABS, 0),
        if_equal(Setup::ID.into(), 1, 0),
        choose(Queue::Malformed),
    ]
}

fn words(address: IpAddr) -> Vec<u32> {
    match address {
        IpAddr::V4(v4) => vec![v4.to_bits()],
        IpAddr::V6(v6) => v6.octets().as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect(),
    }
}

/// Chooses `queue` for a source within `prefix`, and else goes on.
fn rule(prefix: IpNet, port: Option<u16>, queue: Queue) -> Vec<sock_filter> {
    let address = (0..).zip(words(prefix.network()).into_iter().zip(words(prefix.netmask())));
    let mut conditions: Vec<_> = address.filter(|(_, (_, mask))| *mask != 0).collect();
    conditions.extend(port.map(|port| (PORT, (port.into(), u32::MAX))));
    let mut code = Vec::new();
    for (done, &(word, (value, mask))) in conditions.iter().enumerate() {
        let rest = 3 * (conditions.len() - done - 1) + 1;
        code.push(statement(BPF_LD | BPF_MEM, word));
        code.push(statement(BPF_ALU | BPF_AND | BPF_K, mask));
        code.push(if_equal(value, 0, rest));
    }
    code.push(choose(queue));
    code
}

fn program(ipv4: bool, rules: &Rules) -> Vec<sock_filter> {
    let layout = if ipv4 { IPV4 } else { IPV6 };
    let mut code = check_shape();
    // No client sends options, and they would hide the port from the rules.
    code.extend([load_header(BPF_B, layout.plain.0), if_equal(layout.plain.1, 1, 0), choose(Queue::Suspect)]);
    for word in 0..layout.source_words {
        code.extend([load_header(BPF_W, layout.source + 4 * word), statement(BPF_ST, word)]);
    }
    code.extend([load_header(BPF_H, layout.source_port), statement(BPF_ST, PORT)]);
    for sender in &rules.flooding {
        code.extend(rule(sender.ip().into(), Some(sender.port()), Queue::Flooding));
    }
    code.extend(rules.suspect.iter().flat_map(|&prefix| rule(prefix, None, Queue::Suspect)));
    code.push(choose(Queue::Ordinary));
    code
}

fn attach(socket: &impl AsRawFd, option: libc::c_int, code: &mut [sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
    let len = size_of_val(&program) as libc::socklen_t;
    // SAFETY: the pointer and length describe `program`, and that describes `code`.
    checked(unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, option, (&raw const program).cast(), len)
    })
    .map(drop)
}

/// Replaces the program of all sockets that share this one's port.
pub fn sort(socket: &UdpSocket, rules: &Rules) -> io::Result<()> {
    attach(socket, libc::SO_ATTACH_REUSEPORT_CBPF, &mut program(socket.local_addr()?.is_ipv4(), rules))
}

pub fn drop_everything(socket: &impl AsRawFd) -> io::Result<()> {
    attach(socket, libc::SO_ATTACH_FILTER, &mut [statement(BPF_RET | BPF_K, 0)])
}

/// What a full buffer or a filter has dropped. It wraps.
pub fn drops(socket: &UdpSocket) -> io::Result<u32> {
    const DROPS: usize = libc::SK_MEMINFO_DROPS as usize;
    let mut counters = [0u32; DROPS + 1];
    let mut len = size_of_val(&counters) as libc::socklen_t;
    let place = counters.as_mut_ptr().cast();
    // SAFETY: the pointer and length describe `counters`.
    checked(unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, libc::SO_MEMINFO, place, &raw mut len)
    })?;
    Ok(counters[DROPS])
}
