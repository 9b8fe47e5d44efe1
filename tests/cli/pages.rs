//! What the client writes for a browser and for Prometheus.

use std::fs;

use tempfile::TempDir;
use udpstx::internals::report::prometheus;
use udpstx::internals::session::params::Direction;
use udpstx::internals::units::WallTime;

use crate::{here, serve, silent};

#[test]
fn the_page_names_its_phases_its_units_and_both_delays() {
    let (_server, address) = serve("[limits]\nmax_rate_mbps = 5");
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("page.html");
    here().udpstx(&format!("client {address} --duration 2 --verify --html {}", path.display())).succeeded();
    let page = fs::read_to_string(path).unwrap().replace('\n', "");
    for words in
        [">Search</text>", ">Verify</text>", ">Mbps</text>", ">ms</text>", ">Time, s</text>", "RTT min, ms"]
    {
        assert!(page.contains(words), "{words}");
    }
    assert!(page.contains("Idle round trip") && page.contains("Round trip under load"));
}

#[test]
fn a_failed_test_replaces_the_last_figures_and_reports_each_direction() {
    let (_socket, nobody) = silent();
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("link.prom");
    fs::write(&path, "udpstx_link_capacity_bits_per_second 1\n").unwrap();
    let failed =
        here().udpstx(&format!("client {nobody} --both --format prometheus --output {}", path.display()));
    assert_eq!((failed.status, failed.stdout.as_str()), (Some(3), ""));
    let metrics = fs::read_to_string(path).unwrap();
    for direction in ["downstream", "upstream"] {
        assert!(
            metrics.contains(&format!(
                "udpstx_link_success{{server=\"{nobody}\",direction=\"{direction}\"}} 0\n"
            ))
        );
    }
    assert!(!metrics.contains("capacity"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn a_servers_name_stays_a_label() {
    let metrics = prometheus::render(&["a\"\\\nb".to_owned()], &[Direction::Upstream], &[], WallTime(0));
    assert!(
        metrics.contains(r#"udpstx_link_success{server="a\"\\\nb",direction="upstream"} 0"#),
        "{metrics}"
    );
}

#[test]
fn an_output_that_cannot_be_replaced_is_refused_before_the_test() {
    let (socket, nobody) = silent();
    let folder = TempDir::new().unwrap();
    let folder = folder.path().display();
    for (options, status) in [
        (format!("--format json --output {folder}"), 1),
        (format!("--format json --output {folder}/missing/report"), 1),
        (format!("--output {folder}/report"), 2),
    ] {
        assert_eq!(here().udpstx(&format!("client {nobody} {options}")).status, Some(status), "{options}");
    }
    assert!(socket.recv(&mut [0; 1]).is_err());
}
