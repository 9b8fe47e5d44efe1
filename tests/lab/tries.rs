//! Measurements on a shared host, which may take a processor away for tens of milliseconds. A wrong result
//! fails its test, unless the kernel's count of stolen time shows that this happened during the run.

use std::fmt::Debug;
use std::sync::Mutex;

use crate::support::now;

const TRIES: usize = 6;
/// The count moves by 10 ms, so half of this could be its rounding.
const DISTURBING_MS: u64 = 20;
/// While this share of a run's time is stolen, the router stands still too, and its link is not the one shaped.
const STORM: f64 = 0.1;
/// The seconds of such runs that all tests together may still sit out.
static PATIENCE: Mutex<f64> = Mutex::new(1800.0);

/// Of all processors together.
fn stolen_ms() -> u64 {
    let table = std::fs::read_to_string("/proc/stat").unwrap();
    let [_label, _user, _nice, _system, _idle, _iowait, _irq, _softirq, hundredths] =
        table.split_whitespace().take(9).collect::<Vec<_>>()[..]
    else {
        panic!("/proc/stat has no steal time")
    };
    10 * hundredths.parse::<u64>().unwrap()
}

fn may_sit_out(seconds: f64) -> bool {
    let mut left = PATIENCE.lock().unwrap();
    *left -= seconds;
    *left > 0.0
}

#[track_caller]
pub fn assert_run<T: Debug>(mut attempt: impl FnMut() -> T, is_right: impl Fn(&T) -> bool) -> T {
    let mut tries = 0;
    while tries < TRIES {
        let (began, stolen_before) = (now(), stolen_ms());
        let result = attempt();
        let (took, stolen) = (now() - began, stolen_ms() - stolen_before);
        if is_right(&result) {
            return result;
        }
        assert!(stolen >= DISTURBING_MS, "wrong in an undisturbed run: {result:?}");
        println!("{result:?} with {stolen} ms stolen in {took:.1} s");
        let in_storm = stolen as f64 / 1000.0 >= STORM * took;
        if !in_storm || !may_sit_out(took) {
            tries += 1;
        }
    }
    panic!("every run was disturbed, and wrong");
}

/// Within 1%.
pub fn reads(value: f64, mbps: u32) -> bool {
    (0.99..=1.01).contains(&(value / f64::from(mbps)))
}

#[track_caller]
pub fn assert_reads(label: &str, mbps: u32, measure: impl FnMut() -> f64) {
    println!("{label}: expecting {mbps} Mbps");
    assert_run(measure, |&value| reads(value, mbps));
}
