//! One line of a result log, in any released format.

use std::net::SocketAddr;

use jiff::Timestamp;
use serde::de::Error;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};

use crate::session::params::Direction;

const NEWEST_FORMAT: u32 = 1;

fn timestamp<'de, D: Deserializer<'de>>(source: D) -> Result<Timestamp, D::Error> {
    <&str>::deserialize(source)?.parse().map_err(D::Error::custom)
}

fn direction<'de, D: Deserializer<'de>>(source: D) -> Result<Direction, D::Error> {
    match <&str>::deserialize(source)? {
        "downstream" => Ok(Direction::Downstream),
        "upstream" => Ok(Direction::Upstream),
        other => Err(D::Error::unknown_variant(other, &["downstream", "upstream"])),
    }
}

/// Keys that came after the first release are optional, like those that may be null.
#[derive(Debug, Deserialize)]
pub struct Connection {
    format_version: u32,
    #[serde(deserialize_with = "timestamp")]
    pub began: Timestamp,
    #[serde(deserialize_with = "timestamp")]
    pub ended: Timestamp,
    /// A truncated address or a pseudonym has the form of an address too.
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub protocol: String,
    pub key_id: Option<u8>,
    pub key_name: Option<String>,
    pub test_id: u16,
    pub flow: u8,
    pub flows: u8,
    #[serde(deserialize_with = "direction")]
    pub direction: Direction,
    pub search: String,
    pub duration_s: u16,
    pub sub_interval_ms: u32,
    pub valid: bool,
    pub limited_by: Option<String>,
    pub cause: Option<String>,
    pub max_mbps: Option<f64>,
    pub loss_ratio: Option<f64>,
    pub min_rtt_ms: Option<f64>,
    pub loaded_delay_ms: Option<f64>,
    pub sub_interval_mbps: Vec<f64>,
}

#[derive(Debug, strum::Display)]
pub enum Flaw {
    #[strum(to_string = "torn, or no JSON")]
    Torn,
    #[strum(to_string = "not as a server writes it: {0}")]
    Foreign(String),
    #[strum(to_string = "in a newer format, which needs a newer udpstx")]
    Newer,
}

impl Connection {
    pub fn parse(line: &str) -> Result<Self, Flaw> {
        #[derive(Deserialize)]
        struct AnyFormat {
            format_version: u32,
        }

        let error = match serde_json::from_str::<Self>(line) {
            Ok(connection) if connection.format_version <= NEWEST_FORMAT => return Ok(connection),
            Ok(_) => return Err(Flaw::Newer),
            Err(error) => error,
        };
        if serde_json::from_str(line).is_ok_and(|any: AnyFormat| any.format_version > NEWEST_FORMAT) {
            Err(Flaw::Newer)
        } else if serde_json::from_str::<IgnoredAny>(line).is_ok() {
            // Its "line 1" is not the file's.
            Err(Flaw::Foreign(error.to_string().replace(" at line 1 column ", " at column ")))
        } else {
            Err(Flaw::Torn)
        }
    }
}
