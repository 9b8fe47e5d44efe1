//! The server under floods and crowds. Arguments pick sections: flood, hold; soak runs only when named.

#[path = "../../tests/support/flood.rs"]
mod flood;
mod flooding;
mod gateways;
mod hold;
mod soak;
#[path = "../../tests/support/mod.rs"]
mod support;

/// The share of the processors' time that the hypervisor takes while `work` runs, in percent.
fn with_steal<T>(work: impl FnOnce() -> T) -> (T, f64) {
    const STEAL: usize = 7;
    let ticks = || -> Vec<f64> {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        stat.split_whitespace().skip(1).take(STEAL + 1).map(|field| field.parse().unwrap()).collect()
    };
    let before = ticks();
    let result = work();
    let spent: Vec<f64> = ticks().iter().zip(before).map(|(after, before)| after - before).collect();
    (result, 100.0 * spent[STEAL] / spent.iter().sum::<f64>())
}

fn main() {
    let named: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let is_named = |section: &str| named.iter().any(|name| name == section);
    udpstx::internals::sys::process::raise_file_limit().unwrap();
    if named.is_empty() || is_named("flood") {
        flooding::run();
    }
    if named.is_empty() || is_named("hold") {
        hold::run();
    }
    if is_named("soak") {
        soak::run();
    }
}
