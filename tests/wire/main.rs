//! Codecs, authentication, framing and file formats: everything that needs neither time nor a network.

mod config;
mod decoders;
mod frames;
mod properties;
mod rate_tables;
mod recordings;
mod security;

use proptest::test_runner::{Config, RngSeed};

fn vector(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/vectors/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(9097), failure_persistence: None, ..Config::with_cases(1024) }
}
