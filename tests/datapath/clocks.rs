use udpstx::internals::datapath::StampSource;
use udpstx::internals::datapath::worker::clock_fit::ClockFit;
use udpstx::internals::datapath::worker::exchange::Command;
use udpstx::internals::datapath::worker::nic_time::NicTime;
use udpstx::internals::sys::steering::Prefix;
use udpstx::internals::units::{MILLI, Moment, SECOND};

use crate::rig::*;

/// A NIC's clock that is decades ahead and 40 ppm fast.
fn nic_time(at: Moment) -> u64 {
    1_800_000_000 * SECOND + at.0 + at.0 / 25_000
}

#[test]
fn a_fast_noisy_clock_is_mapped_to_within_a_microsecond_also_after_a_step() {
    let mut fit = ClockFit::default();
    let mut random = fastrand::Rng::with_seed(1);
    for sample in 0..200 {
        let at = START + sample * 250 * MILLI;
        let step = if sample < 100 { 0 } else { 37 * SECOND };
        let map = fit.add(at + random.u64(..600), nic_time(at + 300) - step);
        let packet = at + 200 * MILLI;
        let error = map.moment_of(nic_time(packet) - step).0.abs_diff(packet.0);
        assert!(error < if sample % 100 < 2 { 10_000 } else { 1000 }, "{error} ns at sample {sample}");
    }
}

#[test]
fn hardware_stamps_become_arrival_times_and_implausible_ones_are_not_believed() {
    let mut rig = Rig::new(1500);
    let recorder = Recorder::default();
    let mut fit = ClockFit::default();
    let token = rig.launch(0, Box::new(recorder.clone()), template(None));
    let arrival_of = |rig: &mut Rig, stamp| {
        rig.steer(0, Prefix { stamp, hardware: true, ..prefix(token, 0) }, &frame(&[1; 100]));
        rig.turn(0, START + 30 * MILLI);
        recorder.take()[0].1
    };
    assert_eq!(arrival_of(&mut rig, nic_time(START)), START + 30 * MILLI, "there is no map yet");

    fit.add(START.before(SECOND), nic_time(START.before(SECOND)));
    rig.exchange.command(0, Command::NicClock(0, Some(NicTime::new(fit.add(START, nic_time(START)), None))));
    for offset in [MILLI, 2 * MILLI, 25 * MILLI] {
        assert!(arrival_of(&mut rig, nic_time(START + offset)).0.abs_diff((START + offset).0) <= 1);
    }
    assert_eq!(arrival_of(&mut rig, nic_time(START) + 37 * SECOND), START + 30 * MILLI);
    rig.turn(0, START + SECOND);
    assert_eq!(rig.exchange.finished.pop().unwrap().inlet.stamp_source(), Some(StampSource::Hardware));
}

#[test]
fn no_step_of_the_clock_makes_a_frame_early_or_later_than_its_poll() {
    for step in [
        -37 * SECOND as i64,
        -20 * MILLI as i64,
        -(MILLI as i64),
        MILLI as i64,
        3 * MILLI as i64,
        37 * SECOND as i64,
    ] {
        for poll_delay in [0, 5 * MILLI] {
            let stepped_at = START + 100 * MILLI + 1;
            let nic = |at: Moment| nic_time(at).wrapping_add_signed(if at < stepped_at { 0 } else { step });
            let mut fit = ClockFit::default();
            fit.add(START.before(SECOND), nic(START.before(SECOND)));
            let mut time = NicTime::new(fit.add(START, nic(START)), None);
            for arrived in (0..200).map(|millisecond| START + millisecond * MILLI) {
                let seen = arrived + poll_delay;
                let at = time.moment_by(nic(arrived), seen, || Some((seen, nic(seen)))).unwrap();
                let near_step = arrived.0.abs_diff(stepped_at.0) < 25 * MILLI;
                let latest = if near_step { seen } else { arrived };
                assert!(
                    (arrived.before(100)..latest + 100).contains(&at),
                    "{step} {poll_delay}: {at:?} for {arrived:?}"
                );
            }
        }
    }
}
