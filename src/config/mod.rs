//! The server's configuration, and key files.

mod key_lines;
pub mod keys;
mod loading;
pub mod privacy;
mod section;
mod server;
mod tables;
pub mod text;

pub use self::server::{DEFAULT_PORT, LogFormat, ServerConfig};
