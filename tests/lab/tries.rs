//! Measurements on a shared host, which may take a processor away for tens of milliseconds. A wrong result
//! fails its test, unless the kernel's count of stolen time shows that this happened during the run.

use std::fmt::Debug;

const TRIES: usize = 6;
/// In hundredths of a second. One could be the rounding of a count that is kept finer.
const DISTURBING: u64 = 2;

fn stolen_time() -> u64 {
    let table = std::fs::read_to_string("/proc/stat").unwrap();
    let [_label, _user, _nice, _system, _idle, _iowait, _irq, _softirq, steal] =
        table.split_whitespace().take(9).collect::<Vec<_>>()[..]
    else {
        panic!("/proc/stat has no steal time")
    };
    steal.parse().unwrap()
}

#[track_caller]
pub fn assert_run<T: Debug>(mut attempt: impl FnMut() -> T, is_right: impl Fn(&T) -> bool) -> T {
    let mut disturbed = Vec::new();
    while disturbed.len() < TRIES {
        let before = stolen_time();
        let result = attempt();
        let stolen = stolen_time() - before;
        if is_right(&result) {
            return result;
        }
        assert!(stolen >= DISTURBING, "wrong in an undisturbed run: {result:?}");
        disturbed.push(format!("{result:?} with {stolen}0 ms stolen"));
    }
    panic!("every run was disturbed, and wrong: {disturbed:#?}");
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
