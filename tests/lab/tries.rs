//! Measurements on a shared host, which may take a processor away for tens of milliseconds, again and again.

use std::fmt::Debug;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use udpstx::internals::sys::cpu;

use crate::support::{now, pause};

/// The first tries get no room for the host's stalls.
const STRICT_TRIES: usize = 3;
const TRIES: usize = 8;
/// Seconds. A sleeper that is woken later than this has met a stall, not the scheduler.
const STALL: f64 = 0.006;

/// The shares of a try's time for which each processor was away, added up.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stalled(f64);

impl Stalled {
    pub fn noticeably(self) -> bool {
        self.0 > 0.01
    }

    /// Whether `value` is within 1% of `expected`, or short by no more than the stalls explain.
    pub fn reads(self, value: f64, expected: u32) -> bool {
        (0.99 - self.0.min(0.5)..=1.01).contains(&(value / f64::from(expected)))
    }
}

/// Tells the watchers to stop, also when the try panics.
struct RaiseOnDrop<'a>(&'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn watched<T>(attempt: impl FnOnce() -> T) -> (T, Stalled) {
    let done = AtomicBool::new(false);
    let watch = |processor| {
        cpu::pin_thread(&[processor]).unwrap();
        let began = now();
        let mut stalled = 0.0;
        while !done.load(Relaxed) {
            let before = now();
            pause(2);
            stalled += Some(now() - before).filter(|&slept| slept > STALL).unwrap_or(0.0);
        }
        stalled / (now() - began)
    };
    std::thread::scope(|scope| {
        let raise = RaiseOnDrop(&done);
        let watchers: Vec<_> = cpu::allowed()
            .unwrap()
            .into_iter()
            .map(|processor| scope.spawn(move || watch(processor)))
            .collect();
        let result = attempt();
        drop(raise);
        (result, Stalled(watchers.into_iter().map(|watcher| watcher.join().unwrap()).sum()))
    })
}

#[track_caller]
pub fn eventually<T: Debug>(mut attempt: impl FnMut() -> T, is_right: impl Fn(&T, Stalled) -> bool) -> T {
    let mut wrong = Vec::new();
    while wrong.len() < TRIES {
        let (result, stalled) =
            if wrong.len() < STRICT_TRIES { (attempt(), Stalled::default()) } else { watched(&mut attempt) };
        if is_right(&result, stalled) {
            return result;
        }
        wrong.push((result, stalled));
    }
    panic!("every try was wrong: {wrong:?}");
}

#[track_caller]
pub fn assert_reads(label: &str, mbps: u32, mut measure: impl FnMut() -> f64) {
    let noted = || Some(measure()).inspect(|value| println!("{label}: {value} of {mbps} Mbps")).unwrap();
    eventually(noted, |&value, stalled| stalled.reads(value, mbps));
}
