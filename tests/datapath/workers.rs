use udpstx::internals::datapath::ports::driver::PoolNeeds;
use udpstx::internals::datapath::worker::exchange::Command;
use udpstx::internals::datapath::worker::flow::FrameRoute;
use udpstx::internals::datapath::worker::queue::Queue;
use udpstx::internals::datapath::worker::{Checksums, Pause};
use udpstx::internals::session::rate_table::MtuOptions;
use udpstx::internals::session::shaper::Shaper;
use udpstx::internals::sys::summing::{Summer, checksum_sum};
use udpstx::internals::sys::xsk::{Abilities, memory};
use udpstx::internals::units::{MILLI, SECOND, TICK};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::frame::parse;
use udpstx::internals::wire::load::{Load, LoadBurst, LoadStyle};
use udpstx::internals::wire::{Reject, checksum};

use crate::rig::*;

#[test]
fn a_receiver_runs_where_its_first_packet_lands_and_later_ones_are_forwarded_there() {
    let mut rig = Rig::new(1500);
    let recorder = Recorder::default();
    let token = rig.park(0, Box::new(recorder.clone()), template(None), 0b11);
    rig.steer(1, prefix(token, 0), &frame(&[1; 100]));
    rig.turn(1, START);
    assert_eq!((rig.exchange.owner(token, None), recorder.take()), (Some(1), vec![(100, START, 0)]));

    rig.steer(0, prefix(token, 1), &frame(&[1; 1222]));
    rig.turn(0, START);
    assert_eq!(recorder.take(), []);
    rig.turn(1, START);
    assert_eq!(recorder.take(), [(1222, START + 1, 0)]);
}

#[test]
fn a_worker_whose_port_cannot_send_the_flow_does_not_claim_it() {
    let mut rig = Rig::new(1500);
    let recorder = Recorder::default();
    let token = rig.park(0, Box::new(recorder.clone()), template(None), 0b01);
    rig.steer(1, prefix(token, 0), &frame(&[1; 100]));
    rig.turn(1, START);
    rig.turn(0, START);
    assert_eq!((rig.exchange.owner(token, None), recorder.take().len()), (Some(0), 1));
}

#[test]
fn a_ring_drop_is_the_hosts_and_a_corrupt_frame_is_not() {
    let mut rig = Rig::new(1500);
    let recorder = Recorder::default();
    let token = rig.launch(0, Box::new(recorder.clone()), template(None));
    let mut corrupt = frame(&[1; 100]);
    corrupt[60] ^= 1;
    for (number, bytes) in
        [(0, frame(&[1; 100])), (1, corrupt), (2, frame(&[1; 100])), (10, frame(&[1; 100]))]
    {
        rig.steer(0, prefix(token, number), &bytes);
    }
    rig.turn(0, START);
    assert_eq!(recorder.take(), [(100, START, 0), (100, START + 2, 0), (100, START + 10, 7)]);
    let counters = &rig.exchange.mailboxes[0].counters;
    assert_eq!((counters.receive_drops.get(), counters.rejects[Reject::Checksum as usize].get()), (7, 1));
}

#[test]
fn a_frame_merged_by_a_virtual_device_is_split_again() {
    let mut rig = Rig::new(9000);
    let recorder = Recorder::default();
    let token = rig.launch(0, Box::new(recorder.clone()), template(None));
    let mut segment = LoadBurst::new(&Load { payload_len: 1222, ..Load::default() }, 1, LoadStyle::default())
        .header(0)
        .to_vec();
    segment.resize(1222, 0);
    let mut merged = frame(&segment.repeat(10));
    let pseudo_header = [&merged[26..34], &[0, 17], &merged[38..40]].concat();
    merged[40..42].copy_from_slice(&(!checksum::of(&pseudo_header)).to_be_bytes());
    rig.steer(0, prefix(token, 0), &merged);
    rig.turn(0, START);
    assert_eq!(
        (recorder.take(), rig.exchange.mailboxes[0].counters.merged_frames.get()),
        (vec![(1222, START, 0); 10], 1)
    );
}

#[test]
fn a_straggler_reaches_neither_a_flow_that_has_ended_nor_its_successor() {
    let mut rig = Rig::new(1500);
    let recorder = Recorder::default();
    let token = rig.launch(0, Box::new(recorder.clone()), template(None));
    rig.turn(0, START);
    rig.steer(0, prefix(token.successor(), 0), &frame(&[1; 100]));
    assert_eq!(rig.turn(0, START + SECOND), Pause::Sleep(None));
    rig.steer(0, prefix(token, 0), &frame(&[1; 100]));
    rig.turn(0, START + SECOND);
    assert_eq!((recorder.take(), rig.exchange.finished.pop().map(|flow| flow.token)), (vec![], Some(token)));
}

#[test]
fn frames_stay_sound_and_zero_filled_whatever_they_carried_before() {
    let mut rig = Rig::new(9000);
    for (slot, (mbps, random_payload, vlan)) in
        [(7200, true, None), (7200, false, Some(5)), (103, true, None), (103, false, None)]
            .into_iter()
            .enumerate()
    {
        let mut terms = terms(mbps);
        terms.shaper = Shaper::new(Dialect::Rfc9946, MtuOptions::default(), 9000);
        terms.params.random_payload = random_payload;
        terms.envelope.checksums = slot == 3;
        rig.launch(slot as u16, sender(terms), template(vlan));
    }
    let mut zero_filled = 0;
    let mut random = 0;
    let mut largest = 0;
    for tick in 0..100 {
        rig.turn(0, START + tick * TICK);
        for packet in rig.sent() {
            let udp = parse(&packet, checksum_sum).unwrap();
            assert!(
                !udp.unfinished_checksum
                    && usize::from(Load::decode(Dialect::Rfc9946, udp.payload).unwrap().payload_len)
                        == udp.payload.len()
            );
            *(if udp.payload[32..].iter().all(|&byte| byte == 0) {
                &mut zero_filled
            } else {
                &mut random
            }) += 1;
            largest = largest.max(packet.len());
        }
    }
    assert_eq!((zero_filled, random, largest), (1110, 1110, 9018));
}

#[test]
fn a_new_next_hop_applies_from_the_next_packet() {
    let mut rig = Rig::new(1500);
    let token = rig.launch(0, sender(terms(100)), template(None));
    rig.turn(0, START);
    rig.exchange
        .command(0, Command::Reroute(token, Some(FrameRoute { template: template(Some(5)), egress: 1 })));
    rig.turn(0, START + TICK);
    assert_eq!(rig.sent().iter().map(Vec::len).collect::<Vec<_>>(), [1264, 1268]);
}

#[test]
fn two_thousand_flows_get_equal_shares_of_a_port_that_is_too_slow() {
    let mut rig = Rig::new(1500);
    let mut shares = vec![0u32; 2000];
    for slot in 0..2000 {
        rig.launch(slot, sender(terms(100)), template(Some(slot + 1)));
        rig.turn(0, START.before(MILLI));
    }
    for tick in 0..2000 {
        while rig.turn(0, START + tick * TICK) == Pause::None {}
        // The port takes a quarter of what is due.
        rig.workers[0].rings(0).kernel.transmit(1516, |frame, _| {
            shares[usize::from(u16::from_be_bytes([frame[14], frame[15]])) - 1] += 1
        });
    }
    let least = shares.iter().min().unwrap();
    let most = shares.iter().max().unwrap();
    assert!(*least >= 440 && *most <= 560, "{least} to {most}");
}

#[test]
fn a_worker_sleeps_until_its_next_packet_is_due() {
    let mut rig = Rig::new(1500);
    assert_eq!(rig.turn(0, START), Pause::Sleep(None));
    rig.launch(0, sender(terms(10)), template(None));
    assert_eq!(rig.turn(0, START), Pause::Sleep(Some(START + MILLI)));
}

#[test]
fn sampled_checksums_catch_every_bad_header_and_one_bad_payload_in_sixteen() {
    let mut rig = Rig::with(1500, Checksums::Sampled, Abilities::default());
    let recorder = Recorder::default();
    let token = rig.launch(0, Box::new(recorder.clone()), template(None));
    let mut delivered = |filler: u8, damaged_at: Option<usize>| {
        let mut bytes = frame(&[&[7; 32][..], &[filler; 1190]].concat());
        damaged_at.into_iter().for_each(|at| bytes[at] ^= 1);
        (0..32).for_each(|number| rig.steer(0, prefix(token, number), &bytes));
        rig.turn(0, START);
        recorder.take().len()
    };
    assert_eq!([None, Some(22), Some(50), Some(600)].map(|at| delivered(0, at)), [32, 0, 0, 30]);
    assert_eq!([None, Some(600)].map(|at| delivered(0x5B, at)), [32, 0]);
}

#[test]
fn a_queue_that_cannot_send_gets_no_frame_and_claims_no_flow() {
    let mut rig = Rig::new(1500);
    let layout = PoolNeeds::new(256, 1500).layout(false);
    for worker in &mut rig.workers {
        worker.install(Queue::new(
            memory::rings(layout, Abilities::default(), |device| device).unwrap(),
            0,
            false,
        ));
    }
    for slot in 0..4 {
        rig.launch(slot, sender(terms(100)), template(None));
    }
    rig.turn(0, START);
    assert_eq!((rig.sent().len(), rig.workers[0].rings(1).in_flight()), (4, 0));

    let token = rig.park(9, Box::new(Recorder::default()), template(None), 0b01);
    rig.steer(1, prefix(token, 0), &frame(&[1; 100]));
    rig.turn(1, START);
    assert_eq!(rig.exchange.owner(token, None), Some(0));
}

#[test]
fn every_kind_of_vector_gives_the_plain_sum() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..3000 {
        let mut bytes = vec![if random.bool() { 0 } else { 0xFF }; random.usize(64..9100)];
        for _ in 0..random.usize(..3) {
            let at = random.usize(..bytes.len());
            bytes[at] = random.u8(..);
        }
        let bytes = &bytes[random.usize(..64)..];
        for summer in Summer::all() {
            assert_eq!(
                summer.sum(bytes) % 0xFFFF,
                checksum::sum(bytes) % 0xFFFF,
                "{summer:?}, {} bytes",
                bytes.len()
            );
        }
    }
}
