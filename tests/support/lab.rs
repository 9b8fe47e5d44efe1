//! The namespaces of `scripts/lab`.

use std::fs::File;
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sched::{CloneFlags, setns};

use super::process::{Host, Process};
use super::{ROOT, wait_until};

pub const SERVER: &str = "198.18.1.1";
pub const SERVER_V6: &str = "2001:2:0:1::1";

pub const ON_XDP: &str = "[datapath]\nmode = 'xdp'\ninterface = 'eth0'\n";
pub const CLIENT_ON_XDP: &str = "--interface eth0 --datapath xdp";

/// Two labs at once would measure each other.
static TURN: Mutex<()> = Mutex::new(());

pub struct Lab {
    name: String,
    pub server: Host,
    pub router: Host,
    pub client: Host,
    _turn: MutexGuard<'static, ()>,
}

impl Lab {
    /// `layout` is the arguments of `lab up` after the name.
    pub fn new(layout: &str) -> Self {
        assert!(nix::unistd::geteuid().is_root(), "the lab needs root");
        let name = format!("udpstx-{}", std::process::id());
        let [server, router, client] = ["server", "router", "client"]
            .map(|role| Host::default().through(&format!("ip netns exec {name}-{role}")));
        let lab =
            Self { _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner), name, server, router, client };
        Host::default().output(&lab.script("up", layout));
        lab
    }

    pub fn shaped(mbps: u32) -> Self {
        let lab = Self::new("routed");
        lab.shape(mbps, 40);
        lab
    }

    fn script(&self, command: &str, arguments: &str) -> String {
        format!("{ROOT}/scripts/lab {command} {} {arguments}", self.name)
    }

    pub fn shape(&self, mbps: u32, queue_ms: u32) {
        Host::default().output(&self.script("shape", &format!("{mbps} {queue_ms}")));
    }

    /// Runs `work` on a thread in the namespace of "server", "router" or "client". A socket that it opens stays there.
    pub fn inside<T: Send>(&self, role: &str, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}-{role}", self.name)).unwrap();
        let enter = move || setns(namespace, CloneFlags::CLONE_NEWNET).map(|()| work()).unwrap();
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        Host::default().run(&self.script("down", ""));
    }
}

impl Host {
    /// Starts another program's server, and waits until something listens on `port`.
    pub fn listening(&self, line: &str, port: u16) -> Process {
        let process = self.spawn(line);
        wait_until(line, || self.output("ss -Hlntu").contains(&format!(":{port} ")));
        process
    }

    /// The UDP datagrams that the kernel's stack has received, had no socket for, and sent.
    pub fn udp_counters(&self) -> [u64; 3] {
        let table = self.output("cat /proc/net/snmp");
        let row = table.lines().filter(|line| line.starts_with("Udp:")).nth(1).unwrap();
        [1, 2, 4].map(|column| row.split(' ').nth(column).unwrap().parse().unwrap())
    }
}
