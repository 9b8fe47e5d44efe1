//! Runs the program, and builds labs, for the tests and the benchmarks.

#![allow(dead_code, reason = "each test binary uses its own part of this")]

pub mod lab;
pub mod loopback;
pub mod process;

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use serde_json::Value;
use udpstx::internals::sys::clock;

pub const UDPSTX: &str = env!("CARGO_BIN_EXE_udpstx");
pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Key 0 is an operator's, and key 1 a subscriber's.
pub const SECRET: &str = "sixteen-byte-key";
pub const KEYS: &str =
    "[[key]]\nsecret = 'sixteen-byte-key'\noperator = true\n[[key]]\nid = 1\nsecret = 'sixteen-byte-key'\n";

pub fn pause(millis: u64) {
    std::thread::sleep(Duration::from_millis(millis));
}

/// Seconds on the monotonic clock.
pub fn now() -> f64 {
    udpstx::internals::units::seconds(clock::now().0)
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = now() + 30.0;
    while !condition() {
        assert!(now() < deadline, "timed out waiting for {what}");
        pause(20);
    }
}

#[track_caller]
pub fn max_mbps(report: &Value) -> f64 {
    report["Output"]["AtMax"]["MaxIPLayerCapacity"]
        .as_f64()
        .unwrap_or_else(|| panic!("no result in {report}"))
}

/// A stock OB-UDPST from the folder in `$PEERS`.
pub fn peer(version: &str) -> Option<String> {
    let path = std::env::var("PEERS").map(|folder| format!("{folder}/udpst-{version}")).ok();
    let found = path.filter(|path| std::path::Path::new(path).exists());
    static TOLD: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    if found.is_none() && TOLD.lock().unwrap().insert(version.to_owned()) {
        // Written past the test harness, which would hide it.
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("(no udpst-{version} in $PEERS, so everything that needs it is left out)\n").as_bytes(),
        );
    }
    found
}

/// The path and type of every value in a JSON document. The items of a list count as one.
pub fn shape_of(value: &Value) -> BTreeSet<String> {
    let below = |name: &str, value| {
        shape_of(value).into_iter().map(|rest| format!("{name}{rest}")).collect::<Vec<_>>()
    };
    match value {
        Value::Object(members) => {
            members.iter().flat_map(|(key, value)| below(&format!(".{key}"), value)).collect()
        }
        Value::Array(items) => {
            items.iter().flat_map(|item| below("[]", item)).chain([": list".to_owned()]).collect()
        }
        Value::Number(number) => [if number.is_f64() { ": decimal" } else { ": integer" }.to_owned()].into(),
        Value::String(_) => [": string".to_owned()].into(),
        Value::Bool(_) | Value::Null => [format!(": {value}")].into(),
    }
}
