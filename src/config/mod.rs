//! The server's configuration, and key files.

pub mod keys;
mod loading;
mod section;
mod server;
mod tables;
pub mod text;

pub use self::server::{DEFAULT_PORT, LogFormat, ServerConfig};
