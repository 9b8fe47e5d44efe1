//! A burst's frames are read together. That must give what reading each alone gives.

use udpstx::internals::capacity::receiver::LoadReceiver;
use udpstx::internals::datapath::worker::Checksums;
use udpstx::internals::session::journal::Journal;
use udpstx::internals::session::records::SubInterval;
use udpstx::internals::sys::steering::Prefix;
use udpstx::internals::sys::xsk::Abilities;
use udpstx::internals::units::{MICRO, MILLI, Moment, SECOND, WallClock};
use udpstx::internals::wire::frame::{HEAD_LEN, IpFlow, LinkHeader, Template};
use udpstx::internals::wire::load::{Load, LoadBurst, LoadStyle, Signals, Stamp};

use crate::rig::*;

/// XDP's number, the arrival, and the frame.
type Steered = (u32, Moment, Vec<u8>);

fn any_template(random: &mut fastrand::Rng) -> Template {
    let ends =
        random.choice([["192.0.2.1:1", "192.0.2.2:2"], ["[2001:db8::1]:1", "[2001:db8::2]:2"]]).unwrap();
    let flow =
        IpFlow { local: ends[0].parse().unwrap(), remote: ends[1].parse().unwrap(), tos: 0, hop_limit: 9 };
    Template::new(&LinkHeader { vlan: random.bool().then_some(5), ..LinkHeader::default() }, &flow).unwrap()
}

/// About three seconds of bursts, of which a few packets are lost, dropped, spoilt, doubled or overtaken.
fn untidy_bursts(seed: u64) -> Vec<Steered> {
    let mut random = fastrand::Rng::with_seed(seed);
    let template = any_template(&mut random);
    let style = LoadStyle { header_checksum: seed % 8 == 7, ..LoadStyle::default() };
    let mut sequence = random.choice([1, u32::MAX - 500]).unwrap();
    let mut frames: Vec<Steered> = Vec::new();
    let mut number = 0;
    let mut arrived = START;
    while arrived < START + 3 * SECOND {
        let load = Load {
            sequence,
            signals: Signals(random.choice([0, 0, Signals::SENDER_SHORT]).unwrap()),
            payload_len: random.choice([32, 97, 1222, 1222]).unwrap(),
            sent: Stamp::new(WallClock::default().at(arrived.before(random.u64(..9 * MILLI)))),
            ..Load::default()
        };
        let burst = LoadBurst::new(&load, random.u32(1..100), style);
        sequence = sequence.wrapping_add(burst.count);
        for index in 0..burst.count {
            let mut head = [0; HEAD_LEN];
            template.write_load(&mut head, &burst, index, 0);
            let mut frame = head.to_vec();
            frame.resize(template.headers_len() + burst.payload_len(), 0);
            arrived += random.u64(..3000 * MICRO);
            let reach = random.choice([frame.len().min(HEAD_LEN), frame.len()]).unwrap();
            match random.u32(..100) {
                0 => continue,
                1 => number += 1,
                2..6 => frame[random.usize(..reach)] ^= 1 << random.u8(..8),
                6 => {
                    frames.push((number, arrived, frame.clone()));
                    number += 1;
                }
                7 if index > 0 => std::mem::swap(&mut frames.last_mut().unwrap().2, &mut frame),
                _ => {}
            }
            frames.push((number, arrived, frame));
            number += 1;
        }
    }
    frames
}

/// The sub-intervals, and the worker's counters.
fn measure(frames: &[Steered], checksums: Checksums, at_once: usize) -> (Vec<SubInterval>, String) {
    let mut rig = Rig::with(1500, checksums, Abilities::default());
    let mut terms = terms(1000);
    terms.extensions = true;
    let journal = Journal::new(&terms.params, false);
    let receiver = LoadReceiver::new(START, terms, None, journal.clone());
    let token = rig.launch(0, Box::new(receiver), template(None));
    rig.turn(0, START);
    for batch in frames.chunks(at_once) {
        for (number, arrived, frame) in batch {
            rig.steer(0, Prefix { stamp: arrived.0, ..prefix(token, *number) }, frame);
        }
        rig.turn(0, START);
    }
    let sub_intervals = journal.sub_intervals().flatten().copied().collect();
    (sub_intervals, format!("{:?}", rig.exchange.mailboxes[0].counters))
}

#[test]
fn frames_that_wait_together_count_as_they_would_one_by_one() {
    for seed in 0..48 {
        let frames = untidy_bursts(seed);
        for checksums in [Checksums::All, Checksums::Sampled] {
            let alone = measure(&frames, checksums, 1);
            assert!(alone.0[0].tally.datagrams > 400, "{alone:?}");
            assert_eq!(measure(&frames, checksums, 200), alone, "seed {seed}");
        }
    }
}
