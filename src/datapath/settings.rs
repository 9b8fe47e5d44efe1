//! How the data path is to be set up.

use super::worker::Checksums;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, strum::EnumString, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub enum Mode {
    /// XDP where it can be had, else sockets.
    #[default]
    Auto,
    Xdp,
    Socket,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub mode: Mode,
    /// XDP is attached to these and no others.
    pub interfaces: Vec<String>,
    /// For each interface, or for sockets. `None` is one for each queue, or for each processor.
    pub workers: Option<usize>,
    /// Where to pin the workers. Empty is near the NIC, and unpinned without one.
    pub cpus: Vec<usize>,
    pub ring_size: u32,
    pub zero_copy: bool,
    pub native: bool,
    pub hardware_timestamps: bool,
    pub busy_poll: bool,
    /// Have the kernel poll a busy port by a timer, with its interrupts off.
    pub defer_interrupts: bool,
    pub huge_pages: bool,
    pub checksums: Checksums,
    pub hop_limit: u8,
}

impl Settings {
    /// On sockets, a client needs no more workers than it has flows.
    pub fn for_client(interfaces: Vec<String>, flows: usize) -> Self {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            workers: interfaces.is_empty().then_some(flows.min(processors)),
            interfaces,
            ..Self::default()
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::Auto,
            interfaces: Vec::new(),
            workers: None,
            cpus: Vec::new(),
            ring_size: 4096,
            zero_copy: true,
            native: true,
            hardware_timestamps: true,
            busy_poll: false,
            defer_interrupts: false,
            huge_pages: false,
            checksums: Checksums::All,
            hop_limit: 64,
        }
    }
}
