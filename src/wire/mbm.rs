//! The two PDUs of our RFC 8337 extension. Both are always signed. Times are nanoseconds.

use super::Reject;
use super::fields::{Fields, PduBytes};
use super::key::Secret;

/// The first half of an HMAC-SHA-256.
const TAG_LEN: usize = 16;

pub trait Signed: Default + Copy {
    const ID: u16;
    const LEN: usize;

    fn walk(&mut self, fields: &mut Fields<'_>);

    fn seal(mut self, key: &Secret) -> PduBytes {
        let mut bytes = PduBytes::zeroed(Self::LEN);
        let (body, tag) = bytes.split_at_mut(Self::LEN - TAG_LEN);
        let mut fields = Fields::writer(body);
        fields.u16(&mut { Self::ID });
        self.walk(&mut fields);
        tag.copy_from_slice(&key.digest(&[body])[..TAG_LEN]);
        bytes
    }

    fn open(datagram: &[u8], key: &Secret) -> Result<Self, Reject> {
        let mut bytes = PduBytes::sized(datagram, Self::LEN)?;
        let (body, tag) = bytes.split_at_mut(Self::LEN - TAG_LEN);
        if !body.starts_with(&Self::ID.to_be_bytes()) {
            return Err(Reject::Malformed);
        }
        if !key.verifies(body, tag) {
            return Err(Reject::Digest);
        }
        let mut pdu = Self::default();
        let mut fields = Fields::reader(body);
        fields.skip(2);
        pdu.walk(&mut fields);
        Ok(pdu)
    }
}

/// What became of the test's packets. All counts run from the end of the preamble.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Transfer {
    /// Packets whose fate is known.
    pub judged: u32,
    /// Missing for longer than the reordering tolerance.
    pub lost: u32,
    pub ce_marks: u32,
    pub host_drops: u32,
    pub reordered: u32,
    /// The furthest that a packet arrived behind its place, in packets.
    pub reorder_extent: u32,
}

impl Transfer {
    pub fn marks(&self) -> u32 {
        self.lost.saturating_add(self.ce_marks)
    }

    fn walk(&mut self, fields: &mut Fields<'_>) {
        let Self { judged, lost, ce_marks, host_drops, reordered, reorder_extent } = self;
        [judged, lost, ce_marks, host_drops, reordered, reorder_extent]
            .into_iter()
            .for_each(|field| fields.u32(field));
    }
}

/// From the receiver. Everything in it is cumulative, so a lost one costs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ack {
    /// The connection's identifier, so that no PDU of another connection is taken.
    pub ident: u16,
    pub stop: bool,
    pub ecn_bleached: bool,
    pub number: u32,
    /// The highest sequence number received, its send stamp, and how long ago it arrived.
    pub highest: u32,
    pub echo: u64,
    pub held: u32,
    /// The time that the bottleneck takes for a packet; zero if none shows.
    pub bottleneck_gap: u32,
    /// The sequence number of the last packet that was found lost or marked.
    pub last_mark: u32,
    pub transfer: Transfer,
}

impl Signed for Ack {
    const ID: u16 = 0xAC01;
    const LEN: usize = 58 + TAG_LEN;

    fn walk(&mut self, fields: &mut Fields<'_>) {
        fields.u16(&mut self.ident);
        fields.flag(&mut self.stop);
        fields.flag(&mut self.ecn_bleached);
        fields.u32(&mut self.number);
        fields.u32(&mut self.highest);
        fields.u64(&mut self.echo);
        [&mut self.held, &mut self.bottleneck_gap, &mut self.last_mark]
            .into_iter()
            .for_each(|field| fields.u32(field));
        self.transfer.walk(fields);
    }
}

/// From the sender, which judges the test: the finding and what it rests on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Evidence {
    pub ident: u16,
    pub finding: u8,
    pub transfer: Transfer,
    pub sent: u32,
    pub elapsed: u64,
    /// How much of `elapsed` our sender was behind its pattern.
    pub slipped: u64,
    pub rtt_min: u64,
    pub rtt_max: u64,
    pub bottleneck_gap: u32,
    pub largest_window: u32,
    pub figures: Figures,
}

/// What a scan or a slowstart found around the onset of loss. Zero where the test has no such figure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    pub onset_window: u32,
    pub packets_before_mark: u32,
    pub marks_at_onset: u32,
    pub queue_at_mark: u64,
    pub excess_rtt: u64,
}

impl Signed for Evidence {
    const ID: u16 = 0xAC02;
    const LEN: usize = 101 + TAG_LEN;

    fn walk(&mut self, fields: &mut Fields<'_>) {
        fields.u16(&mut self.ident);
        fields.u8(&mut self.finding);
        self.transfer.walk(fields);
        let Self {
            sent, elapsed, slipped, rtt_min, rtt_max, bottleneck_gap, largest_window, figures, ..
        } = self;
        let Figures { onset_window, packets_before_mark, marks_at_onset, queue_at_mark, excess_rtt } =
            figures;
        for field in [sent, bottleneck_gap, largest_window, onset_window, packets_before_mark, marks_at_onset]
        {
            fields.u32(field);
        }
        for field in [elapsed, slipped, rtt_min, rtt_max, queue_at_mark, excess_rtt] {
            fields.u64(field);
        }
    }
}
