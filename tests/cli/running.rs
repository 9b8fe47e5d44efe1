//! Operating a server: signals, status, health, keys and the result log.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::process::finish;
use crate::support::{UDPSTX, shape_of, wait_until};
use crate::{here, serve};

#[test]
fn sighup_swaps_keys_and_limits_without_losing_a_test_and_a_bad_file_changes_nothing() {
    let (server, address) = serve("");
    let running = here().start_test(&format!("{address} --rate 1 --duration 4"));
    server.wait_for_tests(1);
    fs::write(&server.config, "[server]\nlisten = '127.0.0.1:0'\n[limits]\ntests_per_address = 9\nmax_rate_mbps = 2\n[[key]]\nsecret = 'new'").unwrap();
    server.process.signal(Signal::SIGHUP);
    server.wait_for_log("reloaded");
    let with_new_key = || {
        finish(
            here()
                .command(&format!("{UDPSTX} client {address} --duration 1 --format json"))
                .env("UDPSTX_KEY", "new"),
        )
        .succeeded()
        .json()
    };
    assert!(crate::support::max_mbps(&with_new_key()) < 2.1);

    fs::write(&server.config, "[limits]\nmax_rate = 5").unwrap();
    server.process.signal(Signal::SIGHUP);
    server
        .wait_for_log("udpstx.toml:2: limits.max_rate is not a setting; did you mean limits.max_rate_mbps?");
    assert!(crate::support::max_mbps(&with_new_key()) < 2.1 && server.status()["reload_failed"] == true);
    assert_eq!(here().start_test(&address).finish().status, Some(3), "the old key is gone");
    running.finish().succeeded();
}

fn get(port: u16, path: &str) -> String {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    let mut answer = String::new();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: udpstx\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn sigterm_drains_and_a_second_one_stops_the_tests() {
    for signals in [1, 2] {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let (server, address) =
            serve(&format!("[limits]\ntests_per_address = 9\n[metrics]\nlisten = '127.0.0.1:{port}'"));
        let _says_nothing = TcpStream::connect(("127.0.0.1", port)).unwrap();
        let running = here().start_test(&format!("{address} --rate 1 --duration 5"));
        server.wait_for_tests(1);
        assert!(
            get(port, "/health").starts_with("HTTP/1.1 200")
                && get(port, "/metrics").contains("udpstx_connections{direction=\"downstream\"} 1")
        );
        assert!(
            here()
                .udpstx(&format!("status --port {}", server.port))
                .stdout
                .contains("downstream rfc9946  fixed")
        );

        server.process.signal(Signal::SIGTERM);
        server.wait_for_log("draining");
        assert!(
            get(port, "/health").starts_with("HTTP/1.1 503")
                && here().start_test(&address).finish().status == Some(4)
        );
        if signals == 2 {
            server.process.signal(Signal::SIGTERM);
        }
        assert_eq!(running.finish().status, Some(if signals == 1 { 0 } else { 5 }));
        server.process.finish().succeeded();
    }
}

#[test]
fn test_ports_come_from_the_range_and_are_used_again_at_once() {
    let port = std::net::UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let (_server, address) = serve(&format!("test_ports = '{port}-{}'", port + 1));
    for _ in 0..3 {
        let used =
            here().test(&format!("{address} --rate 1 --duration 1"))["Input"]["Port"].as_u64().unwrap();
        assert!((port..=port + 1).contains(&(used as u16)));
    }
}

#[track_caller]
fn wait_for_lines(path: &Path, count: usize) -> Vec<String> {
    let lines =
        || fs::read_to_string(path).unwrap_or_default().lines().map(str::to_owned).collect::<Vec<_>>();
    wait_until("the result log", || lines().len() == count);
    lines()
}

#[test]
fn the_result_log_survives_a_crash_rotation_and_a_full_disk() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("results.jsonl");
    let rotated = folder.path().join("rotated");
    fs::write(&path, "{\"format_version\":1,\"beg").unwrap();
    let (server, address) = serve(&format!("[log]\nformat = 'json'\nresults = '{}'", path.display()));
    let test = || here().test(&format!("{address} --rate 1 --duration 1"));

    test();
    let record: Value = serde_json::from_str(&wait_for_lines(&path, 2)[1]).unwrap();
    let version_1 = serde_json::from_str(include_str!("../vectors/result-v1.json")).unwrap();
    assert!(
        record["format_version"] == 1 && shape_of(&record).is_superset(&shape_of(&version_1)),
        "{record}"
    );

    fs::rename(&path, &rotated).unwrap();
    test();
    wait_for_lines(&path, 1);

    fs::remove_file(&path).unwrap();
    symlink("/dev/full", &path).unwrap();
    test();
    server.wait_for_log("No space left");
    fs::remove_file(&path).unwrap();
    assert!(
        serde_json::from_str::<Value>(&wait_for_lines(&path, 1)[0]).is_ok()
            && server.status()["lost_results"] == 0
    );
    assert!(server.process.stderr().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
}

#[test]
fn keygens_keys_serve_both_ends_and_an_exposed_file_is_warned_of() {
    let folder = TempDir::new().unwrap();
    let keys = folder.path().join("keys");
    let config = folder.path().join("udpstx.toml");
    fs::write(&config, "[server]\nkey_file = 'keys'").unwrap();
    let mut secrets = std::collections::BTreeSet::new();
    for (options, mode) in [
        ("--id 7 --operator --name a\"b", 0o600),
        ("--id 7 --format udpst", 0o644),
        ("--id 7 --format udpst", 0o640),
    ] {
        let key = here().udpstx(&format!("keygen {options}")).succeeded().stdout;
        fs::write(&keys, &key).unwrap();
        fs::set_permissions(&keys, fs::Permissions::from_mode(mode)).unwrap();
        let checked = here().udpstx(&format!("check-config {}", config.display())).succeeded();
        assert!(
            secrets.insert(key)
                && checked.stdout.contains("(ids: 7)")
                && checked.stderr.contains("chmod o-r") == (mode == 0o644),
            "{checked:?}"
        );
    }
    let (_server, address) = serve(&format!("key_file = '{}'\n[limits]\nmax_rate_mbps = 1", keys.display()));
    here().test(&format!("{address} --duration 1 --key-file {}", keys.display()));
}
