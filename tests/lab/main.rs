//! The real program between network namespaces, with XDP really attached. These need root.

mod interop;
mod links;
mod mbm;
mod next_hops;
mod resilience;
mod service;
mod steering;
#[path = "../support/mod.rs"]
mod support;

/// A shared host may take a processor away for a while, so a measurement gets a few tries to come out right.
const TRIES: usize = 4;

#[track_caller]
fn eventually<T: std::fmt::Debug>(mut attempt: impl FnMut() -> T, is_right: impl Fn(&T) -> bool) -> T {
    let mut wrong = Vec::new();
    while wrong.len() < TRIES {
        match attempt() {
            result if is_right(&result) => return result,
            result => wrong.push(result),
        }
    }
    panic!("every try was wrong: {wrong:?}");
}

fn within_1_percent(value: f64, expected: u32) -> bool {
    (value / f64::from(expected) - 1.0).abs() <= 0.01
}

#[track_caller]
fn assert_reads(label: &str, mbps: u32, mut measure: impl FnMut() -> f64) {
    let noted = || Some(measure()).inspect(|value| println!("{label}: {value} of {mbps} Mbps")).unwrap();
    eventually(noted, |&value| within_1_percent(value, mbps));
}
