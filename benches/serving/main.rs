//! Runs 5,000 short tests of every kind against one server on XDP, kills a tenth of them, and checks that
//! the server ends as it began.

#[path = "../../tests/support/mod.rs"]
mod support;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use support::lab::{Lab, ON_XDP, SERVER, SERVER_V6};
use support::process::Server;
use support::{pause, wait_until};

const TESTS: u64 = 5000;
/// These bring the allocator and the tables to their working size before the first reading.
const WARM_UP: u64 = 500;
/// Longer than the oldest dialects' requests are remembered.
const REPLAY_SECONDS: u64 = 320;
const AT_ONCE: usize = 50;
/// A leak of 200 bytes a test would exceed it.
const MEMORY_SLACK_KIB: u64 = 1000;

fn arguments(random: &mut fastrand::Rng) -> String {
    let mut pick = |choices: &[&'static str]| *random.choice(choices).unwrap();
    let protocol = pick(&[
        "rfc9946",
        "rfc9946 --auth-mode 2",
        "rfc9946 --sub-interval 200",
        "draft07 --auth-mode 3",
        "v11",
        "v10",
        "v9",
        "v8",
    ]);
    let host = pick(&[SERVER, SERVER_V6]);
    let direction = pick(&["--down", "--up"]);
    let load = pick(&["", "--rate 1", "--rate 2 --flows 2"]);
    format!("[{host}]:24601 {direction} --duration 1 --protocol {protocol} {load}")
}

/// Gives the tests that should have finished and did not.
fn run(lab: &Lab, tests: std::ops::Range<u64>) -> u64 {
    let next = AtomicU64::new(tests.start);
    let failed = AtomicU64::new(0);
    let work = || {
        while let Some(number) = Some(next.fetch_add(1, Relaxed)).filter(|number| tests.contains(number)) {
            let mut random = fastrand::Rng::with_seed(number);
            let client = lab.client.start_test(&arguments(&mut random));
            if number % 10 == 0 {
                pause(random.u64(..1500));
                continue;
            }
            let finished = client.finish();
            if finished.status != Some(0) {
                eprintln!("test {number}: {}", finished.stderr.trim());
                failed.fetch_add(1, Relaxed);
            }
        }
    };
    std::thread::scope(|scope| (0..AT_ONCE).for_each(|_| _ = scope.spawn(work)));
    failed.into_inner()
}

/// Its memory and descriptors, once it holds no connection, map entry or frame.
fn at_rest(server: &Server) -> (u64, usize) {
    let is_empty = || {
        ["pending", "flows", "map_entries", "frames_in_flight"]
            .iter()
            .all(|what| server.status()["held"][what] == 0)
    };
    wait_until("the server to hold nothing", is_empty);
    pause(100);
    (server.process.resident_kib(), server.process.entries("fd").len())
}

fn main() {
    let lab = Lab::new("routed");
    let dialects = "protocols = ['rfc9946', 'draft07', 'v11', 'v10', 'v9', 'v8']";
    let limits = "tests_per_address = 1000\nmax_rate_mbps = 3";
    let server = lab.server.serve(&format!(
        "{ON_XDP}[server]\n{dialects}\n[limits]\n{limits}\n[log]\nresults = 'results.jsonl'"
    ));
    let fresh = at_rest(&server);
    run(&lab, 0..WARM_UP);
    let before = at_rest(&server);
    let failed = run(&lab, WARM_UP..WARM_UP + TESTS);
    let remembered = || server.status()["held"]["remembered_setups"].as_u64().unwrap();
    println!("Waiting up to five minutes for the replay cache to forget {} requests.", remembered());
    (0..REPLAY_SECONDS).take_while(|_| remembered() > 0).for_each(|_| pause(1000));
    assert_eq!(remembered(), 0);
    let after = at_rest(&server);

    println!(
        "{TESTS} tests, {} killed, {failed} failed. No connection, frame or map entry is left.",
        TESTS / 10
    );
    for (when, (kib, descriptors)) in
        [("At start", fresh), ("After the warm-up", before), ("At the end", after)]
    {
        println!("{when}: {kib} KiB, {descriptors} descriptors");
    }
    assert!(after.1 == fresh.1 && after.0 <= before.0 + MEMORY_SLACK_KIB && failed <= TESTS / 200);
}
