//! Builds a flow's frames in a queue's rings.
//!
//! Frames for sending start as zeroes and are never received into, so a Load PDU's zero filler is
//! already there: only the first `HEAD_LEN` bytes are written. A frame's `dirty` note says how far
//! anything else has spoiled that.

use crate::session::Outlet;
use crate::sys::summing::{self, Summer};
use crate::sys::xsk::{ChecksumRequest, Kernel, Rings, TxFrame};
use crate::wire::checksum;
use crate::wire::frame::{HEAD_LEN, Template};
use crate::wire::load::{HEADER_LEN, LoadBurst};

/// Random bytes, from which each packet takes a stretch at random.
pub struct RandomPayload {
    bytes: Vec<u8>,
    random: fastrand::Rng,
}

impl Default for RandomPayload {
    fn default() -> Self {
        let mut bytes = vec![0; Self::LEN + (1 << 16)];
        let mut random = fastrand::Rng::new();
        random.fill(&mut bytes);
        Self { bytes, random }
    }
}

impl RandomPayload {
    /// Beyond the window of a link's compressor.
    const LEN: usize = 256 << 10;

    /// `len` is at most a datagram's.
    pub fn take(&mut self, len: usize) -> &[u8] {
        &self.bytes[self.random.usize(..Self::LEN)..][..len]
    }
}

/// What one turn of a session sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Output {
    pub packets: u64,
    pub bytes: u64,
    /// Something was refused for want of room.
    pub blocked: bool,
}

impl Output {
    #[inline]
    pub fn note(&mut self, offered: u32, taken: u32, payload_len: usize) -> u32 {
        self.packets += u64::from(taken);
        self.bytes += u64::from(taken) * payload_len as u64;
        self.blocked |= taken < offered;
        taken
    }
}

pub struct FrameWriter<'a, K> {
    pub rings: &'a mut Rings<K>,
    pub template: &'a Template,
    pub random_payload: &'a mut RandomPayload,
    pub output: Output,
}

/// Zeroes what earlier packets left beyond the head, and gives the head.
#[inline]
fn clean_head(frame: TxFrame<'_>) -> Option<&mut [u8; HEAD_LEN]> {
    if *frame.dirty != 0 {
        std::hint::cold_path();
        frame.bytes.get_mut(..usize::from(std::mem::take(frame.dirty)))?.fill(0);
    }
    frame.bytes.first_chunk_mut()
}

/// Queues a packet of `len` bytes in as many frames as it needs: `head`, then `tail`, then zeroes.
fn queue_packet(rings: &mut Rings<impl Kernel>, len: usize, head: &[u8], tail: &[u8]) -> bool {
    let frame_len = rings.frame_len();
    if !rings.carries(len) || rings.room() < len.div_ceil(frame_len) {
        return false;
    }
    let mut parts = [head, tail];
    for start in (0..len).step_by(frame_len) {
        rings.queue(1, frame_len.min(len - start), start + frame_len < len, |frame| {
            let mut written = 0;
            for part in &mut parts {
                let (now, later) = part.split_at(part.len().min(frame_len - written));
                frame.bytes[written..][..now.len()].copy_from_slice(now);
                written += now.len();
                *part = later;
            }
            frame.bytes[written..usize::from(*frame.dirty).max(HEAD_LEN).max(written)].fill(0);
            *frame.dirty = if written > HEAD_LEN { written as u16 } else { 0 };
        });
    }
    true
}

/// Gives how many it queued. Each fits one frame, and has a filler of zeroes.
#[inline(always)]
fn queue_burst(rings: &mut Rings<impl Kernel>, template: &Template, burst: &LoadBurst) -> u32 {
    let count = (burst.count as usize).min(rings.room_for_load());
    let stencil = template.stencil(burst);
    let mut queued = 0;
    rings.queue(
        count,
        template.headers_len() + burst.payload_len(),
        false,
        #[inline(always)]
        |frame| {
            clean_head(frame).into_iter().for_each(|head| stencil.write(head, queued));
            queued += 1;
        },
    );
    queued
}

impl<K: Kernel> FrameWriter<'_, K> {
    /// With a random filler, or too large for one frame.
    #[inline(never)]
    fn queue_unusual_load(&mut self, burst: &LoadBurst, index: u32) -> bool {
        let filler = self.random_payload.take(if burst.style.random_payload {
            burst.payload_len() - HEADER_LEN
        } else {
            0
        });
        let mut head = [0; HEAD_LEN];
        let headers_len = self.template.headers_len();
        let len = headers_len + burst.payload_len();
        let offload = burst.style.random_payload && self.rings.abilities().checksum_offload;
        self.template.write_load(
            &mut head,
            burst,
            index,
            if offload { 0 } else { summing::checksum_sum(filler) },
        );
        let request = offload.then(|| self.template.leave_checksum(&mut head, burst.payload_len()));
        let queued = queue_packet(self.rings, len, &head[..headers_len + HEADER_LEN], filler);
        if let (true, Some((start, offset))) = (queued, request) {
            self.rings
                .offload_checksum(len.div_ceil(self.rings.frame_len()), ChecksumRequest { start, offset });
        }
        queued
    }
}

impl<K: Kernel> Outlet for FrameWriter<'_, K> {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        let len = self.template.headers_len() + burst.payload_len();
        let mut queued = 0;
        if burst.style.random_payload || len > self.rings.frame_len() {
            while queued < burst.count
                && self.rings.room_for_load() > 0
                && self.queue_unusual_load(burst, queued)
            {
                queued += 1;
            }
        } else if burst.count == 1 {
            // Slow flows send one packet at a time, for which a stencil does not pay.
            self.rings.queue(self.rings.room_for_load().min(1), len, false, |frame| {
                clean_head(frame).into_iter().for_each(|head| self.template.write_load(head, burst, 0, 0));
                queued = 1;
            });
        } else {
            queued = Summer::with(
                #[inline(always)]
                |_| queue_burst(self.rings, self.template, burst),
            );
        }
        self.output.note(burst.count, queued, burst.payload_len())
    }

    fn send(&mut self, pdu: &[u8]) -> bool {
        let mut head = [0; HEAD_LEN];
        let headers_len = self.template.headers_len();
        self.template.write(&mut head, pdu.len(), checksum::sum(pdu));
        let queued = queue_packet(self.rings, headers_len + pdu.len(), &head[..headers_len], pdu);
        self.output.note(1, queued.into(), pdu.len()) == 1
    }
}
