//! This process: its privileges, limits and signals.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// What starting the XDP data path needs, and why.
pub const XDP_CAPABILITIES: [(Capability, &str); 5] = [
    (Capability::CAP_BPF, "load the XDP program and create its maps"),
    (Capability::CAP_PERFMON, "load it without speculation barriers, which slow every packet"),
    (Capability::CAP_NET_ADMIN, "attach the program and turn on hardware timestamps"),
    (Capability::CAP_NET_RAW, "open AF_XDP sockets"),
    (Capability::CAP_IPC_LOCK, "lock the frame pools in memory"),
];

pub fn has_capability(capability: Capability) -> bool {
    caps::has_cap(None, CapSet::Effective, capability).unwrap_or(false)
}

/// Gives up every capability for good. It acts on the calling thread and those that it starts later.
pub fn drop_capabilities() -> io::Result<()> {
    for set in [CapSet::Ambient, CapSet::Inheritable, CapSet::Effective, CapSet::Permitted] {
        caps::clear(None, set).map_err(io::Error::other)?;
    }
    Ok(nix::sys::prctl::set_no_new_privs()?)
}

/// The same for all but `XDP_CAPABILITIES`.
pub fn keep_xdp_capabilities() -> io::Result<()> {
    let kept = XDP_CAPABILITIES
        .iter()
        .map(|&(capability, _)| capability)
        .filter(|&each| has_capability(each))
        .collect();
    for (set, left) in [
        (CapSet::Ambient, &CapsHashSet::new()),
        (CapSet::Inheritable, &CapsHashSet::new()),
        (CapSet::Effective, &kept),
        (CapSet::Permitted, &kept),
    ] {
        caps::set(None, set, left).map_err(io::Error::other)?;
    }
    Ok(nix::sys::prctl::set_no_new_privs()?)
}

/// Raises the limit on open files as far as we may, and gives it.
pub fn raise_file_limit() -> io::Result<u64> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;
    Ok(hard)
}

pub fn locked_memory_limit() -> u64 {
    getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft)
}

/// Goes on in the background, without a terminal. Only for a process that has one thread.
pub fn daemonize() -> io::Result<()> {
    Ok(nix::unistd::daemon(true, false)?)
}

/// Remembers that a signal came.
#[derive(Clone, Debug, Default)]
pub struct SignalFlag(Arc<AtomicBool>);

impl SignalFlag {
    pub fn on(signals: &[i32]) -> io::Result<Self> {
        let flag = Self::default();
        for &signal in signals {
            signal_hook::flag::register(signal, flag.0.clone())?;
        }
        Ok(flag)
    }

    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn take(&self) -> bool {
        self.0.swap(false, Ordering::Relaxed)
    }
}

/// Returns freed memory to the kernel. glibc otherwise keeps all but the top of its heap.
pub fn trim_heap() {
    // SAFETY: the call takes no pointer, and any thread may make it.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
