//! `udpstx udpst`, against reports that OB-UDPST 9.0.0 printed.

use std::fs;

use tempfile::TempDir;

use crate::support::{SECRET, UDPSTX, shape_of, wait_until};
use crate::{here, sample, serve, silent};

/// The text with each number, and the spaces that pad it, as one `#`.
fn layout(line: &str) -> String {
    let mut layout = String::new();
    for c in line.chars() {
        match (c.is_ascii_digit() || c == '.', layout.ends_with('#')) {
            (true, true) => {}
            (true, false) => layout = layout.trim_end().to_owned() + "#",
            (false, _) => layout.push(c),
        }
    }
    layout
}

#[test]
fn a_link_named_udpst_serves_one_test_and_prints_the_same_text_layout() {
    let folder = TempDir::new().unwrap();
    let (socket, address) = silent();
    let udpst = folder.path().join("udpst").display().to_string();
    std::os::unix::fs::symlink(UDPSTX, &udpst).unwrap();
    drop(socket);
    let server = here().spawn(&format!("{udpst} -1 -v -B 20 -a {SECRET} {address}"));
    wait_until("the server", || server.stdout().contains("ready"));

    let client = here().run(&format!("{udpst} -d -t5 -B 20 -n -a {SECRET} -y 9 {address}")).succeeded();
    // The banner's second and third lines name the software.
    let body = |text: &str| {
        text.lines()
            .enumerate()
            .filter(|(index, _)| !(1..3).contains(index))
            .map(|(_, line)| layout(line))
            .collect::<Vec<_>>()
    };
    assert_eq!(body(&client.stdout), body(&sample("down.txt")));
    assert!(client.stderr.contains("-n has no effect"));
    server.finish().succeeded();
}

#[test]
fn the_json_layouts_have_exactly_its_keys() {
    let (_server, address) = serve("[limits]\ntests_per_address = 9\nmax_rate_mbps = 5");
    let runs = [
        ("down.json", "-d -f jsonf", true),
        ("up-bimodal-2-flows.json", "-u -f json -C 2 -i 2", false),
        ("brief.json", "-d -s -f jsonb", false),
    ];
    let running = runs.map(|(name, flags, tabs)| {
        (name, tabs, here().spawn(&format!("{UDPSTX} udpst -t 5 -a {SECRET} {flags} {address}")))
    });
    for (name, tabs, process) in running {
        let finished = process.finish().succeeded();
        assert_eq!(
            shape_of(&finished.json()),
            shape_of(&serde_json::from_str(&sample(name)).unwrap()),
            "{name}"
        );
        assert_eq!(
            (finished.stdout.contains("\n\t\""), finished.stdout.lines().count() == 1),
            (tabs, !tabs),
            "{name}"
        );
    }
}

#[test]
fn the_export_file_has_its_columns_and_its_name_is_filled_in() {
    let (_server, address) = serve("");
    let folder = TempDir::new().unwrap();
    here()
        .run(&format!(
            "{UDPSTX} udpst -d -t 5 -I 1 -r -a {SECRET} -O {}/#M#D%%.csv {address}",
            folder.path().display()
        ))
        .succeeded();
    let export = fs::read_to_string(folder.path().join("CD%.csv")).unwrap();
    assert!(
        export.starts_with("SeqNo,PayLoad,")
            && export.lines().count() > 20
            && export.lines().all(|line| line.split(',').count() == 13)
    );
}

#[test]
fn failures_have_its_exit_statuses() {
    let (_server, address) = serve("troubleshooting = true");
    let (_socket, nobody) = silent();
    for (flags, status) in [
        (format!("-d -t 2 {address}"), 50),
        (format!("-d -u {address}"), 50),
        (format!("-d -P 130 {address}"), 50),
        ("-d".to_owned(), 50),
        ("-o".to_owned(), 50),
        (format!("-d -K /nonexistent {address}"), 51),
        (address.clone(), 75),
        (format!("-d {address}"), 105),
        (format!("-d -a wrong {address}"), 107),
        (format!("-d -a {SECRET} -y 1 -I 5 {address}"), 152),
        (format!("-d {nobody}"), 200),
    ] {
        let failed = here().udpstx(&format!("udpst {flags}"));
        assert!(failed.status == Some(status) && failed.stdout.contains("ERROR: "), "{flags}: {failed:?}");
    }
}
