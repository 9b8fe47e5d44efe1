//! The counted benchmark of `docs/performance.md`: both ends on igb in one guest, whose clock advances 1 ns
//! for each instruction. Arguments pick sections (large, apart, flows, overload, small) and contenders.

mod bare;
mod contenders;
#[path = "../../tests/guest/lab/mod.rs"]
mod lab;
mod meter;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::panic::catch_unwind;
use std::sync::Mutex;

use udpstx::internals::sys::cpu;

use contenders::{Bench, Contender, Load};
use lab::machine::{Kernel, is_inside};
use lab::network::{Cable, cabled};

const SECTIONS: [&str; 5] = ["large", "apart", "flows", "overload", "small"];
const LOSS_LIMIT: f64 = 0.001;
const LARGE: u32 = 1250;
/// The smallest size that a test at any rate can be held to.
const SMALL: u32 = 160;
/// The search ends when it is this close.
const PRECISION: f64 = 1.03;

/// The most packets a second that arrive with little loss.
fn top(bench: &Bench<'_>, packet: u32) -> Option<f64> {
    let mut best = None;
    let mut is_carried = |rate: f64| {
        let run = bench.offer(Load { packets_per_second: rate, packet, flows: 1 });
        eprintln!("{} at {rate:.0} packets a second: {run:?}", bench.contender);
        if run.loss < LOSS_LIMIT {
            best = Some(run.delivered.max(best.unwrap_or(0.0)));
        }
        run.loss < LOSS_LIMIT && run.delivered * PRECISION >= rate
    };
    let guess = bench.contender.first_guess();
    let mut rate = guess;
    let mut carried: Option<f64> = None;
    let mut too_much: Option<f64> = None;
    for _ in 0..4 {
        *(if is_carried(rate) { &mut carried } else { &mut too_much }) = Some(rate);
        rate = match (carried, too_much) {
            (Some(low), Some(high)) if high < low * PRECISION => break,
            (Some(low), Some(high)) => (low * high).sqrt(),
            (Some(low), None) => low * 1.12,
            (None, _) => rate / 1.12,
        };
    }
    // A sender that skips ticks sends more when it is asked for too much, OB-UDPST several times more.
    let overdrives: &[f64] =
        if bench.contender == Contender::Stock { &[1.5, 2.0, 4.0, 6.0, 12.0] } else { &[1.2, 1.5] };
    overdrives.iter().for_each(|times| _ = is_carried(times * guess));
    best
}

/// A result, as a row of the table that `main` puts together.
fn row(section: &str, bench: &Bench<'_>, cells: &[String]) {
    println!("@{section}| {}, {} | {} |", bench.contender, bench.direction, cells.join(" | "));
}

fn mbps(packets_per_second: f64, packet: u32) -> String {
    format!("{:.0}", packets_per_second * f64::from(packet) * 8.0 / 1e6)
}

fn measure(bench: &Bench<'_>, sections: &[&str]) {
    let top_of = |section: &str, packet| {
        let rate = top(bench, packet);
        let cells = rate.map(|rate| [mbps(rate, packet), format!("{:.0}", 1e9 / rate)]);
        row(section, bench, &cells.unwrap_or_else(|| ["always loses".to_owned(), String::new()]));
        rate
    };
    if sections.contains(&"small") && bench.contender != Contender::Stock {
        top_of("small", SMALL);
    }
    let Some(top) = (sections != ["small"]).then(|| top_of("large", LARGE)).flatten() else { return };
    let share = |share: f64, flows| Load { packets_per_second: top * share, packet: LARGE, flows };
    if sections.contains(&"overload") && bench.contender.is_ours() {
        let arrives = |times| format!("{:.0}%", 100.0 * bench.offer(share(times, 1)).delivered / top);
        row("overload", bench, &[2.0, 10.0].map(arrives));
    }
    if !sections.contains(&"apart") && !sections.contains(&"flows") {
        return;
    }
    bench.poll_in_threads();
    let (sender, receiver) = bench.offer_apart(share(0.5, 1));
    row("apart", bench, &[format!("{sender:.0}"), format!("{receiver:.0}")]);
    if sections.contains(&"flows") && bench.contender.is_ours() {
        let one = sender + receiver;
        let (sender, receiver) = bench.offer_apart(share(0.5, 1000));
        let many = sender + receiver;
        row("flows", bench, &[format!("{one:.0}"), format!("{many:.0}"), format!("{:.2}", many / one)]);
    }
}

/// Those of `all` that the arguments name, or all of them.
fn chosen<T: Copy>(arguments: &[String], all: &[T], name: impl Fn(T) -> &'static str) -> Vec<T> {
    let named: Vec<T> =
        all.iter().copied().filter(|&each| arguments.iter().any(|word| word == name(each))).collect();
    if named.is_empty() { all.to_vec() } else { named }
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let sections = chosen(&arguments, &SECTIONS, |name| name);
    let directions = chosen(&arguments, &["down", "up"], |name| name);
    let contenders = chosen(&arguments, &Contender::ALL, Contender::key);
    // A guest for each contender and direction. None can disturb another's count.
    let run_guest = |contender: Contender, direction: &'static str| {
        let arguments = format!("{} {direction} {}", contender.key(), sections.join(" "));
        let console = cabled(Kernel::Newest).run(&arguments, || {
            Bench::start(&Cable::new(), contender, direction)
                .iter()
                .for_each(|bench| measure(bench, &sections));
        });
        eprint!("{console}");
        console
    };
    let waiting =
        contenders.iter().flat_map(|&contender| directions.iter().map(move |&way| (contender, way)));
    let waiting = Mutex::new(waiting.rev());
    let next_guest = || waiting.lock().unwrap().next();
    // One at a time on each processor, as each takes a gigabyte. The slowest go first.
    let run_in_turn = || {
        let run = |(contender, direction)| catch_unwind(|| run_guest(contender, direction));
        Vec::from_iter(std::iter::from_fn(next_guest).map(run))
    };
    let consoles: Vec<_> = std::thread::scope(|scope| {
        let runners = Vec::from_iter(cpu::allowed().unwrap().iter().map(|_| scope.spawn(run_in_turn)));
        runners.into_iter().flat_map(|runner| runner.join().unwrap()).collect()
    });
    if !is_inside() {
        print_tables(&consoles.iter().flatten().map(String::as_str).collect::<String>());
    }
    assert!(consoles.iter().all(Result::is_ok), "a guest failed, so rows are missing");
}

fn print_tables(consoles: &str) {
    for (section, heading) in [
        ("large", "1250 bytes | Mbps | Instructions a packet"),
        ("small", "160 bytes | Mbps | Instructions a packet"),
        ("apart", "Instructions a packet, at half of the top rate | Sender | Receiver"),
        ("flows", "Instructions a packet, at half of the top rate | 1 flow | 1,000 flows | Ratio"),
        ("overload", "Of the top rate arrives, when offered | Twice as much | Ten times as much"),
    ] {
        let mut rows: Vec<&str> =
            consoles.lines().filter_map(|line| line.strip_prefix(&format!("@{section}"))).collect();
        rows.sort_unstable();
        if !rows.is_empty() {
            println!(
                "\n| {heading} |\n|{}\n{}",
                " --- |".repeat(heading.split('|').count()),
                rows.join("\n")
            );
        }
    }
}
