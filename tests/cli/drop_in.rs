//! `udpstx udpst`, against reports that OB-UDPST 9.0.0 printed.

use std::fs;

use serde_json::json;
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

/// Each file's name, and its rows without the header.
fn exports(folder: &TempDir) -> Vec<(String, Vec<Vec<String>>)> {
    let read = |entry: fs::DirEntry| {
        let text = fs::read_to_string(entry.path()).unwrap();
        let rows: Vec<Vec<String>> =
            text.lines().map(|line| line.split(',').map(str::to_owned).collect()).collect();
        assert!(rows[0][0] == "SeqNo" && rows.iter().all(|row| row.len() == 13), "{text}");
        (entry.file_name().into_string().unwrap(), rows[1..].to_vec())
    };
    let mut files: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| read(entry.unwrap())).collect();
    files.sort();
    files
}

#[test]
fn each_connection_has_an_export_file_with_its_columns_and_its_name_filled_in() {
    let (server, address) = serve("");
    let folder = TempDir::new().unwrap();
    let pattern = format!("{}/#i_#c_#M#D_#H_#p_#E_#l_#r_#z%%%Y_#I_#s_#d", folder.path().display());
    let client = here()
        .spawn(&format!("{UDPSTX} udpst -d -t 5 -I 1 -C 2 -E lo -f json -a {SECRET} -O {pattern} {address}"));
    server.wait_for_tests(2);
    let clients = server.status()["tests"].to_string();
    let report = client.finish().succeeded().json();
    let files = exports(&folder);
    assert_eq!(files.len(), 2);
    for (index, (name, rows)) in files.iter().enumerate() {
        let known = format!("{index}_2_CD_127.0.0.1_{}_lo_127.0.0.1_127.0.0.1_#z%2", server.port);
        let rest: Vec<&str> = name.strip_prefix(&known).expect(name).split('_').collect();
        assert_eq!(rest[1], report["Input"]["ID"].to_string());
        assert!(clients.contains(&format!(":{}\"", rest[3])) && rest[2] != rest[3], "{name} {clients}");
        assert!(rows.len() > 20 && rows.iter().all(|row| !row[11].is_empty()));
        let interface_mbps = |row: &[String]| [6, 7].map(|column| row[column].parse::<f64>().unwrap());
        assert_eq!(interface_mbps(&rows[0]), [0.0; 2]);
        assert!(interface_mbps(rows.last().unwrap()).iter().all(|&mbps| mbps > 1.5));
    }
}

#[test]
fn with_a_plus_every_packet_is_exported_and_connections_of_one_name_share_the_file() {
    let (_server, address) = serve("");
    let folder = TempDir::new().unwrap();
    here()
        .udpstx(&format!("udpst -d -t 5 -I 1 -C 2 -a {SECRET} -O +{}/all {address}", folder.path().display()))
        .succeeded();
    let (_, rows) = &exports(&folder)[0];
    // A connection is measured from when its socket stamps, which a slow client reaches after the first packets.
    let whole_second = 1000..2000;
    let mut sequences: Vec<u32> = rows.iter().map(|row| row[0].parse().unwrap()).collect();
    sequences.retain(|sequence| whole_second.contains(sequence));
    sequences.sort_unstable();
    assert_eq!(sequences, Vec::from_iter(whole_second.flat_map(|sequence| [sequence; 2])));
}

#[test]
fn what_scripts_pass_is_read_as_it_reads_it() {
    let (_server, address) = serve("[limits]\ntests_per_address = 9\nmax_rate_mbps = 1");
    let (_socket, nobody) = silent();
    let folder = TempDir::new().unwrap();
    let keys = folder.path().join("keys").display().to_string();
    fs::write(&keys, format!("1,{SECRET}\n")).unwrap();
    let runs = [
        (format!("-K {keys} -t 5.0 -m 040 -O {keys}/#i {address}"), 0, "/Input/DSCP", json!(8)),
        (format!("-a {SECRET} -6 -4 -C 1 {address} {address}"), 0, "/Input/NumberOfConnections", json!(2)),
        (format!("-a {SECRET} -C 1-2 {address} {nobody}"), 1, "/Output/Status", json!("Error_Other")),
    ];
    let running = runs.map(|run| (here().spawn(&format!("{UDPSTX} udpst -d -t 5 -f json {}", run.0)), run));
    for (process, (flags, status, pointer, value)) in running {
        let finished = process.finish();
        assert_eq!(finished.status, Some(status), "{flags}: {finished:?}");
        assert_eq!(finished.json().pointer(pointer).unwrap(), &value, "{flags}");
    }
}

#[test]
fn the_rate_table_follows_the_address_family() {
    let table = here().udpstx("udpst -S -6").succeeded().stdout;
    for words in [
        "Default[Max]: 1202[8952]",
        "Table for IPv6",
        "32-1202 ~=",
        "1094)      100     8952    42  +        0        0",
    ] {
        assert!(table.contains(words), "{words}");
    }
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
        (format!("-d -C 3-2 {address}"), 50),
        (format!("-d -C 1-1 {address} {address}"), 50),
        (format!("-d -a one -K two {address}"), 50),
        (format!("-d -y 1 {address}"), 50),
        ("-d 127.0.0.1:70000".to_owned(), 50),
        (format!("-d -l log {address}"), 50),
        (address.clone(), 75),
        (format!("-d -6 {address}"), 75),
        (format!("-d -E nonexistent {address}"), 75),
        (format!("-d {address}"), 105),
        (format!("-d -a wrong {address}"), 107),
        (format!("-d -a {SECRET} -y 1 -I 5 {address}"), 152),
        (format!("-d {nobody}"), 200),
    ] {
        let failed = here().udpstx(&format!("udpst {flags}"));
        assert!(failed.status == Some(status) && failed.stdout.contains("ERROR: "), "{flags}: {failed:?}");
    }
}
