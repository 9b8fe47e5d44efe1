//! What the metrics, the logs and `status` say of tests and of their clients.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::process::finish;
use crate::support::{UDPSTX, max_mbps, wait_until};
use crate::{free_tcp_port, here, scrape, serve};

#[track_caller]
fn sample(page: &str, series: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in {page}")).parse().unwrap()
}

#[test]
fn histograms_count_each_search_once_under_its_keys_name() {
    let port = free_tcp_port();
    let named = "[[key]]\nid = 7\nname = \"a \\\"b\\\" {} \\n\"\nsecret = 'sixteen-byte-key'";
    let limits = "[limits]\nmax_rate_mbps = 2\ntests_per_address = 9";
    let (server, address) =
        serve(&format!("serve_keyless = true\n{limits}\n[metrics]\nlisten = '127.0.0.1:{port}'\n{named}"));
    let search = here().start_test(&format!("{address} --key-id 7 --flows 2 --duration 3"));
    let fixed = here().start_test(&format!("{address} --rate 1 --duration 1"));
    let keyless = format!("{UDPSTX} client {address} --up --duration 1");
    finish(here().command(&keyless).env_remove("UDPSTX_KEY")).succeeded();
    fixed.finish().succeeded();
    let capacity = max_mbps(&search.finish().succeeded().json()) * 1e6;
    server.wait_for_tests(0);

    let page = scrape(port);
    let labels = r#"direction="downstream",key="a \"b\" {} \n""#;
    for name in ["capacity_bits_per_second", "loss_ratio", "loaded_delay_seconds"] {
        let count = |labels: &str| sample(&page, &format!("udpstx_{name}_count{{{labels}}}"));
        let others = [r#"direction="upstream",key="none""#, r#"direction="downstream",key="0""#];
        assert_eq!((count(labels), others.map(count)), (1.0, [1.0, 0.0]), "{name}");
    }
    let sum = sample(&page, &format!("udpstx_capacity_bits_per_second_sum{{{labels}}}"));
    assert!((sum / capacity - 1.0).abs() < 0.02, "{sum} is not {capacity}");
    let up_to =
        |bound| sample(&page, &format!("udpstx_capacity_bits_per_second_bucket{{le=\"{bound}\",{labels}}}"));
    assert_eq!(["2500000.0", "5000000.0", "+Inf"].map(up_to), [0.0, 1.0, 1.0]);
    assert_eq!(sample(&page, "udpstx_keyless_tests_total"), 1.0);

    fs::write(&server.config, "[[key]]\nname = 'new'\nsecret = 'new'").unwrap();
    server.process.signal(Signal::SIGHUP);
    server.wait_for_log("reloaded");
    let page = scrape(port);
    assert!(page.lines().filter(|line| line.contains("key=")).all(|line| line.contains("key=\"new\"")));
}

#[test]
fn a_masked_address_stands_in_the_log_the_result_log_and_status() {
    for (form, masked) in [("truncated", "127.0.0.0:0"), ("pseudonym", "[fd")] {
        let privacy = format!("[privacy]\naddresses = '{form}'\nsecret = 'sixteen-byte-key'");
        // The server has another address than its client, which the kernel gives 127.0.0.1.
        let server = here().serve(&format!(
            "[server]\nlisten = '127.0.0.2:0'\n[log]\nlevel = 'debug'\nresults = 'results'\n{privacy}"
        ));
        let address = format!("127.0.0.2:{}", server.port);
        let client = here().start_test(&format!("{address} --rate 1 --duration 2"));
        server.wait_for_tests(1);
        let status = server.status();
        assert_eq!(here().start_test(&address).finish().status, Some(4));
        client.finish().succeeded();
        let results = || fs::read_to_string(server.folder.path().join("results")).unwrap();
        wait_until("the result", || results().ends_with('\n'));
        server.wait_for_log("test finished");

        let record: Value = serde_json::from_str(&results()).unwrap();
        let shown = record["client"].as_str().unwrap();
        assert!(
            shown.starts_with(masked)
                && record["client_form"] == form
                && status["tests"][0]["client"] == shown
        );
        let log = server.process.stderr();
        assert_eq!(log.matches(&format!("client={shown}")).count(), 2, "{log}");
        assert!(!format!("{log}{record}{status}").contains("127.0.0.1"));
    }
}
