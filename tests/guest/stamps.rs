//! Hardware timestamps and the rest that no emulated NIC has, on the model in `stampnic/`.

use std::fs;

use serde_json::Value;

use crate::checks::{DIRECTIONS, assert_within_a_percent};
use crate::lab::machine::{Kernel, Machine, is_inside};
use crate::lab::network::Cable;
use crate::lab::service::{self, Service};
use crate::support::lab::SERVER;
use crate::support::process::Host;
use crate::support::{ROOT, pause, wait_until};

const MODULE: &str = "/stampnic.ko";
const RESULTS: &str = "/results.jsonl";
const ON_XDP: &str = "--interface client0 --datapath xdp";
const RATE: u32 = 10;

fn machine() -> Machine {
    let mut machine = Machine::new(Kernel::V6_12, &[]);
    if !is_inside() {
        let built = Host::default()
            .output(&format!("{ROOT}/scripts/guest module {ROOT}/tests/guest/stampnic/stampnic.c"));
        machine.files.push((built.trim().to_owned(), MODULE.to_owned()));
    }
    machine
}

/// With a clock that is 37 s ahead and 100 ppm fast.
fn cable() -> Cable {
    Host::default().output(&format!("insmod {MODULE} offset_ns=37000000000 fast_ppm=100"));
    Cable::new()
}

fn parameter(name: &str) -> String {
    format!("/sys/module/stampnic/parameters/{name}")
}

fn set(name: &str, value: i64) {
    fs::write(parameter(name), value.to_string()).unwrap();
}

fn steady(options: &str) -> String {
    format!("{SERVER} --rate {RATE} --duration 2 {options}")
}

/// The largest delay variation, in microseconds.
fn variation(label: &str, report: &Value) -> f64 {
    assert_within_a_percent(label, report, RATE);
    assert_eq!(report["Output"]["Summary"]["LossCount"], 0, "{report}");
    let micros = 1e6 * report["Output"]["Summary"]["PDVMax"].as_f64().unwrap();
    println!("{label}: {micros:.0} us of delay variation, by {} stamps", report["Diagnostics"]["Timestamps"]);
    micros
}

#[test]
fn the_service_and_the_client_measure_by_the_nics_clock() {
    let mut machine = machine();
    let _package = service::add_to(&mut machine);
    machine.test(|| {
        let cable = cable();
        let service = Service::install("server0");
        // The client's last case is on a socket, for which the NIC's stamps are still on.
        for options in [format!("--up {ON_XDP}"), format!("--down {ON_XDP}"), "--down".to_owned()] {
            let measure = |case: &str| {
                let report = cable.client.test(&steady(&options));
                assert_eq!(report["Diagnostics"]["Timestamps"], "hardware", "{report}");
                variation(&format!("{options}, {case}"), &report)
            };
            set("poll_delay_us", 0);
            let prompt = measure("prompt polls");
            set("poll_delay_us", 5000);
            assert!((measure("late polls") - prompt).abs() < 50.0);
            set("unstamped_every", 7);
            assert!((measure("late polls, stamps missing") - prompt).abs() < 50.0);
            set("unstamped_every", 0);
            assert_eq!(service.status()["timestamps"], "hardware", "{}", service.log());

            set("unstamped_every", 1);
            let report = cable.client.test(&steady(&options));
            assert!(
                (4500.0..5500.0).contains(&variation(&format!("{options}, late polls, no stamps"), &report))
            );
            assert_eq!(report["Diagnostics"]["Timestamps"], "kernel");
            set("unstamped_every", 0);

            set("poll_delay_us", 0);
            let client = cable.client.start_test(&steady(&options));
            for offset_ms in [0, -20, 2, 37_000] {
                pause(430);
                set("offset_ns", offset_ms * 1_000_000);
            }
            let stepped = variation(&format!("{options}, four steps"), &client.finish().succeeded().json());
            // At worst, a packet just after a step has the time at which it was read.
            assert!(stepped - prompt < 250.0);
        }
        assert_eq!(service.status()["datapath"], "xdp-zerocopy");
    });
}

#[test]
fn a_slow_port_and_a_nics_drops_are_the_hosts_and_offloads_and_fragments_work() {
    machine().test(|| {
        let cable = cable();
        let serve = |more: &str| {
            cable
                .server
                .serve(&format!("[log]\nresults = '{RESULTS}'\n[datapath]\ninterface = 'server0'\n{more}"))
        };
        let offloaded = || fs::read_to_string(parameter("offloaded")).unwrap().trim().parse::<u64>().unwrap();

        set("line_mbps", RATE.into());
        for (settings, source) in
            [("", "hardware"), ("zero_copy = false", "software"), ("mode = 'socket'", "software")]
        {
            let _server = serve(settings);
            let report = cable.client.test(&format!("{SERVER} --duration 3"));
            assert_within_a_percent(&format!("a slow port, {settings:?}"), &report, RATE);
            assert_eq!(report["Diagnostics"]["LimitedBy"], "host", "{report}");
            let record =
                || serde_json::from_str::<Value>(fs::read_to_string(RESULTS).ok()?.lines().next()?).ok();
            wait_until("the result log", || record().is_some());
            let wait = record().unwrap()["send_wait"].clone();
            println!("the server's wait: {wait}");
            assert!(wait["source"] == source && wait["max_ms"].as_f64() > Some(20.0), "{wait}");
            fs::remove_file(RESULTS).unwrap();
        }
        let server = serve("");
        for (options, source) in [(ON_XDP, "hardware"), ("", "software")] {
            let report = cable.client.test(&format!("{SERVER} --up --duration 3 {options}"));
            let diagnostics = &report["Diagnostics"];
            println!("a slow port at the client: {}", diagnostics["SendWait"]);
            assert!(
                diagnostics["LimitedBy"] == "host" && diagnostics["SendWait"]["Source"] == source,
                "{report}"
            );
            assert!(diagnostics["SendWait"]["Max"].as_f64() > Some(20.0), "{report}");
        }
        set("line_mbps", 0);

        set("missed_every", 10);
        for direction in DIRECTIONS {
            let report = cable.client.test(&steady(direction));
            println!("a NIC that misses frames: {}", report["Diagnostics"]);
            assert_eq!(report["Diagnostics"]["LimitedBy"], "host", "{report}");
            assert!(report["Diagnostics"]["UnassignedDrops"] == true, "{report}");
        }
        assert!(server.status()["host_drops"]["nic"].as_u64() > Some(150));
        set("missed_every", 0);

        variation("random payloads", &cable.client.test(&steady("--random-payload")));
        let after_random = offloaded();
        variation("zeroes in the same frames", &cable.client.test(&steady("")));
        assert!(after_random >= 2000 && offloaded() == after_random, "{after_random}, then {}", offloaded());
        drop(server);

        set("empty_linear", 1);
        cable.server.ip(&["link set server0 mtu 3600"]);
        let server = serve("");
        variation("an empty linear part", &cable.client.test(&steady("--up")));
        assert_eq!(server.status()["socket_fallbacks"], 0, "{}", server.process.stderr());
    });
}
