use std::fs;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::process::finish;
use crate::support::{UDPSTX, max_mbps, shape_of, wait_until};
use crate::{here, sample, serve};

#[test]
fn json_has_every_key_of_ob_udpsts_with_the_same_type() {
    let (_server, address) = serve("[limits]\nmax_rate_mbps = 10");
    for (name, arguments) in [
        ("down.json", "--duration 2"),
        ("up-bimodal-2-flows.json", "--up --duration 2 --flows 2 --bimodal 1"),
        ("refused.json", "--protocol v11"),
    ] {
        let ours = shape_of(&here().start_test(&format!("{address} {arguments}")).finish().json());
        let theirs = shape_of(&serde_json::from_str(&sample(name)).unwrap());
        assert_eq!(theirs.difference(&ours).collect::<Vec<_>>(), Vec::<&String>::new(), "{name}");
    }
}

#[test]
fn both_directions_share_a_fixed_rate_among_flows_after_a_preamble() {
    let (_server, address) = serve("");
    let reports = here().test(&format!(
        "{address} --both --rate 10M --flows 3 --duration 2s --preamble 1 --watch-interface lo"
    ));
    for (report, direction, slices) in [(&reports[0], "downstream", 0..1), (&reports[1], "upstream", 60..71)]
    {
        let phase = &report["Phases"][0];
        let first = &report["Output"]["IncrementalResult"][0];
        assert_eq!(
            (&report["Context"]["Direction"], &phase["FixedRate"], &first["Interval"]),
            (&direction.into(), &10.0.into(), &2.into())
        );
        assert_eq!(
            (phase["Flows"].as_array().unwrap().len(), &report["Input"]["PreambleDuration"]),
            (3, &1000.into())
        );
        assert!(
            slices.contains(&phase["SenderBitRate"].as_array().unwrap().len())
                && (5.0..10.3).contains(&max_mbps(report)),
            "{report}"
        );
        assert!(
            first["InterfaceEthMbps"].as_f64() > Some(4.0) && report["Diagnostics"]["Timestamps"] == "kernel",
            "{report}"
        );
    }
}

#[test]
fn text_fits_80_columns_and_a_note_stays_text_in_every_format() {
    let (_server, address) = serve("[limits]\nmax_rate_mbps = 20");
    let folder = TempDir::new().unwrap();
    let page = folder.path().join("page.html");
    let note = "=1+1,\"<script>\"\n\u{1B}[2J";
    let run = |format| {
        let line = format!(
            "{UDPSTX} client {address} --duration 1 --flows 2 --verify --format {format} --html {}",
            page.display()
        );
        finish(here().command(&line).args(["--note", note])).succeeded()
    };
    let text = run("text").stdout;
    assert!(
        text.lines().all(|line| line.len() <= 80) && !text.contains('\u{1B}') && text.contains("\n  Verify "),
        "{text}"
    );

    let html = fs::read_to_string(&page).unwrap();
    assert!(html.matches("<svg").count() == 4 && html.contains("&lt;script&gt;"));
    assert!(["<script", "src=", "href=", "url("].iter().all(|outside| !html.contains(outside)));

    let csv = run("csv").stdout;
    let first = csv::Reader::from_reader(csv.as_bytes()).records().next().unwrap().unwrap();
    assert_eq!((&first[0], &first[1], &first[23]), ("downstream", "Search", format!("'{note}").as_str()));
    assert_eq!(run("json").json()["Context"]["Note"], note);
}

#[test]
fn the_trace_has_a_line_for_each_packet() {
    let (_server, address) = serve("");
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("trace.csv");
    here().test(&format!("{address} --rate 1 --duration 1 --trace {}", path.display()));
    let rows: Vec<_> = csv::Reader::from_path(&path).unwrap().records().map(Result::unwrap).collect();
    let sequences: Vec<u32> = rows.iter().map(|row| row[1].parse().unwrap()).collect();
    assert!(rows.len() > 500 && sequences.windows(2).all(|pair| pair[1] == pair[0] + 1));
    assert!(rows.iter().all(|row| &row[2] == "97") && rows.iter().any(|row| !row[6].is_empty()));
}

#[test]
fn ctrl_c_stops_the_peer_and_prints_what_was_measured() {
    let (server, address) = serve("");
    for direction in ["--down", "--up"] {
        let client = here().spawn(&format!("{UDPSTX} client {address} {direction} --rate 1 --duration 30"));
        wait_until("a sub-interval", || client.stdout().contains("    1.0 "));
        client.signal(Signal::SIGINT);
        let stopped = client.finish();
        assert!(
            stopped.status == Some(130) && stopped.stdout.contains("Mbps (the test is not valid)"),
            "{stopped:?}"
        );
    }
    wait_until("the server's record", || {
        server.process.stderr().matches("outcome=stopped_by_peer").count() == 2
    });
}

#[test]
fn the_plan_for_the_rfcs_example_has_its_figures() {
    let plan = |more: &str| -> Value {
        here().udpstx(&format!("mbm plan --rate 2.5 --rtt 50 --format json {more}")).succeeded().json()
    };
    assert_eq!(
        ["target_window_size", "target_run_length", "bursts"].map(|key| plan("")[key].as_u64().unwrap()),
        [11, 363, 33]
    );
    assert_eq!(plan("--share 40%")["bursts"], 82);
    let text = here().udpstx("mbm plan --rate 2500k --rtt 0.05s --share 0.4").succeeded().stdout;
    assert!(
        ["11 packets", "363 packets, 33 bursts", "82 bursts"].iter().all(|words| text.contains(words)),
        "{text}"
    );
}

#[test]
fn doctor_calibrates() {
    let groups = here().udpstx("doctor --calibrate --format json").json();
    let checks = groups.as_array().unwrap().last().unwrap()["checks"].as_array().unwrap().clone();
    let figures = checks
        .iter()
        .map(|check| check["finding"].as_str().unwrap().split(' ').next().unwrap().parse::<f64>().unwrap());
    assert_eq!(figures.filter(|&figure| figure > 0.0).count(), 3);
}
