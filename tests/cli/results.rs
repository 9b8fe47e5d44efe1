//! `udpstx results`, on logs whose right answers are known.

use std::fs;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use jiff::Timestamp;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::process::{Finished, finish};
use crate::support::{UDPSTX, max_mbps, wait_until};
use crate::{here, serve};

const FIRST_RELEASE: &str = include_str!("../vectors/result-v1.json");
/// 2026-12-20T00:00Z.
const MIDNIGHT: f64 = 1_797_724_800.0;
const HOUR: f64 = 3600.0;

/// A search of the first release, which began `second` after midnight, with `changes`.
fn line(second: f64, changes: Value) -> String {
    let time =
        |second: f64| Timestamp::from_millisecond(((MIDNIGHT + second) * 1e3) as i64).unwrap().to_string();
    let mut line: Value = serde_json::from_str(FIRST_RELEASE).unwrap();
    line["search"] = "B".into();
    line["began"] = time(second).into();
    line["ended"] = time(second + 4.0).into();
    line.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    format!("{line}\n")
}

fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

struct Logs(TempDir, Vec<String>);

impl Logs {
    fn new<T: AsRef<[u8]>>(files: impl IntoIterator<Item = T>) -> Self {
        let folder = TempDir::new().unwrap();
        let write = |(index, bytes): (usize, T)| {
            fs::write(folder.path().join(format!("log.{index}")), bytes).unwrap();
            format!("log.{index}")
        };
        let names = files.into_iter().enumerate().map(write).collect();
        Self(folder, names)
    }

    fn run(&self, options: &str) -> Finished {
        let line = format!("{UDPSTX} results {options} {}", self.1.join(" "));
        finish(here().command(&line).current_dir(&self.0).env("TZ", "UTC"))
    }

    fn json(&self, options: &str) -> Value {
        self.run(&format!("--format json {options}")).succeeded().json()
    }

    /// Each group's name and number of tests.
    fn groups(&self, options: &str) -> Vec<String> {
        let study = self.json(options);
        let describe = |group: &Value| format!("{} {}", group["group"].as_str().unwrap(), group["tests"]);
        study["groups"].as_array().unwrap().iter().map(describe).collect()
    }
}

#[test]
fn the_first_releases_line_is_read_and_a_fixed_rate_is_no_capacity() {
    let logs = Logs::new([FIRST_RELEASE]);
    let searches = logs.json("");
    assert_eq!([&searches["counted"], &searches["of_another_kind"]], [0, 1]);
    let group = &logs.json("--fixed-rate --by cause")["groups"][0];
    assert_eq!(group["group"], "not-reached");
    assert_eq!(group["capacity_mbps"]["p50"], 1.0);
    assert_eq!(group["loaded_delay_ms"], Value::Null);
}

#[test]
fn a_servers_own_log_gives_the_clients_figure_for_a_test_of_three_flows() {
    let folder = TempDir::new().unwrap();
    let log = folder.path().join("results.jsonl");
    let (_server, address) =
        serve(&format!("[limits]\nmax_rate_mbps = 2\n[log]\nresults = '{}'", log.display()));
    let report = here().test(&format!("{address} --flows 3 --duration 3"));
    wait_until("three lines", || fs::read_to_string(&log).unwrap().matches('\n').count() == 3);
    let study = Logs::new([fs::read(&log).unwrap()]).json("");
    assert_eq!([&study["lines"], &study["tests"], &study["counted"]], [3, 1, 1]);
    let group = &study["groups"][0];
    assert!(
        (group["capacity_mbps"]["max"].as_f64().unwrap() / max_mbps(&report) - 1.0).abs() < 0.02,
        "{study}"
    );
    assert_eq!([&group["loaded_delay_ms"]["count"], &group["idle_rtt_ms"]["count"]], [1, 1]);
}

#[test]
fn quantiles_are_exact_over_rotated_and_gzipped_files_in_any_order() {
    let test = |index: u32| {
        let rank = f64::from(index * 37 % 100 + 1);
        let figures = json!({
            "max_mbps": rank + 0.25, "loss_ratio": rank / 1000.0, "loaded_delay_ms": 2.0 * rank, "min_rtt_ms": 3.0 * rank,
        });
        line(f64::from(index), figures)
    };
    let part = |range: std::ops::Range<u32>| range.map(test).collect::<String>();
    let two_members = [gzipped(&part(0..20)), gzipped(&part(20..40))].concat();
    let logs = Logs::new([part(70..100).into_bytes(), two_members, gzipped(&part(40..70)), Vec::new()]);
    let group = &logs.json("")["groups"][0];
    assert_eq!(
        group["capacity_mbps"],
        json!({"count": 100, "min": 1.25, "p10": 10.25, "p25": 25.25, "p50": 50.25, "p75": 75.25, "p90": 90.25, "max": 100.25})
    );
    assert_eq!(
        ["loss_ratio", "loaded_delay_ms", "idle_rtt_ms"].map(|name| &group[name]["p90"]),
        [0.09, 180.0, 270.0]
    );
    let csv = logs.run("--format csv").succeeded().stdout;
    assert!(
        csv.contains("\nall,all,downstream,100,1.25,10.25,25.25,50.25,75.25,90.25,100.25,0.001,"),
        "{csv}"
    );
    let text = logs.run("").succeeded().stdout;
    let row: Vec<&str> =
        text.lines().find(|line| line.starts_with("all")).unwrap().split_whitespace().collect();
    assert_eq!(row.join(" "), "all down 100 10.2 50.2 90.2 5.00 9.00 100 180 150");
}

#[test]
fn flows_on_two_servers_are_one_test_and_are_added_by_time() {
    let flow = |index: u8, second: f64, rates: [f64; 3], loss: f64| {
        let server = format!("192.0.2.{}:40000", 10 + index);
        line(
            second,
            json!({"server": server, "flow": index, "flows": 2, "sub_interval_mbps": rates, "loss_ratio": loss}),
        )
    };
    // The early flow has the link of 20 Mbps to itself for a second. By index they would add up to 30.
    let early = flow(0, 0.0, [20.0, 10.0, 10.0], 0.0);
    let late = flow(1, 1.0, [10.0, 10.0, 20.0], 0.2);
    let others: String = (0..10_000).map(|index| line(f64::from(index), json!({"valid": false}))).collect();
    let study = Logs::new([early.clone() + &others, late.clone()]).json("");
    assert_eq!([&study["counted"], &study["partial"], &study["invalid"]], [1, 0, 10_000]);
    assert_eq!(study["groups"][0]["capacity_mbps"]["max"], 20.0);
    assert_eq!(study["groups"][0]["loss_ratio"]["max"], 0.111_111_11);

    let same_id_an_hour_on = flow(1, HOUR, [5.0; 3], 0.0);
    let study = Logs::new([early + &same_id_an_hour_on]).json("");
    assert_eq!([&study["counted"], &study["partial"]], [0, 2]);
}

#[test]
fn tests_are_grouped_and_selected() {
    let logs = Logs::new([[
        line(0.0, json!({"client": "192.0.2.7:1", "key_name": "gold", "cause": "queue"})),
        line(HOUR, json!({"client": "[::ffff:192.0.2.200]:2", "key_id": 7, "protocol": "v11"})),
        line(23.5 * HOUR, json!({"client": "[2001:db8:1:2::3]:3", "key_id": null, "server": "192.0.2.9:1"})),
        line(24.0 * HOUR, json!({"client": "198.51.100.0:0", "client_form": "truncated", "cause": "queue"})),
        line(25.0 * HOUR, json!({"client": "[fd12:3456:789a:0:1:2:3:4]:0", "client_form": "pseudonym"})),
    ]
    .concat()]);
    for (options, groups) in [
        ("--by prefix", "192.0.2.0/24 2, 198.51.100.0/24 1, 2001:db8:1::/48 1, fd12:3456:789a::/48 1"),
        ("--by prefix --ipv4-prefix 25 --client 192.0.0.0/16", "192.0.2.0/25 1, 192.0.2.128/25 1"),
        ("--by hour", "00:00 2, 01:00 2, 23:00 1"),
        ("--by day", "2026-12-20 3, 2026-12-21 2"),
        ("--by hour,day --time-zone Asia/Kolkata", "05:00 3, 06:00 2, 2026-12-20 2, 2026-12-21 3"),
        ("--by key", "0 2, 7 1, gold 1, none 1"),
        ("--by key --key 0", "0 2, gold 1"),
        ("--by protocol,server", "rfc9946 4, v11 1, 192.0.2.1 4, 192.0.2.9 1"),
        ("--by cause", "not-reached 3, queue 2"),
        ("--since 2026-12-20T01:00Z --until 2026-12-21", "all 2"),
    ] {
        assert_eq!(logs.groups(options).join(", "), groups, "{options}");
    }
    let text = logs.run("--by key --top 1").succeeded().stdout;
    assert!(text.contains("\n0 ") && !text.contains("gold") && text.contains("And 3 more"), "{text}");
}

#[test]
fn the_prefixes_that_got_worse_are_found_and_chance_finds_none() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut log = String::new();
    for hour in 0..96 {
        let is_last_day = hour >= 71;
        for prefix in 0..60 {
            // Two kinds of subscriber, so that a median swings tenfold by chance.
            let mut mbps = if random.bool() { 100.0 } else { 1000.0 } * (0.95 + 0.05 * random.f64());
            let mut delay = 20.0 + 10.0 * random.f64();
            match prefix {
                3 if is_last_day => mbps = 40.0,
                5 if is_last_day => delay += 50.0,
                7 if is_last_day => mbps = 5000.0,
                _ => {}
            }
            let figures =
                json!({"client": format!("198.18.{prefix}.1:1"), "max_mbps": mbps, "loaded_delay_ms": delay});
            log += &line(f64::from(hour) * HOUR + f64::from(prefix), figures);
        }
    }
    let logs = Logs::new([log]);
    let csv = logs.run("--worse --format csv").succeeded().stdout;
    let mut found: Vec<_> = csv.lines().skip(1).map(|row| row.rsplitn(5, ',').last().unwrap()).collect();
    found.sort_unstable();
    assert_eq!(found, ["198.18.3.0/24,downstream,capacity_mbps", "198.18.5.0/24,downstream,loaded_delay_ms"]);
    assert_eq!(logs.json("--until 2026-12-22")["worse"], json!([]));
    assert_eq!(
        logs.json("--compare-at 2026-12-22T23:00 --client 198.18.3.1")["worse"][0]["after"],
        json!({"tests": 25, "median": 40.0})
    );
}

#[test]
fn damage_is_named_and_costs_no_whole_line() {
    let [one, two, three] = [1.0, 2.0, 3.0].map(|second| line(second, json!({})));
    let torn = &two[..100];
    let utf16: Vec<u8> =
        format!("\u{feff}{one}{two}{three}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let whole = gzipped(&format!("{one}{two}{three}"));
    for (bytes, counted, message) in [
        (format!("{one}{torn}\n{three}").into_bytes(), 2, "log.0: skipped line 2: torn"),
        (format!("{one}{three}{torn}").into_bytes(), 2, "log.0: skipped line 3: torn"),
        (format!("{one}{torn}{three}").into_bytes(), 2, "log.0: skipped line 2: torn"),
        (format!("{one}{{\"format_version\":2}}\n").into_bytes(), 1, "line 2: in a newer format"),
        (
            (line(0.0, json!({"max_mbps": "50"})) + &one).into_bytes(),
            1,
            "line 1: not as a server writes it: invalid type: string",
        ),
        (whole[..whole.len() - 4].to_vec(), 3, "log.0: breaks off at line 4"),
        (format!("\u{feff}{one}\r\n\0\0\0{two}{three}").replace("}\n", "}\r\n").into_bytes(), 3, ""),
        (format!("{one}{two}{one}{two}").into_bytes(), 2, ""),
        (utf16, 3, ""),
    ] {
        let finished = Logs::new([bytes]).run("--format json").succeeded();
        assert_eq!(finished.json()["counted"], counted, "{finished:?}");
        assert!(
            finished.stderr.contains(message) && finished.stderr.is_empty() == message.is_empty(),
            "{finished:?}"
        );
    }
}

#[test]
fn standard_input_is_a_file_too() {
    let logs = Logs::new([gzipped(&line(0.0, json!({})))]);
    let input = fs::File::open(logs.0.path().join("log.0")).unwrap();
    let finished = finish(here().command(&format!("{UDPSTX} results --format json -")).stdin(input));
    assert_eq!(finished.succeeded().json()["counted"], 1);
}

#[test]
fn a_keys_name_stays_text() {
    let logs = Logs::new([line(0.0, json!({"key_name": "=<script>\u{1b}[2J"}))]);
    assert!(logs.run("--by key --format csv").succeeded().stdout.contains("key,'=<script>"));
    assert!(logs.run("--by key --html page.html").succeeded().stdout.contains("=<script>\\u{1b}[2J"));
    let page = fs::read_to_string(logs.0.path().join("page.html")).unwrap();
    assert!(page.contains("=&lt;script&gt;") && !page.contains("<script"));
}

#[test]
fn mistakes_are_named_and_no_log_is_overwritten() {
    let log = line(0.0, json!({}));
    for (bytes, options, message) in [
        (log.as_bytes(), "missing.jsonl", "cannot read missing.jsonl"),
        (log.as_bytes(), ".", "Is a directory"),
        (log.as_bytes(), "--since 20.12.2026", "--since must be like"),
        (log.as_bytes(), "--since 2026-12-20 --until 2026-12-19", "before --until"),
        (log.as_bytes(), "--html log.0", "would overwrite the result log"),
        (b"time=1 message=ready\n", "", "nothing here is a line of a result log"),
        (b"\xfd7zXZ\0", "", "packed with xz"),
    ] {
        let failed = Logs::new([bytes]).run(options);
        assert!(failed.status == Some(2) && failed.stderr.contains(message), "{options}: {failed:?}");
    }
}
