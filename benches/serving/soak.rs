//! Runs 50,000 short tests of every kind against one server on XDP, among reloads, killed clients, link flaps
//! and logs that stall, and checks that the server ends as it began.

use std::fs::{self, File, OpenOptions};
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;
use serde_json::Value;
use tempfile::TempDir;
use udpstx::internals::session::params::{Direction, Workload};
use udpstx::internals::units::{MILLI, SECOND};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::AuthMode;
use udpstx::internals::wire::setup::Membership;

use crate::gateways::{Gateways, Plan, Tally};
use crate::support::lab::{Lab, ON_XDP, SERVER, SERVER_V6};
use crate::support::process::Process;
use crate::support::{KEYS, UDPSTX, now, pause, wait_until};

const TESTS: u64 = 50_000;
const PER_SECOND: u64 = 500;
/// The first round brings the allocator and the tables to their working size. It is not counted.
const ROUNDS: u64 = 5;
/// A leak of 20 bytes a test would exceed it.
const MEMORY_SLACK_KIB: u64 = 1000;
/// A flap costs the tests that begin during it, and those that then wait for their next hop.
const MOST_FAILED: f64 = 0.1;

fn plans(number: u64) -> Vec<Plan> {
    let mut random = fastrand::Rng::with_seed(number);
    let direction = random.choice([Direction::Downstream, Direction::Upstream]).unwrap();
    let mut plan = Plan::slow(number, direction, 1);
    plan.server = random.choice([SERVER, SERVER_V6]).unwrap().parse().unwrap();
    plan.lifetime = number.is_multiple_of(10).then(|| random.u64(..1000) * MILLI);
    let proposal = &mut plan.proposal;
    proposal.params.trial_ms = 50;
    match random.u32(..100) {
        0..10 => proposal.mode = AuthMode::ControlAndStatus,
        10..20 => proposal.params.sub_interval_ms = 200,
        20..30 => proposal.params.workload = Workload::Search { start: None },
        30..40 => {
            let part = |index| Plan {
                membership: Membership { index, count: 2, ..plan.membership },
                ..plan.clone()
            };
            return vec![part(0), part(1)];
        }
        40..45 => {
            proposal.key = None;
            proposal.params.workload = Workload::Search { start: None };
        }
        45..47 => {
            proposal.dialect = Dialect::Draft07;
            proposal.mode = AuthMode::Encrypted;
        }
        47..52 => {
            proposal.dialect = random.choice([Dialect::V8, Dialect::V9, Dialect::V10, Dialect::V11]).unwrap()
        }
        _ => {}
    }
    vec![plan]
}

/// A pipe in a log's place, whose reader counts the lines and can be stalled.
struct Pipe {
    lines: Arc<AtomicU64>,
    stalled: Arc<AtomicBool>,
}

impl Pipe {
    fn new(path: &Path) -> Self {
        mkfifo(path, Mode::S_IRWXU).unwrap();
        let fifo: File = OpenOptions::new().read(true).write(true).open(path).unwrap();
        nix::fcntl::fcntl(&fifo, nix::fcntl::FcntlArg::F_SETPIPE_SZ(4096)).unwrap();
        let lines = Arc::new(AtomicU64::new(0));
        let stalled = Arc::new(AtomicBool::new(false));
        let pipe = Self { lines: lines.clone(), stalled: stalled.clone() };
        std::thread::spawn(move || {
            for _ in BufReader::new(fifo).lines() {
                lines.fetch_add(1, Relaxed);
                while stalled.load(Relaxed) {
                    pause(50);
                }
            }
        });
        pipe
    }
}

struct Soak {
    server: Process,
    log: Pipe,
    results: Pipe,
    folder: TempDir,
    lab: Lab,
}

/// Variants differ in a limit and in the name of a key.
fn configuration(variant: u64) -> String {
    let dialects = "protocols = ['rfc9946', 'draft07', 'v11', 'v10', 'v9', 'v8']";
    let limits = format!("tests_per_address = {}\nmax_rate_mbps = 1", 4000 + variant);
    format!(
        "{ON_XDP}[server]\n{dialects}\nserve_keyless = true\nfull_size_packets = true\n[limits]\n{limits}\n\
         [quota]\ntests_per_source = 1000000\n[log]\nresults = 'results'\n\
         {KEYS}[[key]]\nid = 9\nname = 'passing {variant}'\nsecret = 'passing'\n"
    )
}

impl Soak {
    fn start() -> Self {
        let lab = Lab::new("routed");
        let folder = TempDir::new().unwrap();
        let log = Pipe::new(&folder.path().join("log"));
        let results = Pipe::new(&folder.path().join("results"));
        fs::write(folder.path().join("udpstx.toml"), configuration(0)).unwrap();
        let line = format!("exec {UDPSTX} server --config udpstx.toml 2>log");
        let server = Process::spawn(lab.server.command("sh -c").arg(line).current_dir(&folder));
        wait_until("the server", || lab.server.udpstx("status").status == Some(0));
        Self { server, log, results, folder, lab }
    }

    fn status(&self) -> Value {
        self.lab.server.udpstx("status --format json").succeeded().json()
    }

    /// A reload each second, every third of them of a bad file; both logs stalled for half of the time; one flap.
    fn make_trouble(&self, seconds: u64) {
        for second in 0..seconds {
            let stalled = (seconds / 4..3 * seconds / 4).contains(&second);
            self.log.stalled.store(stalled, Relaxed);
            self.results.stalled.store(stalled, Relaxed);
            let text = if second % 3 == 1 { "[broken".to_owned() } else { configuration(second) };
            fs::write(self.folder.path().join("udpstx.toml"), text).unwrap();
            self.server.signal(Signal::SIGHUP);
            if second == seconds / 2 {
                // The server's port loses its carrier. The router must then be given its IPv6 address again.
                self.lab.router.output("ip link set to-server down");
                pause(300);
                self.lab.router.output("ip link set to-server up");
                self.lab.router.output("ip address add 2001:2:0:1::254/64 dev to-server nodad");
            }
            pause(1000);
        }
    }

    fn round(&self, round: u64) -> Tally {
        let tests = TESTS / ROUNDS;
        let seconds = tests / PER_SECOND;
        std::thread::scope(|scope| {
            scope.spawn(|| self.make_trouble(seconds));
            self.lab.inside("client", || {
                let mut gateways = Gateways::new(&[]);
                gateways.begin_evenly(tests, seconds * SECOND, |number| plans(round * tests + number));
                gateways.finish();
                gateways.tally
            })
        })
    }

    /// The older dialects' requests are kept for five minutes, and hold memory for as long.
    fn wait_until_it_remembers_nothing(&self) {
        let deadline = now() + 330.0;
        while self.status()["held"]["remembered_setups"] != 0 {
            assert!(now() < deadline, "requests are remembered for too long");
            pause(5000);
        }
    }

    /// Its memory and descriptors, once it holds no connection, map entry or frame.
    fn at_rest(&self) -> (u64, usize) {
        wait_until("the server to hold nothing", || {
            let held = &self.status()["held"];
            ["pending", "flows", "map_entries", "frames_in_flight", "journal_bytes"]
                .iter()
                .all(|what| held[what] == 0)
        });
        // It forgets most requests after 11 s, and then hands freed memory back within 5 s.
        pause(16_000);
        (self.server.resident_kib(), self.server.entries("fd").len())
    }
}

pub fn run() {
    let soak = Soak::start();
    pause(500);
    let fresh = (soak.server.resident_kib(), soak.server.entries("fd").len());
    soak.round(0);
    let before = soak.at_rest();
    let rounds: Vec<Tally> = (1..=ROUNDS).map(|round| soak.round(round)).collect();
    soak.wait_until_it_remembers_nothing();
    let after = soak.at_rest();

    let sum = |count: fn(&Tally) -> u64| rounds.iter().map(count).sum::<u64>();
    let connections = sum(|tally| tally.begun);
    let killed = sum(|tally| tally.killed);
    let failed = connections - sum(|tally| tally.completed) - killed;
    let status = soak.status();
    let finished: u64 =
        status["finished"].as_array().unwrap().iter().filter_map(|each| each["count"].as_u64()).sum();
    let recorded = soak.results.lines.load(Relaxed);
    println!(
        "{TESTS} tests of {connections} connections: {killed} killed, {failed} failed among {ROUNDS} link flaps."
    );
    println!("No connection, frame, map entry or remembered request is left.");
    println!(
        "With the warm-up, {finished} connections ended and {recorded} have a result. The log has {} lines and lost {}.",
        soak.log.lines.load(Relaxed),
        status["lost_log_lines"]
    );
    for (when, (kib, descriptors)) in
        [("At start", fresh), ("After the warm-up", before), ("At the end", after)]
    {
        println!("{when}: {kib} KiB, {descriptors} descriptors");
    }
    assert_eq!((after.1, recorded), (fresh.1, finished));
    assert!(after.0 <= before.0 + MEMORY_SLACK_KIB && failed as f64 <= MOST_FAILED * connections as f64);
}
