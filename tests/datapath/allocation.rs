#![allow(unsafe_code, reason = "counting allocations takes an allocator")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use udpstx::internals::capacity::receiver::LoadReceiver;
use udpstx::internals::session::journal::Journal;
use udpstx::internals::sys::steering::Prefix;
use udpstx::internals::units::{MILLI, Rate};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::{AuthMode, Envelope, Side};
use udpstx::internals::wire::key::Secret;

use crate::rig::*;

thread_local!(static CALLS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: it only counts, and leaves the work to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_whole_encrypted_test_runs_through_a_worker_without_touching_the_allocator() {
    let keyed = |side| {
        let mut terms = terms(20);
        terms.envelope = Envelope::keyed(
            Dialect::Draft07,
            side,
            AuthMode::Encrypted,
            0,
            &Secret::new(b"sixteen-byte-key").unwrap(),
            0,
        );
        terms.params.duration_s = 2;
        terms
    };
    let mut rig = Rig::new(1500);
    let journal = Journal::new(&keyed(Side::Client).params, false);
    let server = rig.launch(0, sender(keyed(Side::Server)), template(None));
    let client = rig.launch(
        1,
        Box::new(LoadReceiver::new(START, keyed(Side::Client), None, journal.clone())),
        template(Some(5)),
    );
    let mut calls = 0;
    for now in (0..3000).map(|millisecond| START + millisecond * MILLI) {
        let before = CALLS.get();
        rig.turn(0, now);
        calls += CALLS.get() - before;
        for packet in rig.sent() {
            let to = if packet[12] == 0x81 { server } else { client };
            rig.steer(0, Prefix { stamp: now.0, ..prefix(to, 0) }, &packet);
        }
    }
    assert_eq!((journal.sub_interval(1).unwrap().rate(28), rig.exchange.finished.len()), (Rate::mbps(20), 2));
    assert!(calls == 0 && CALLS.get() > 0);
}
