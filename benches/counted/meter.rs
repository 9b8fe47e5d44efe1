//! Reads the guest's counters while a load runs.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::process::Host;
use crate::support::{now, pause};

/// Milliseconds of the guest's clock.
pub const SETTLE: u64 = 100;
pub const WINDOW: u64 = 300;

#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// Packets a second.
    pub delivered: f64,
    pub loss: f64,
}

/// One end's namespace, by a process that lives in it.
#[derive(Clone, Debug)]
pub struct End {
    pub host: Host,
    pub port: &'static str,
    pub pid: u32,
}

impl End {
    fn table(&self, name: &str) -> String {
        fs::read_to_string(format!("/proc/{}/net/{name}", self.pid)).unwrap()
    }

    fn port_counter(&self, column: usize) -> f64 {
        let table = self.table("dev");
        let row =
            table.lines().find_map(|line| line.trim().strip_prefix(self.port)?.strip_prefix(':')).unwrap();
        row.split_whitespace().nth(column).unwrap().parse().unwrap()
    }

    pub fn received(&self) -> f64 {
        self.port_counter(1)
    }

    pub fn sent(&self) -> f64 {
        self.port_counter(9)
    }

    pub fn socket_overflows(&self) -> f64 {
        let table = self.table("snmp");
        let row = table.lines().filter(|line| line.starts_with("Udp:")).nth(1).unwrap();
        row.split(' ').nth(5).unwrap().parse().unwrap()
    }
}

/// What a process or a thread, and a port's polling threads, have run for.
pub fn seconds_of(id: u32, port: &str) -> f64 {
    let read = |folder: &Path, name| fs::read_to_string(folder.join(name)).unwrap_or_default();
    let folders =
        |parent: String| fs::read_dir(parent).into_iter().flatten().flatten().map(|entry| entry.path());
    let pollers =
        folders("/proc".to_owned()).filter(|task| read(task, "comm").starts_with(&format!("napi/{port}")));
    // A thread's folder lists all of its process's threads too.
    let is_ours = Path::new(&format!("/proc/self/task/{id}")).exists();
    let threads =
        folders(format!("/proc/{id}/task")).filter(|task| !is_ours || task.ends_with(id.to_string()));
    let nanos = |task: PathBuf| read(&task, "schedstat").split(' ').next()?.parse::<f64>().ok();
    pollers.chain(threads).filter_map(nanos).sum::<f64>() / 1e9
}

#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub seconds: f64,
    pub sent: f64,
}

pub fn window(sender: &End) -> Window {
    let began = now();
    let sent = sender.sent();
    pause(WINDOW);
    Window { seconds: now() - began, sent: sender.sent() - sent }
}
