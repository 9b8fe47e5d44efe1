use udpstx::internals::datapath::ports::trust::{Evidence, Level, Trust};
use udpstx::internals::datapath::worker::flow::XdpFault;
use udpstx::internals::units::{MILLI, SECOND};

use crate::rig::START;

const DEAF: Evidence = Evidence { sends_load: false, fault: Some(XdpFault::Silent) };
const HEARD: Evidence = Evidence { sends_load: false, fault: None };
const SENT: Evidence = Evidence { sends_load: true, fault: None };

/// Whether each of these, `apart` from the last, completes a streak.
fn streaks(apart: u64, flows: &[Evidence]) -> Vec<bool> {
    let mut trust = Trust::default();
    (0..).zip(flows).map(|(step, &flow)| trust.weigh(START + step * apart, flow).is_some()).collect()
}

#[test]
fn three_failed_tests_in_one_direction_are_a_streak_whatever_the_other_does() {
    assert_eq!(streaks(SECOND, &[DEAF, SENT, DEAF, SENT, DEAF]), [false, false, false, false, true]);
    assert_eq!(streaks(SECOND, &[DEAF, DEAF, HEARD, DEAF, DEAF]), [false; 5]);
}

#[test]
fn neither_one_tests_flows_nor_dead_downstream_clients_are_a_streak() {
    assert_eq!(streaks(MILLI, &[DEAF; 24]), [false; 24]);
    assert_eq!(streaks(SECOND, &[Evidence { sends_load: true, ..DEAF }; 5]), [false; 5]);
}

#[test]
fn doubt_and_demotion_both_end() {
    let mut trust = Trust::default();
    (0..3).for_each(|step| _ = trust.weigh(START + step * SECOND, DEAF));
    assert_eq!([10, 400].map(|after| trust.fault(START + after * SECOND)), [Some(XdpFault::Silent), None]);

    assert_eq!(trust.demote(START, Level::ZeroCopy), Level::Copy);
    let levels = [3599, 3600].map(|after| {
        trust.end_probation(START + after * SECOND);
        trust.highest_level()
    });
    assert_eq!(levels, [Level::Copy, Level::ZeroCopy]);
}
