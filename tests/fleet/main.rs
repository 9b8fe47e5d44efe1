//! What `deploy/` ships for a fleet's monitoring, against a real Prometheus and node_exporter. Needs root.

#[path = "../support/mod.rs"]
mod support;

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use serde_json::Value;
use support::lab::{Lab, ON_XDP, SERVER};
use support::process::{Host, Process, finish};
use support::{ROOT, UDPSTX, pause, wait_until};
use tempfile::TempDir;

const DASHBOARD: &str = include_str!("../../deploy/grafana/fleet.json");
const LINK_UNIT: &str = include_str!("../../deploy/udpstx-link@.service");
const SCRAPES: &str = "
global: {scrape_interval: 500ms}
scrape_configs:
  - job_name: udpstx
    static_configs:
      - {targets: ['127.0.0.1:9469'], labels: {pop: north}}
      - {targets: ['127.0.0.1:9470'], labels: {pop: south}}
  - job_name: node
    static_configs:
      - {targets: ['127.0.0.1:9100'], labels: {pop: north}}
";

struct Prometheus<'a> {
    host: &'a Host,
    _process: Process,
}

impl<'a> Prometheus<'a> {
    fn start(host: &'a Host, folder: &Path) -> Self {
        fs::write(folder.join("scrapes.yml"), SCRAPES).unwrap();
        let folder = folder.display();
        let line = format!(
            "prometheus --config.file {folder}/scrapes.yml --storage.tsdb.path {folder}/data --web.listen-address 127.0.0.1:9090"
        );
        Self { host, _process: host.listening(&line, 9090) }
    }

    /// The labels and the value of each series whose value is a number.
    fn query(&self, expression: &str) -> Vec<(Value, f64)> {
        let answer =
            finish(self.host.command("promtool query instant -o json http://127.0.0.1:9090").arg(expression));
        let all: Vec<Value> = serde_json::from_str(&answer.stdout).unwrap_or_default();
        let read = |series: &Value| {
            (series["metric"].clone(), series["value"][1].as_str().unwrap().parse().unwrap())
        };
        all.iter().map(read).filter(|(_, value): &(_, f64)| value.is_finite()).collect()
    }

    fn wait_for(&self, expression: &str) {
        wait_until(expression, || !self.query(expression).is_empty());
    }
}

/// The command of the timer's service, with its files in `folder`.
fn link_command(server: &str, folder: &Path) -> String {
    let line = LINK_UNIT.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    line.replace("/usr/bin/udpstx", UDPSTX)
        .replace("/var/lib/udpstx-link", folder.to_str().unwrap())
        .replace("%i", server)
        .replace("$OPTIONS", "--both --duration 2")
}

/// As Grafana fills in the variables when the dashboard is first opened.
fn filled_in(expression: &str, variables: &[Value]) -> String {
    let mut expression = expression.replace("$__rate_interval", "1m").replace("$__range", "1d");
    for variable in variables {
        let value = variable["allValue"].as_str().or(variable["current"]["value"].as_str());
        expression =
            expression.replace(&format!("${}", variable["name"].as_str().unwrap()), value.unwrap_or(""));
    }
    expression
}

#[test]
fn every_query_of_the_dashboard_has_data_from_two_servers_and_a_link() {
    let lab = Lab::shaped(20);
    let folder = TempDir::new().unwrap();
    let _north = lab.server.serve(&format!("{ON_XDP}[metrics]\nlisten = '127.0.0.1:9469'"));
    let _south = lab.server.serve("[server]\nlisten = '0.0.0.0:24602'\n[metrics]\nlisten = '127.0.0.1:9470'");
    let exporter = format!(
        "prometheus-node-exporter --collector.disable-defaults --collector.textfile --collector.textfile.directory {} \
         --web.listen-address 127.0.0.1:9100",
        folder.path().display()
    );
    let _exporter = lab.server.listening(&exporter, 9100);
    let prometheus = Prometheus::start(&lab.server, folder.path());

    // A rate needs a series that has grown since it was first scraped.
    for round in 1..=2 {
        lab.client.output(&link_command(SERVER, folder.path()));
        lab.client.test(&format!("{SERVER}:24602 --duration 1 --key-id 1"));
        assert_eq!(lab.client.udpstx(&format!("client {SERVER} --rate 5 --key-id 1")).status, Some(4));
        prometheus.wait_for(&format!("count(udpstx_capacity_bits_per_second_count == {round}) == 3"));
        pause(600);
    }
    prometheus.wait_for("node_textfile_scrape_error == 0 and on () count(udpstx_link_success == 1) == 2");
    let queue = "udpstx_link_loaded_rtt_seconds - udpstx_link_idle_rtt_seconds";
    assert_eq!(prometheus.query(&format!("0.002 < {queue} < 0.2")).len(), 2);
    assert_eq!(prometheus.query("10e6 < udpstx_link_capacity_bits_per_second < 21e6").len(), 2);

    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let variables = dashboard["templating"]["list"].as_array().unwrap();
    for variable in variables.iter().filter(|variable| variable["type"] == "query") {
        let arguments = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        let (metric, label) = arguments.trim_end_matches(')').split_once(", ").unwrap();
        let values: BTreeSet<_> =
            prometheus.query(metric).iter().map(|(labels, _)| labels[label].to_string()).collect();
        assert_eq!(values.len(), 2, "{variable}");
    }
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let targets: Vec<&Value> = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert_eq!(targets.len(), DASHBOARD.matches("\"expr\"").count());
    for target in targets {
        let series = prometheus.query(&filled_in(target["expr"].as_str().unwrap(), variables));
        assert!(!series.is_empty(), "no data for {target}");
        for label in target["legendFormat"].as_str().unwrap().split("{{").skip(1) {
            let label = label.split_once("}}").unwrap().0;
            assert!(series.iter().all(|(labels, _)| labels[label].is_string()), "no {label} in {target}");
        }
    }
}

#[test]
fn systemd_accepts_the_links_timer_and_service() {
    let folder = TempDir::new().unwrap();
    let [service, timer] = ["service", "timer"]
        .map(|kind| format!("{}/udpstx-link@pop-2.example.{kind}", folder.path().display()));
    fs::write(&service, LINK_UNIT.replace("/usr/bin/udpstx", UDPSTX)).unwrap();
    fs::copy(format!("{ROOT}/deploy/udpstx-link@.timer"), &timer).unwrap();
    let verified = Host::default().run(&format!("systemd-analyze verify --man=no {service} {timer}"));
    assert_eq!(verified.succeeded().stderr, "");
}
