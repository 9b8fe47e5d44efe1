//! Sends a flow's packets through its UDP socket.

use super::frame_writer::{Output, RandomPayload};
use super::socket_link::SocketLink;
use crate::session::Outlet;
use crate::session::rate_table::MtuOptions;
use crate::sys::clock;
use crate::sys::udp_batch::{self, SEND_BATCH};
use crate::wire::load::{HEADER_LEN, LoadBurst};

/// A burst's datagrams, end to end. All zeroes between calls.
pub struct SendBuffer(Vec<u8>);

impl Default for SendBuffer {
    fn default() -> Self {
        Self(vec![0; SEND_BATCH * MtuOptions::JUMBO_PACKET as usize])
    }
}

pub struct SocketWriter<'a> {
    pub link: &'a mut SocketLink,
    pub send_buffer: &'a mut SendBuffer,
    pub random_payload: &'a mut RandomPayload,
    /// The next Load PDU is to get a send stamp.
    pub stamp: bool,
    pub output: Output,
}

impl Outlet for SocketWriter<'_> {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        let len = burst.payload_len();
        let mut count = (burst.count as usize).min(SEND_BATCH).min(self.send_buffer.0.len() / len);
        if count == SEND_BATCH {
            // More is waiting, so send only full GSO messages.
            count -= count % udp_batch::segments_per_message(len);
        }
        let datagrams = &mut self.send_buffer.0[..count * len];
        let painted = if burst.style.random_payload { len } else { HEADER_LEN };
        for (index, datagram) in datagrams.chunks_exact_mut(len).enumerate() {
            datagram[..HEADER_LEN].copy_from_slice(&burst.header(index as u32));
            if burst.style.random_payload {
                datagram[HEADER_LEN..].copy_from_slice(self.random_payload.take(len - HEADER_LEN));
            }
        }
        let sent = self.link.send(datagrams, len, std::mem::take(&mut self.stamp).then(clock::now));
        datagrams.chunks_exact_mut(len).for_each(|datagram| datagram[..painted].fill(0));
        self.output.note(count as u32, sent, len)
    }

    fn send(&mut self, pdu: &[u8]) -> bool {
        let sent = self.link.send(pdu, pdu.len(), None);
        self.output.note(1, sent, pdu.len()) == 1
    }
}
