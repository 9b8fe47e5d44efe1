//! Compares algorithms B and C with the fast search in the simulator. Arguments: the highest capacity in
//! Mbps (100000), and `all` to print every path.
//!
//! With `sweep`, it holds results and verdicts against the truth instead. Arguments: the first seed, how many,
//! and `rough` for three times the jitter and the batches.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::Mutex;

use strum::VariantArray;
use udpstx::internals::session::params::{Algorithm, Direction};
use udpstx::internals::sim::comparison::{Kind, Scenario, Score};
use udpstx::internals::sim::sweep::{self, Table};
use udpstx::internals::units::{MILLI, Rate, seconds};

const CAPACITIES: [u64; 12] = [2, 5, 10, 20, 35, 50, 75, 100, 300, 1000, 10_000, 100_000];
const RTTS_MS: [u64; 5] = [1, 10, 30, 80, 200];
const QUEUES_MS: [u64; 5] = [5, 20, 50, 150, 500];
const SEED: u64 = 9097;
/// Lower seeds are for choosing the verdict's thresholds.
const FIRST_SWEPT: u64 = 3_000_000;

/// B, C, then fast.
type Row = (Scenario, [Score; 3]);

fn scenarios(highest: u64) -> Vec<Scenario> {
    let mut all = Vec::new();
    for (mbps, &kind) in CAPACITIES
        .into_iter()
        .filter(|&mbps| mbps <= highest)
        .flat_map(|mbps| Kind::VARIANTS.iter().map(move |kind| (mbps, kind)))
    {
        for (rtt, queue) in RTTS_MS.into_iter().flat_map(|rtt| QUEUES_MS.map(|queue| (rtt, queue))) {
            // Each packet is simulated, so the fastest paths get only the corners of the grid.
            let corner = matches!((rtt, queue), (1 | 30 | 200, 5 | 500));
            if mbps > 1000
                && !(corner && (mbps < 100_000 || kind == Kind::TailDrop || (rtt, queue) == (30, 5)))
            {
                continue;
            }
            // A standard client cannot be told to send more than 20 Gbps.
            let directions = [Direction::Downstream, Direction::Upstream]
                .into_iter()
                .take(if mbps > 10_000 { 1 } else { 2 });
            let capacity = Rate::mbps(mbps);
            let rtt = rtt * MILLI;
            let queue = queue * MILLI;
            all.extend(directions.map(|direction| Scenario {
                kind,
                direction,
                capacity,
                rtt,
                queue,
                duration_s: 10,
            }));
        }
    }
    all
}

/// On all processors, in the order of `inputs`.
fn in_parallel<I: Send, O: Send>(inputs: Vec<I>, run: impl Fn(usize, I) -> O + Sync) -> Vec<O> {
    let waiting = Mutex::new(inputs.into_iter().enumerate());
    let outputs = Mutex::new(BTreeMap::new());
    let work = || {
        while let Some((index, input)) = { waiting.lock().unwrap().next() } {
            let output = run(index, input);
            outputs.lock().unwrap().insert(index, output);
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from)).for_each(|_| _ = scope.spawn(work))
    });
    outputs.into_inner().unwrap().into_values().collect()
}

fn score_all(scenarios: Vec<Scenario>) -> Vec<Row> {
    in_parallel(scenarios, |index, scenario| {
        let algorithms = [Algorithm::B, Algorithm::C, Algorithm::Fast];
        (scenario, algorithms.map(|algorithm| scenario.run(algorithm, SEED + index as u64).unwrap()))
    })
}

fn sweep(arguments: &[String]) -> ExitCode {
    let mut numbers = arguments.iter().filter_map(|text| text.parse().ok());
    let first = numbers.next().unwrap_or(FIRST_SWEPT);
    let seeds = first..first + numbers.next().unwrap_or(10_000);
    let score = if arguments.iter().any(|text| text == "rough") { sweep::score_rough } else { sweep::score };
    let table = Table(in_parallel(seeds.collect(), |_, seed| score(seed)));
    table.faulty().for_each(|score| println!("{score:.3?}"));
    println!("\n{table}");
    ExitCode::from(u8::from(table.faulty().count() > 0 || table.undetermined_share() > 0.05))
}

fn time(reached_in: Option<u64>) -> String {
    reached_in.map_or("never".to_owned(), |span| format!("{:.1}", seconds(span)))
}

fn describe((scenario, scores): &Row) -> String {
    let Scenario { kind, direction, capacity, rtt, queue, .. } = scenario;
    let scores = scores.map(|score| {
        format!("{:.2} in {} s, {:.2}% lost", score.max.as_mbps(), time(score.reached_in), 100.0 * score.loss)
    });
    format!(
        "{kind} {direction} {capacity}, RTT {} ms, queue {} ms: {}",
        rtt / MILLI,
        queue / MILLI,
        scores.join(" | ")
    )
}

fn summary_line(name: &str, rows: &[&Row]) {
    let each = |cell: &dyn Fn(usize) -> String| [0, 1, 2].map(cell).join(" / ");
    let short_paths = || rows.iter().filter(|(scenario, _)| scenario.rtt <= 30 * MILLI);
    let slowest = each(&|at| {
        time(
            short_paths()
                .map(|(_, scores)| scores[at].reached_in)
                .collect::<Option<Vec<_>>>()
                .and_then(|all| all.into_iter().max()),
        )
    });
    let share = |(scenario, scores): &Row, at: usize| {
        scores[at].max.as_mbps()
            / scenario.capacity.as_mbps()
            / if scenario.kind == Kind::Doubles { 2.0 } else { 1.0 }
    };
    let lowest =
        each(&|at| format!("{:.1}", 100.0 * rows.iter().map(|row| share(row, at)).fold(f64::MAX, f64::min)));
    let loss = each(&|at| {
        format!(
            "{:.2}",
            100.0 * rows.iter().map(|(_, scores)| scores[at].loss).sum::<f64>() / rows.len() as f64
        )
    });
    println!("| {name} | {} | {slowest} | {lowest} | {loss} |", rows.len());
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if arguments.iter().any(|text| text == "sweep") {
        return sweep(&arguments);
    }
    let rows = score_all(scenarios(arguments.iter().find_map(|text| text.parse().ok()).unwrap_or(u64::MAX)));
    if arguments.iter().any(|text| text == "all") {
        rows.iter().for_each(|row| println!("{}", describe(row)));
    }
    println!("Each cell is B / C / fast.\n");
    println!(
        "| Paths | Count | Slowest to 1%, RTT up to 30 ms (s) | Lowest maximum (% of capacity) | Mean loss (%) |\n| --- | --- | --- | --- | --- |"
    );
    let select = |keep: &dyn Fn(&Scenario) -> bool| {
        rows.iter().filter(|(scenario, _)| keep(scenario)).collect::<Vec<_>>()
    };
    let by_capacity = CAPACITIES.map(|mbps| {
        (
            format!("tail-drop, {mbps} Mbps"),
            select(&|each| each.kind == Kind::TailDrop && each.capacity == Rate::mbps(mbps)),
        )
    });
    let by_kind = Kind::VARIANTS[1..].iter().map(|&kind| {
        (format!("{kind}, to 1 Gbps"), select(&|each| each.kind == kind && each.capacity <= Rate::mbps(1000)))
    });
    let fastest = (
        "all others above 1 Gbps".to_owned(),
        select(&|each| each.kind != Kind::TailDrop && each.capacity > Rate::mbps(1000)),
    );
    by_capacity
        .into_iter()
        .chain(by_kind)
        .chain([fastest])
        .filter(|(_, rows)| !rows.is_empty())
        .for_each(|(name, rows)| summary_line(&name, &rows));

    let count = |worse: &dyn Fn(&Score, &Score) -> bool| {
        rows.iter().filter(|(_, [b, _, fast])| worse(fast, b)).count()
    };
    println!(
        "\nOf {} paths, fast is slower than B on {}.",
        rows.len(),
        count(&|fast, b| fast.reached_in.unwrap_or(u64::MAX) > b.reached_in.unwrap_or(u64::MAX))
    );
    println!(
        "It loses over 0.1% of the packets more than B on {}.",
        count(&|fast, b| fast.loss > b.loss + 0.001)
    );
    let broken = rows
        .iter()
        .map(|row| (row.0.broken_promises(&row.1[2], &row.1[0]), row))
        .filter(|(broken, _)| !broken.is_empty());
    let broken = broken.map(|(broken, row)| println!("{}: {}", broken.join(", "), describe(row))).count();
    println!("It breaks a promise on {broken}.");
    ExitCode::from(u8::from(broken > 0))
}
