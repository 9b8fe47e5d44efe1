//! The server as the package runs it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::support::process::Host;
use crate::support::{ROOT, UDPSTX, max_mbps, wait_until};
use crate::tries::assert_reads;

const UNIT: &str = include_str!("../../deploy/udpstx.service");

#[test]
fn an_ordinary_user_with_the_units_capabilities_serves_on_xdp_and_then_keeps_them_in_one_thread() {
    let lab = Lab::shaped(50);
    let folder = TempDir::new().unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    let program = folder.path().join("udpstx").display().to_string();
    Host::default().output(&format!("cp {UDPSTX} {program}"));
    let capabilities: Vec<&str> =
        UNIT.lines().find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap().split(' ').collect();
    let with = |capabilities: &[&str]| {
        let set: String = capabilities.iter().map(|name| format!(",+{}", name[4..].to_lowercase())).collect();
        let drop = "setpriv --reuid nobody --regid nogroup --clear-groups --no-new-privs";
        lab.server.through(&format!("prlimit --memlock=8388608 {drop} --bounding-set -all{set} --inh-caps -all{set} --ambient-caps -all{set}"))
    };

    let server = with(&capabilities).serve_with(&program, ON_XDP);
    for direction in ["--down", "--up"] {
        assert_reads(direction, 50, || {
            max_mbps(&lab.client.test(&format!("{SERVER} {direction} --duration 3")))
        });
    }
    assert!(lab.server.udp_counters()[0] < 20);
    for thread in server.process.entries("task") {
        let status = fs::read_to_string(thread.join("status")).unwrap();
        assert_eq!(
            !status.starts_with("Name:\tports\n"),
            ["CapEff", "CapPrm", "CapAmb"]
                .iter()
                .all(|set| status.contains(&format!("{set}:\t0000000000000000"))),
            "{status}"
        );
    }
    drop(server);

    // Without CAP_PERFMON the program still loads, but with a speculation barrier after each of its stores.
    for left_out in capabilities.iter().filter(|name| **name != "CAP_PERFMON") {
        let others: Vec<&str> = capabilities.iter().copied().filter(|name| name != left_out).collect();
        let server = with(&others).serve_with(&program, "[datapath]\ninterface = 'eth0'");
        assert!(server.process.stderr().contains("running on sockets"), "{left_out} is not needed");
    }
}

#[test]
fn systemd_accepts_the_unit() {
    let folder = TempDir::new().unwrap();
    let unit = folder.path().join("udpstx.service");
    fs::write(&unit, UNIT.replace("/usr/bin/udpstx", UDPSTX)).unwrap();
    assert_eq!(
        Host::default()
            .run(&format!("systemd-analyze verify --man=no {}", unit.display()))
            .succeeded()
            .stderr,
        ""
    );
}

#[test]
fn doctor_reads_an_interface_and_names_another_program_and_the_cure() {
    let lab = Lab::new("cable");
    let check = |name: &str| {
        let groups = lab.server.udpstx("doctor --interface eth0 --format json").json();
        groups[1]["checks"].as_array().unwrap().iter().find(|check| check["name"] == name).unwrap().clone()
    };
    assert_eq!((&check("driver")["finding"], &check("XDP program")["grade"]), (&"veth".into(), &"ok".into()));
    lab.server.output("ethtool -K eth0 tx on");
    lab.server.output(check("offloads")["fix"].as_str().unwrap().split(',').next().unwrap());
    assert_eq!(check("offloads")["grade"], "ok");

    let _server = lab.server.serve(ON_XDP);
    assert_eq!(check("XDP program")["grade"], "fail");
    let second = lab.server.udpstx("server --no-auth --listen 0.0.0.0:1234 --interface eth0 --datapath xdp");
    assert!(second.status == Some(1) && second.stderr.contains("already has an XDP program"), "{second:?}");
}

#[test]
fn prometheus_scrapes_us_with_the_shipped_configuration_and_every_rules_metric_exists() {
    let lab = Lab::new("cable");
    let storage = TempDir::new().unwrap();
    let _server = lab.server.serve(&format!("{ON_XDP}[metrics]\nlisten = '127.0.0.1:9469'"));
    lab.client.test(&format!("{SERVER} --rate 1 --duration 1"));
    let folder = format!("{ROOT}/deploy/prometheus");
    lab.server.output(&format!("promtool check config {folder}/prometheus.yml"));
    lab.server.output(&format!("promtool test rules {folder}/alerts.test.yml"));
    let line = format!(
        "prometheus --config.file {folder}/prometheus.yml --storage.tsdb.path {} --web.listen-address 127.0.0.1:9090",
        storage.path().display()
    );
    let _prometheus = lab.server.listening(&line, 9090);
    let query = |expression: &str| {
        let answer =
            lab.server.run(&format!("promtool query instant -o json http://127.0.0.1:9090 {expression}"));
        serde_json::from_str::<Value>(&answer.stdout)
            .map_or(Value::Null, |series| series[0]["value"][1].clone())
    };
    wait_until("the first scrape", || query("up{job='udpstx'}") == "1");
    assert_eq!(
        query(
            "udpstx_tests_total{outcome='completed',direction='downstream',protocol='rfc9946',pop='local'}"
        ),
        "1"
    );
    assert_eq!(query("udpstx_info{datapath='xdp-copy',timestamps='kernel'}"), "1");
    let rules = fs::read_to_string(format!("{folder}/alerts.yml")).unwrap();
    for metric in
        rules.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("udpstx_"))
    {
        assert!(query(metric).is_string(), "{metric}");
    }
}
