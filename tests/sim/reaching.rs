//! Handshakes that lose a PDU.

use udpstx::internals::units::MILLI;

use crate::*;

#[test]
fn a_handshake_that_loses_any_one_pdu_is_tried_again() {
    // The Setup Request and Response, then the Activation Request and Response.
    for (way, sent_at) in [(UP, 0), (DOWN, 5), (UP, 10), (DOWN, 15)] {
        let mut world = world(DOWN, link(20));
        world.path(way).outage = sent_at * MILLI..(sent_at + 2) * MILLI;
        let report = world.measure(&world.order(with(search(DOWN), |params| params.duration_s = 3)));
        assert_near(reported_mbps(&report), 20.0, 0.005);
        assert!(world.elapsed() > 4500 * MILLI, "nothing was lost at {sent_at} ms");
    }
}
