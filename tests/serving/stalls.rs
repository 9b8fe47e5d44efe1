//! Logs, disks and readers that hang, and clients that die or ask for too much.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::net::TcpStream;
use std::os::fd::AsFd;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use tempfile::TempDir;

use crate::support::process::Process;
use crate::support::{KEYS, UDPSTX, pause, wait_until};
use crate::{free_tcp_port, free_udp_port, here, scrape, serve};

/// A pipe that nobody reads. It stays full for as long as this lives.
fn full_fifo(path: &std::path::Path) -> fs::File {
    mkfifo(path, Mode::S_IRWXU).unwrap();
    let mut fifo = OpenOptions::new().read(true).write(true).open(path).unwrap();
    let size = fcntl(fifo.as_fd(), FcntlArg::F_GETPIPE_SZ).unwrap();
    fifo.write_all(&vec![b'\n'; size as usize]).unwrap();
    fifo
}

fn assert_stops(mut server: Process) -> String {
    server.signal(Signal::SIGTERM);
    wait_until("the server to stop", || !server.is_running());
    server.finish().succeeded().stderr
}

#[test]
fn with_a_full_pipe_for_its_log_a_server_serves_counts_the_lines_that_it_drops_and_stops() {
    let folder = TempDir::new().unwrap();
    let config = folder.path().join("udpstx.toml");
    let log = folder.path().join("log");
    let _full = full_fifo(&log);
    let port = free_udp_port();
    fs::write(&config, format!("[server]\nlisten = '127.0.0.1:{port}'\n{KEYS}")).unwrap();
    let line = format!("exec {UDPSTX} server --config {} 2>{}", config.display(), log.display());
    let server = Process::spawn(here().command("sh -c").arg(line));
    let status = || here().udpstx(&format!("status --port {port} --format json"));
    wait_until("the server", || status().status == Some(0));

    // Each failed reload logs this name.
    fs::write(&config, format!("[server]\nkey_file = '{}'", "k".repeat(10_000))).unwrap();
    wait_until("a lost line", || {
        server.signal(Signal::SIGHUP);
        status().json()["lost_log_lines"] != 0
    });
    here().test(&format!("127.0.0.1:{port} --rate 1 --duration 1"));
    assert_stops(server);
}

#[test]
fn a_disk_that_hangs_under_the_result_log_and_the_configuration_holds_up_neither_tests_nor_the_exit() {
    let folder = TempDir::new().unwrap();
    let results = folder.path().join("results");
    let _full = full_fifo(&results);
    let (server, address) = serve(&format!("[log]\nresults = '{}'", results.display()));
    fs::remove_file(&server.config).unwrap();
    mkfifo(&server.config, Mode::S_IRWXU).unwrap();
    server.process.signal(Signal::SIGHUP);
    for _ in 0..2 {
        here().test(&format!("{address} --rate 1 --duration 1"));
    }
    assert!(assert_stops(server.process).contains("its disk did not take\" lines=2"));
}

#[test]
fn readers_that_say_nothing_or_half_a_request_keep_nobody_from_the_metrics() {
    let port = free_tcp_port();
    let (server, _) = serve(&format!("[metrics]\nlisten = '127.0.0.1:{port}'"));
    let descriptors = server.process.entries("fd").len();
    let mut idle: Vec<_> = (0..120).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()).collect();
    idle.iter_mut().step_by(2).for_each(|stream| _ = stream.write_all(b"GET /met"));
    assert!(scrape(port).ends_with("# EOF\n"));
    assert!(server.process.entries("fd").len() <= descriptors + 64 && server.status()["draining"] == false);
}

#[test]
fn a_client_that_is_killed_and_starts_again_at_once_is_served_and_a_second_live_one_is_not() {
    let (server, address) = serve("");
    for direction in ["--down", "--up"] {
        let killed = here().start_test(&format!("{address} {direction} --rate 2 --flows 2 --duration 30"));
        server.wait_for_tests(2);
        pause(300);
        assert_eq!(here().start_test(&format!("{address} --rate 1 --duration 1")).finish().status, Some(4));
        drop(killed);
        here().test(&format!("{address} --rate 1 --duration 1"));
        server.wait_for_tests(0);
    }
    let finished = server.status()["finished"].clone();
    let silent = finished.as_array().unwrap().iter().filter(|each| each["outcome"] == "peer_silent");
    assert_eq!(silent.filter_map(|each| each["count"].as_u64()).sum::<u64>(), 4);
}

#[test]
fn fifty_connections_of_an_hour_take_the_memory_of_their_first_seconds() {
    let (server, address) = serve("[limits]\nmax_duration = 3600");
    let before = server.process.resident_kib();
    let _client =
        here().start_test(&format!("{address} --flows 50 --rate 5 --duration 3600 --sub-interval 100"));
    server.wait_for_tests(50);
    pause(2000);
    let growth = server.process.resident_kib() - before;
    assert!(growth < 8 << 10, "{growth} KiB");
}
