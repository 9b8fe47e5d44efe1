//! The figures of `docs/performance.md`. Arguments pick sections: rings, cable, rates, cpu, scale.

mod bare;
mod cable;
mod scale;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::hint::black_box;

use udpstx::internals::datapath::Settings;
use udpstx::internals::datapath::interface::socket_options;
use udpstx::internals::datapath::memory::MemoryRings;
use udpstx::internals::doctor::ring_cost;
use udpstx::internals::sys::cpu::checksum_sum;
use udpstx::internals::sys::rings::Rings;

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
            (*stolen, *total) = (*stolen + after.0 - before.0, *total + after.1 - before.1);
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
    let (mut rings, mut elapsed, mut frames) =
        (MemoryRings::new(socket_options(&Settings::default(), 1500, true)), 0.0, 0);
    for round in 0..500 {
        while let Some(frame) = rings.arrive(1280, false) {
            frame[..if round == 0 { 1280 } else { 128 }].fill(round as u8);
            frames += 1;
        }
        let began = support::now();
        while rings.receive(|frame, _| _ = black_box(checksum_sum(frame))) > 0 {}
        elapsed += support::now() - began;
    }
    1e9 * elapsed / f64::from(frames)
}

fn rings() {
    let costs = [("Send", ring_cost::send as fn(_) -> _), ("Receive", ring_cost::receive)]
        .into_iter()
        .flat_map(|(name, cost)| {
            [(1, "1 flow"), (1000, "1,000 flows")]
                .map(|(flows, count)| contender(format!("{name}, {count}"), move || cost(flows).unwrap()))
        });
    let floor = contender("The checksum alone", checksum_alone);
    compare("Nanoseconds a packet, rings in memory", 1, 21, &costs.chain([floor]).collect::<Vec<_>>());
}

fn main() {
    let asked: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let sections: [(&str, fn()); 5] = [
        ("rings", rings),
        ("cable", cable::top_rates),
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
