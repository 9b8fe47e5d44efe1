//! The server's side of `udpstx udpst`.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;
use udpstx::internals::control::gate::Census;
use udpstx::internals::server::statistics::{Identity, Reading, Statistics};
use udpstx::internals::units::{Moment, SECOND, WallTime};

use crate::support::process::{Process, finish};
use crate::support::{SECRET, UDPSTX, wait_until};
use crate::{free_udp_port, here};

fn udpst(flags: &str) -> (Process, String) {
    let address = format!("127.0.0.1:{}", free_udp_port());
    let line = format!("{UDPSTX} udpst -v {flags} {address}");
    let server = Process::spawn(here().command(&line).env("TZ", "EST5"));
    wait_until("the server", || server.stdout().contains("ready"));
    (server, address)
}

#[test]
fn the_key_of_a_stands_behind_the_key_file_and_m_lowers_the_marking() {
    let folder = TempDir::new().unwrap();
    let keys = folder.path().join("keys");
    fs::write(&keys, "7,from-the-file").unwrap();
    let (_server, address) = udpst(&format!("-K {} -a {SECRET} -m 32", keys.display()));
    let test = |id: u8, secret: &str| {
        let line =
            format!("{UDPSTX} client {address} --key-id {id} --dscp 46 --rate 1 --duration 1 --format json");
        finish(here().command(&line).env("UDPSTX_KEY", secret))
    };
    for (id, secret) in [(7, "from-the-file"), (7, SECRET), (9, SECRET)] {
        assert_eq!(test(id, secret).succeeded().json()["Input"]["DSCP"], 8);
    }
    assert_ne!(test(9, "from-the-file").status, Some(0));
}

fn files(folder: &Path) -> Vec<(String, Value)> {
    let mut names: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    let content = |name: &_| serde_json::from_slice(&fs::read(folder.join(name)).unwrap()).unwrap();
    names.iter().map(|name| (name.display().to_string(), content(name))).collect()
}

#[test]
fn statistics_add_up_to_what_the_tests_carried() {
    let folder = TempDir::new().unwrap();
    let (server, address) =
        udpst(&format!("-a {SECRET} -B 100 -G {}/at_%F_%H%M%S.json", folder.path().display()));
    let tests = ["--down --rate 8 --bandwidth 10", "--up --rate 4 --bandwidth 20"]
        .map(|load| here().start_test(&format!("{address} {load} --duration 2")));
    tests.into_iter().for_each(|test| _ = test.finish().succeeded());
    assert_eq!(here().start_test(&format!("{address} --bandwidth 200")).finish().status, Some(4));
    server.signal(Signal::SIGTERM);
    server.finish().succeeded();

    let files = files(folder.path());
    let records: Vec<_> =
        files.iter().flat_map(|(_, file)| file["data_records"].as_array().unwrap()).collect();
    let total = |path: &str| -> f64 {
        let number = |record: &Value, path: &str| record.pointer(path).unwrap().as_f64().unwrap();
        let seconds = |record| number(record, "/end_timestamp") - number(record, "/start_timestamp");
        records.iter().map(|record| number(record, path) * seconds(record)).sum()
    };
    for (path, expected) in [
        ("delivered/tx_ip_rate_mbps", 16.0),
        ("delivered/rx_ip_rate_mbps", 8.0),
        ("queued/tx_ip_rate_mbps", 20.0),
        ("status/tx_message_rate", 50.0),
    ] {
        let total = total(&format!("/average/{path}"));
        assert!((total / expected - 1.0).abs() < 0.15, "{path}: {total}");
    }
    let allocated =
        serde_json::json!({"connection_count": 2, "downstream_bandwidth": 10, "upstream_bandwidth": 20});
    assert_eq!(records[0]["maximum"]["allocated"], allocated);
    let (name, file) = files.last().unwrap();
    assert!(name.ends_with("000.json") || name.ends_with("500.json"), "{name}");
    assert!(file["end_datetime"].as_str().unwrap().ends_with("-05:00") && file["max_bandwidth"] == 100);
    let setups = ["requests_received", "accepts_sent", "bandwidth_exceeded"]
        .map(|key| &file["counters"]["setup"][key]);
    assert_eq!(setups, [3, 2, 1]);

    let nowhere = here().udpstx(&format!("udpst -G {}/missing/file {address}", folder.path().display()));
    assert_eq!(nowhere.status, Some(75), "{nowhere:?}");
}

#[test]
fn a_server_exports_each_upstream_connections_packets_and_none_of_a_downstream_ones() {
    let folder = TempDir::new().unwrap();
    let (server, address) = udpst(&format!("-a {SECRET} -O +{}/#i.csv", folder.path().display()));
    for load in ["--down --flows 3", "--up --flows 2"] {
        here().test(&format!("{address} {load} --rate 2 --duration 1"));
    }
    server.signal(Signal::SIGTERM);
    server.finish().succeeded();
    let lines = |index| {
        fs::read_to_string(folder.path().join(format!("{index}.csv"))).map(|text| text.lines().count())
    };
    assert_eq!(
        [0, 1, 2].map(|index| lines(index).ok().map(|count| count > 50)),
        [Some(true), Some(true), None]
    );
}

#[test]
fn a_statistics_file_is_written_at_each_multiple_of_five_minutes() {
    let folder = TempDir::new().unwrap();
    let reading = |second: u64| Reading {
        at: Moment(second * SECOND),
        wall: WallTime((3_000_200 + second) * SECOND),
        ..Reading::default()
    };
    let pattern = format!("{}/%s", folder.path().display());
    let mut statistics = Statistics::new(&pattern, Identity::default(), reading(0).wall).unwrap();
    statistics.begin(reading(0)).unwrap();
    (1..=425)
        .for_each(|second| statistics.advance(reading(second).at, &Census::default(), || reading(second)));
    statistics.finish(reading(425));
    let counts: Vec<_> = files(folder.path())
        .iter()
        .map(|(name, file)| format!("{name}: {}", file["data_record_count"]))
        .collect();
    assert_eq!(counts, ["3000300: 10", "3000600: 30", "3000900: 3"]);
}
