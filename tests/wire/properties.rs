use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use udpstx::internals::sys::summing::checksum_sum;
use udpstx::internals::wire::checksum;

use crate::recordings::{RECORDINGS, read};
use crate::{decoders, frames, seeded};

/// One of `samples` with a few bytes changed and perhaps cut short, or else plain noise.
fn mutated(samples: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), Just(0), Just(0xFF)];
    let changed = (
        select(samples),
        vec((any::<Index>(), byte), 0..12),
        proptest::option::weighted(0.1, any::<Index>()),
    );
    let changed = changed.prop_map(|(mut bytes, changes, cut)| {
        changes.into_iter().for_each(|(at, value)| *at.get_mut(&mut bytes) = value);
        bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
        bytes
    });
    prop_oneof![9 => changed, 1 => vec(any::<u8>(), 0..256)]
}

fn recorded(kind: &str) -> impl Strategy<Value = Vec<u8>> {
    let lines = RECORDINGS.iter().flat_map(|(name, ..)| read(name));
    mutated(lines.filter(|line| line.kind == kind).map(|line| line.bytes).collect())
}

fn reference_checksum(bytes: &[u8]) -> u16 {
    let mut sum: u64 =
        bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0))).sum();
    while sum > 0xFFFF {
        sum = (sum & 0xFFFF) + (sum >> 16);
    }
    !(sum as u16)
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn setup(bytes in recorded("setup")) { decoders::setup(&bytes) }

    #[test]
    fn null(bytes in recorded("null")) { decoders::null(&bytes) }

    #[test]
    fn activation(bytes in recorded("activation")) { decoders::activation(&bytes) }

    #[test]
    fn status(pdus in vec(recorded("status"), 1..4)) { decoders::status(&pdus.concat()) }

    #[test]
    fn load(pdus in vec(recorded("load"), 1..8)) { decoders::load(&pdus.concat()) }

    #[test]
    fn mbm(bytes in vec(any::<u8>(), 0..130)) { decoders::mbm(&bytes) }

    #[test]
    fn frame(bytes in mutated(frames::samples())) { decoders::frame(&bytes) }

    #[test]
    fn config(bytes in mutated(vec![crate::config::everything_set().into(), "0,abc # one\n1,def\n".into()])) { decoders::config(&bytes) }

    #[test]
    fn the_vector_checksum_equals_rfc_1071s(bytes in vec(prop_oneof![any::<u8>(), Just(0xFF)], 0..400)) {
        prop_assert_eq!([checksum::of(&bytes), !checksum::fold(checksum_sum(&bytes))], [reference_checksum(&bytes); 2]);
    }
}

#[test]
fn the_checksum_keeps_every_carry_of_the_largest_datagram() {
    let mut bytes = vec![0xFF; 65_535];
    bytes[7] = 3;
    assert_eq!(
        [checksum::of(&bytes), !checksum::fold(checksum_sum(&bytes))],
        [reference_checksum(&bytes); 2]
    );
}

#[test]
fn a_filler_of_zeroes_hides_no_changed_byte_at_any_alignment() {
    let mut memory = vec![0; 1600];
    for (start, len) in (0..32).flat_map(|start| [295, 296, 327, 552, 1230, 1480].map(|len| (start, len))) {
        let bytes = &mut memory[start..][..len];
        bytes[..40].fill(0xA7);
        for at in 39..len {
            bytes[at] ^= 0x10;
            assert_eq!(!checksum::fold(checksum_sum(bytes)), checksum::of(bytes), "{start} {len} {at}");
            bytes[at] ^= 0x10;
        }
        bytes.fill(0);
    }
}
