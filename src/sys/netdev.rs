//! What a driver declares of XDP and AF_XDP, through the `netdev` family of generic netlink.

use std::io;

use netlink_packet_core::{NLM_F_REQUEST, NlasIterator};
use netlink_sys::protocols::NETLINK_GENERIC;
use netlink_sys::{Socket, SocketAddr};

/// `struct nlmsghdr`, then `struct genlmsghdr`.
const HEADERS_LEN: usize = 20;

// From linux/netdev.h.
const CMD_DEV_GET: u8 = 1;
const A_DEV_IFINDEX: u16 = 1;
const A_DEV_XDP_RX_METADATA_FEATURES: u16 = 5;
const A_DEV_XSK_FEATURES: u16 = 6;
const RX_METADATA_TIMESTAMP: u64 = 1 << 0;
const XSK_TX_TIMESTAMP: u64 = 1 << 0;
const XSK_TX_CHECKSUM: u64 = 1 << 1;

/// Sends a command with one attribute, and gives the attributes of its answer.
fn ask(socket: &Socket, family: u16, command: u8, attribute: u16, value: &[u8]) -> io::Result<Vec<u8>> {
    let attribute_len = 4 + value.len();
    let len = HEADERS_LEN + attribute_len.next_multiple_of(4);
    let sequence_and_port = [0; 8];
    let version = 1;
    let mut request = [
        &(len as u32).to_ne_bytes()[..],
        &family.to_ne_bytes(),
        &NLM_F_REQUEST.to_ne_bytes(),
        &sequence_and_port,
        &[command, version, 0, 0],
        &(attribute_len as u16).to_ne_bytes(),
        &attribute.to_ne_bytes(),
        value,
    ]
    .concat();
    request.resize(len, 0);
    socket.send_to(&request, &SocketAddr::new(0, 0), 0)?;
    let (answer, _) = socket.recv_from_full()?;
    let is_answer = answer.get(4..6) == Some(&family.to_ne_bytes());
    answer.get(HEADERS_LEN..).filter(|_| is_answer).map(Vec::from).ok_or(io::ErrorKind::Unsupported.into())
}

fn find<const N: usize>(attributes: &[u8], kind: u16) -> Option<[u8; N]> {
    let attribute = NlasIterator::new(attributes).map_while(Result::ok).find(|each| each.kind() == kind)?;
    attribute.value().try_into().ok()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Declared {
    /// `None` before Linux 6.7, where only trying tells.
    pub receive_stamps: Option<bool>,
    pub send_stamps: bool,
    pub send_checksums: bool,
}

impl Declared {
    pub fn by(device: u32) -> Self {
        let attributes = describe(device).unwrap_or_default();
        let bits = |kind| find(&attributes, kind).map(u64::from_ne_bytes);
        let sending = bits(A_DEV_XSK_FEATURES).unwrap_or(0);
        Self {
            receive_stamps: bits(A_DEV_XDP_RX_METADATA_FEATURES)
                .map(|bits| bits & RX_METADATA_TIMESTAMP != 0),
            send_stamps: sending & XSK_TX_TIMESTAMP != 0,
            send_checksums: sending & XSK_TX_CHECKSUM != 0,
        }
    }
}

fn describe(device: u32) -> io::Result<Vec<u8>> {
    let socket = Socket::new(NETLINK_GENERIC)?;
    let name = libc::CTRL_ATTR_FAMILY_NAME as u16;
    let family = ask(&socket, libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, name, b"netdev\0")?;
    let id = find(&family, libc::CTRL_ATTR_FAMILY_ID as u16).ok_or(io::ErrorKind::Unsupported)?;
    ask(&socket, u16::from_ne_bytes(id), CMD_DEV_GET, A_DEV_IFINDEX, &device.to_ne_bytes())
}
