//! The figures of `docs/performance.md`. Arguments pick sections: rings, workers, cable, offloads, rates, cpu, scale.

mod bare;
mod cable;
mod scale;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::hint::black_box;

use udpstx::internals::datapath::worker::Checksums;
use udpstx::internals::doctor::ring_cost::{self, Arrivals};
use udpstx::internals::sys::cpu;
use udpstx::internals::sys::summing::checksum_sum;

/// A name, and a way to take one sample.
type Contender<'a> = (String, Box<dyn Fn() -> f64 + 'a>);

fn contender<'a>(name: impl Into<String>, sample: impl Fn() -> f64 + 'a) -> Contender<'a> {
    (name.into(), Box::new(sample))
}

/// The time that the hypervisor has taken from us, and all time, in ticks.
fn stolen_and_total() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = stat
        .lines()
        .next()
        .unwrap()
        .split_whitespace()
        .skip(1)
        .take(8)
        .map(|field| field.parse().unwrap())
        .collect();
    (ticks[7], ticks.iter().sum())
}

/// Runs the contenders in turn, `rounds` times over, and prints each one's median, range and steal time.
fn compare(title: &str, decimals: usize, rounds: usize, contenders: &[Contender<'_>]) {
    let mut results = vec![(Vec::new(), 0.0, 0.0); contenders.len()];
    for _ in 0..rounds {
        for ((_, sample), (samples, stolen, total)) in contenders.iter().zip(&mut results) {
            let before = stolen_and_total();
            samples.push(sample());
            let after = stolen_and_total();
            *stolen = *stolen + after.0 - before.0;
            *total = *total + after.1 - before.1;
        }
    }
    println!("\n| {title} | Median of {rounds} | Range | Steal |\n| --- | --- | --- | --- |");
    for ((name, _), (mut samples, stolen, total)) in contenders.iter().zip(results) {
        samples.sort_by(f64::total_cmp);
        let [least, median, most] =
            [0, rounds / 2, rounds - 1].map(|rank| format!("{:.decimals$}", samples[rank]));
        println!("| {name} | {median} | {least} to {most} | {:.1}% |", 100.0 * stolen / total.max(1.0));
    }
}

/// What any receiver must pay: reading each frame of the same pool once, for its checksum.
fn checksum_alone() -> f64 {
    let mut rings = ring_cost::usual_rings().unwrap();
    let mut elapsed = 0.0;
    let mut frames = 0;
    for round in 0..500 {
        while let Some(frame) = rings.kernel.arrive(1280, false) {
            // An untouched page would be the kernel's one page of zeroes, always in the cache.
            frame[..if round == 0 { 1280 } else { 128 }].fill(0);
            frames += 1;
        }
        let began = support::now();
        while rings
            .receive(usize::MAX, |batch| batch.for_each(|frame| _ = black_box(checksum_sum(frame.bytes))))
            > 0
        {}
        elapsed += support::now() - began;
    }
    1e9 * elapsed / f64::from(frames)
}

fn rings() {
    let usual = Arrivals::default();
    let sampled = Arrivals { checksums: Checksums::Sampled, ..usual };
    let receive =
        |name, arrivals| contender(format!("Receive, {name}"), move || ring_cost::receive(arrivals).unwrap());
    let costs = [
        contender("Send, 1 flow", || ring_cost::send(1).unwrap()),
        contender("Send, 1,000 flows", || ring_cost::send(1000).unwrap()),
        receive("1 flow", usual),
        receive("1,000 flows", Arrivals { flows: 1000, ..usual }),
        receive("1 flow, payload not zeroes", Arrivals { filler: 0x5A, ..usual }),
        receive("1 flow, sampled checksums", sampled),
        receive("1 flow in bursts", Arrivals { burst: 128, ..usual }),
        receive("1 flow in bursts, sampled checksums", Arrivals { burst: 128, ..sampled }),
        contender("The checksum alone", checksum_alone),
    ];
    compare("Nanoseconds a packet, rings in memory", 1, 51, &costs);
}

/// Millions of packets a second that this many workers handle at once, each on a processor of its own.
fn together(workers: usize, nanos_each: fn() -> f64) -> f64 {
    let work = |processor| {
        cpu::pin_thread(&[processor]).unwrap();
        1e3 / nanos_each()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..workers).map(|processor| scope.spawn(move || work(processor))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

fn workers() {
    let send: fn() -> f64 = || ring_cost::send(8).unwrap();
    let receive = || ring_cost::receive(Arrivals { flows: 8, ..Arrivals::default() }).unwrap();
    let kinds = [("Send", send), ("Receive", receive)];
    let contenders = kinds.into_iter().flat_map(|(kind, cost)| {
        [1, 2].map(|workers| {
            contender(format!("{kind}, {workers} of 2 workers"), move || together(workers, cost))
        })
    });
    compare("Million packets a second, rings in memory", 0, 21, &contenders.collect::<Vec<_>>());
}

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let sections: [(&str, fn()); 7] = [
        ("rings", rings),
        ("workers", workers),
        ("cable", cable::top_rates),
        ("offloads", cable::with_offloads),
        ("rates", cable::fixed_rates),
        ("cpu", cable::cpu),
        ("scale", scale::run),
    ];
    for (name, section) in sections {
        if asked.is_empty() || asked.iter().any(|each| each == name) {
            section();
        }
    }
}
