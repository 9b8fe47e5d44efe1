//! PDUs that OB-UDPST sent: each must verify, decode, and come out the same.

use udpstx::internals::wire::activation::Activation;
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::{AuthMode, Claim, Envelope, Side};
use udpstx::internals::wire::fields::Pdu;
use udpstx::internals::wire::key::Secret;
use udpstx::internals::wire::load::{Load, LoadBurst, LoadStyle};
use udpstx::internals::wire::null::Null;
use udpstx::internals::wire::setup::Setup;
use udpstx::internals::wire::status::Status;

/// The file, its dialect, and whether its ends were built with header checksums.
pub const RECORDINGS: [(&str, Dialect, bool); 9] = [
    ("v8.txt", Dialect::V8, false),
    ("v9.txt", Dialect::V9, false),
    ("v10.txt", Dialect::V10, false),
    ("v11.txt", Dialect::V11, false),
    ("v11-checksum.txt", Dialect::V11, true),
    ("v20.txt", Dialect::Rfc9946, false),
    ("v20-noauth.txt", Dialect::Rfc9946, false),
    ("v20-checksum.txt", Dialect::Rfc9946, true),
    ("v20-ecn-ipv6.txt", Dialect::Rfc9946, false),
];

pub struct Line {
    sender: Side,
    pub kind: String,
    len: usize,
    pub bytes: Vec<u8>,
}

pub fn read(name: &str) -> Vec<Line> {
    let text = crate::vector(name);
    let rows = text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_whitespace().collect::<Vec<_>>());
    Vec::from_iter(rows.filter(|row| !row.is_empty()).map(|row| Line {
        sender: if row[1] == "client" { Side::Client } else { Side::Server },
        kind: row[2].to_owned(),
        len: row[3].parse().unwrap(),
        bytes: hex::decode(row[4]).unwrap(),
    }))
}

fn envelope(claim: &Claim, side: Side, checksums: bool) -> Envelope {
    let secret = Secret::new(b"recording-key").unwrap();
    match claim.mode {
        0 => Envelope::open_mode(claim.dialect, side),
        _ => Envelope::keyed(claim.dialect, side, AuthMode::Control, claim.key_id, &secret, claim.time),
    }
    .with_checksums(checksums)
}

fn reseal<P: Pdu>(line: &Line, claim: &Claim, checksums: bool) -> Vec<u8> {
    let receiver = if line.sender == Side::Client { Side::Server } else { Side::Client };
    let pdu: P = envelope(claim, receiver, checksums).open(&line.bytes, claim.time).unwrap();
    envelope(claim, line.sender, checksums).seal(pdu, claim.time).to_vec()
}

/// What OB-UDPST leaves as it happens to be in a Status PDU: padding, and the end of the trailer.
fn without_stale_bytes(dialect: Dialect, mut status: Vec<u8>) -> Vec<u8> {
    let stale = match dialect {
        Dialect::Rfc9946 => [186..188, 188..204, 0..0],
        Dialect::V10 | Dialect::V11 => [44..48, 100..104, 146..148],
        _ => [0..0, 0..0, 0..0],
    };
    stale.into_iter().for_each(|range| status[range].fill(0));
    status
}

#[test]
fn every_recording_verifies_and_encodes_to_the_same_bytes() {
    let mut checked = 0;
    for (name, dialect, checksums) in RECORDINGS {
        let mut claim = None;
        for (number, line) in read(name).iter().enumerate() {
            if (line.kind.as_str(), line.sender) == ("setup", Side::Client) {
                claim = Some(Claim::of_setup(&line.bytes).unwrap());
            }
            let claim = claim.as_ref().unwrap();
            let mut recorded = line.bytes.clone();
            assert_eq!(claim.dialect, dialect);
            let ours = match line.kind.as_str() {
                "setup" => reseal::<Setup>(line, claim, checksums),
                "null" => reseal::<Null>(line, claim, checksums),
                "activation" => reseal::<Activation>(line, claim, checksums),
                "status" => {
                    recorded = without_stale_bytes(dialect, recorded);
                    without_stale_bytes(dialect, reseal::<Status>(line, claim, checksums))
                }
                _ => {
                    let load = Load::decode(dialect, &line.bytes).unwrap();
                    assert_eq!(usize::from(load.payload_len), line.len);
                    let style = LoadStyle { header_checksum: checksums, random_payload: false };
                    LoadBurst::new(&load, 1, style).header(0)[..recorded.len()].to_vec()
                }
            };
            assert_eq!(hex::encode(ours), hex::encode(recorded), "{name}, PDU {number}");
            checked += 1;
        }
    }
    assert_eq!(checked, 173);
}

#[test]
fn the_fields_of_a_status_pdu_land_in_their_places_in_each_layout() {
    for (name, dialect, datagrams, bytes, lost, trial_datagrams) in [
        ("v20.txt", Dialect::Rfc9946, 0x914, 0x25_322E, 0x8B, 0x64),
        ("v11-checksum.txt", Dialect::V11, 0x85F, 0x25_4389, 0x68, 0x65),
        ("v8.txt", Dialect::V8, 0x931, 0x25_2D0E, 0x38, 0x88),
    ] {
        let line = read(name).into_iter().filter(|line| line.kind == "status").nth(1).unwrap();
        let status = Status::decode(dialect, &line.bytes).unwrap();
        assert_eq!(
            (status.sequence, status.sub_interval, status.saved.accumulated_ms),
            (50, 2, 2002),
            "{name}"
        );
        assert_eq!(
            (status.saved.datagrams, status.saved.bytes, status.saved.errors.lost),
            (datagrams, bytes, lost),
            "{name}"
        );
        assert_eq!((status.trial_datagrams, status.rtt_min), (trial_datagrams, Some(0)), "{name}");
    }
}

#[test]
fn the_extensions_of_ob_udpst_9_are_read() {
    let line = read("v20-ecn-ipv6.txt").into_iter().find(|line| line.kind == "activation").unwrap();
    let request = Activation::decode(Dialect::Rfc9946, &line.bytes).unwrap();
    assert_eq!(
        (request.tos, request.ce_thresh, request.held_sub_intervals, request.sub_interval_ms),
        (2, 10, 2, 1000)
    );
}
