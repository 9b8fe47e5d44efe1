//! The programs that are compared, and one run of each at a given load.

use std::cell::RefCell;
use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::Signal;

use crate::bare::Queue;
use crate::lab::network::Cable;
use crate::meter::{self, End, Run, SETTLE, WINDOW, Window};
use crate::support::lab::SERVER;
use crate::support::process::{Process, Server, finish};
use crate::support::{SECRET, now, pause, peer};

/// It covers the window. With a much shorter one, a sender that waited for the processor may make up too little.
const SUB_INTERVAL_MS: u64 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub enum Contender {
    #[strum(serialize = "OB-UDPST 9.0.0")]
    Stock,
    #[strum(serialize = "iperf3")]
    Iperf,
    #[strum(serialize = "udpstx, sockets")]
    Sockets,
    #[strum(serialize = "udpstx, copy mode")]
    Copy,
    #[strum(serialize = "udpstx, zero-copy")]
    ZeroCopy,
    #[strum(serialize = "Bare AF_XDP loops")]
    Bare,
}

impl Contender {
    pub const ALL: [Self; 6] =
        [Self::Stock, Self::Iperf, Self::Sockets, Self::Copy, Self::ZeroCopy, Self::Bare];

    pub fn key(self) -> &'static str {
        ["stock", "iperf3", "sockets", "copy", "zero-copy", "bare"][self as usize]
    }

    pub fn is_ours(self) -> bool {
        matches!(self, Self::Sockets | Self::Copy | Self::ZeroCopy)
    }

    /// Packets a second at which the search begins. A good guess only saves time.
    pub fn first_guess(self) -> f64 {
        [65e3, 80e3, 180e3, 200e3, 860e3, 1300e3][self as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub packets_per_second: f64,
    /// The IP size.
    pub packet: u32,
    pub flows: u32,
}

impl Load {
    fn mbps(&self) -> f64 {
        self.packets_per_second * f64::from(self.packet) * 8.0 / 1e6
    }
}

enum Serving {
    Ours(Server),
    Other(RefCell<Option<Process>>),
    /// The sender's and the receiver's.
    Bare(Box<RefCell<(Queue, Queue)>>),
}

/// One contender in one direction.
pub struct Bench<'a> {
    pub contender: Contender,
    pub direction: &'static str,
    cable: &'a Cable,
    serving: Serving,
    sender: End,
    receiver: End,
    _client_namespace: Process,
}

/// Runs while the load is steady, and knows the sender's and the receiver's process.
type Observer<'a> = &'a mut dyn FnMut([u32; 2]) -> Window;

impl<'a> Bench<'a> {
    /// `None` without the program.
    pub fn start(cable: &'a Cable, contender: Contender, direction: &'static str) -> Option<Self> {
        let resident = cable.client.spawn("sleep 100000");
        let server = End { host: cable.server.clone(), port: "server0", pid: std::process::id() };
        let client = End { host: cable.client.clone(), port: "client0", pid: resident.id() };
        let (sender, receiver) = if direction == "down" { (server, client) } else { (client, server) };
        let serve = |datapath: &str| {
            let limits = "tests_per_address = 16\nsetups_per_second = 100000";
            let settings =
                format!("[server]\nfull_size_packets = true\n[limits]\n{limits}\n[datapath]\n{datapath}");
            Serving::Ours(cable.server.through("prlimit --nofile=20000").serve(&settings))
        };
        let serving = match contender {
            Contender::Stock => peer("9.0.0").map(|_| Serving::Other(RefCell::default()))?,
            Contender::Iperf => Serving::Other(RefCell::default()),
            Contender::Sockets => serve("mode = 'socket'"),
            Contender::Copy => serve("interface = 'server0'\nzero_copy = false"),
            Contender::ZeroCopy => serve("interface = 'server0'"),
            Contender::Bare => {
                let open = |end: &End| {
                    pause(100);
                    let namespace = File::open(format!("/proc/{}/ns/net", end.pid)).unwrap();
                    let enter = move || {
                        setns(namespace, CloneFlags::CLONE_NEWNET).map(|()| Queue::open(end.port, true))
                    };
                    std::thread::scope(|scope| scope.spawn(enter).join().unwrap().unwrap())
                };
                Serving::Bare(Box::new(RefCell::new((open(&sender), open(&receiver)))))
            }
        };
        cable.client.wait_for_server();
        Some(Self { contender, direction, cable, serving, sender, receiver, _client_namespace: resident })
    }

    pub fn offer(&self, load: Load) -> Run {
        self.run(load, &mut |_| meter::window(&self.sender))
    }

    /// From now on each port is polled by a thread of its own. Otherwise its work is charged to whoever it interrupts.
    pub fn poll_in_threads(&self) {
        for end in [&self.sender, &self.receiver] {
            let line = format!("echo 1 >/sys/class/net/{}/threaded", end.port);
            finish(end.host.command("sh -c").arg(line)).succeeded();
        }
    }

    /// The instructions for each packet of the sender and of the receiver, after `poll_in_threads`.
    pub fn offer_apart(&self, load: Load) -> (f64, f64) {
        let mut apart = (0.0, 0.0);
        self.run(load, &mut |[sender, receiver]| {
            let read = || {
                (
                    meter::seconds_of(sender, self.sender.port),
                    meter::seconds_of(receiver, self.receiver.port),
                    self.load_so_far(),
                )
            };
            let before = read();
            let window = meter::window(&self.sender);
            let after = read();
            let packets = after.2 - before.2;
            apart = (1e9 * (after.0 - before.0) / packets, 1e9 * (after.1 - before.1) / packets);
            window
        });
        apart
    }

    fn run(&self, load: Load, observe: Observer<'_>) -> Run {
        let (window, loss) = match &self.serving {
            Serving::Ours(server) => self.run_ours(server, load, observe),
            Serving::Other(server) => self.run_other(&mut server.borrow_mut(), load, observe),
            Serving::Bare(queues) => run_bare(&mut queues.borrow_mut(), load, observe),
        };
        Run { delivered: window.sent * (1.0 - loss) / window.seconds, loss }
    }

    fn observe_when_steady(&self, server: &Process, client: &Process, observe: Observer<'_>) -> Window {
        pause(SETTLE);
        observe(if self.direction == "down" {
            [server.id(), client.id()]
        } else {
            [client.id(), server.id()]
        })
    }

    /// At the server's port. The client's count is of no use once it has attached to a port with polling threads.
    fn load_so_far(&self) -> f64 {
        if self.direction == "down" { self.sender.sent() } else { self.receiver.received() }
    }

    fn wait_for_load(&self, client: &Process) {
        let before = self.load_so_far();
        let deadline = now() + 6.0;
        while self.load_so_far() < before + 200.0 {
            assert!(now() < deadline, "the load does not start: {}{}", client.stdout(), client.stderr());
            pause(10);
        }
    }

    fn run_ours(&self, server: &Server, load: Load, observe: Observer<'_>) -> (Window, f64) {
        for (host, peer, port) in
            [(&self.cable.server, "198.18.1.2", "server0"), (&self.cable.client, SERVER, "client0")]
        {
            host.ip(&[&format!("route replace {peer} dev {port} mtu lock {}", load.packet)]);
        }
        let datapath = match self.contender {
            Contender::Sockets => "",
            Contender::Copy => "--interface client0 --datapath xdp --no-zero-copy",
            _ => "--interface client0 --datapath xdp",
        };
        let client = self.cable.client.through("prlimit --nofile=20000").start_test(&format!(
            "{SERVER} --{} {datapath} --rate {:.0} --flows {} --sub-interval {SUB_INTERVAL_MS}",
            self.direction,
            load.mbps(),
            load.flows
        ));
        self.wait_for_load(&client);
        if load.flows > 1 {
            while server.status()["held"]["flows"] != load.flows {
                pause(200);
            }
        }
        let window = self.observe_when_steady(&server.process, &client, observe);
        // Until the sub-interval has ended and been reported.
        pause(SUB_INTERVAL_MS + 100 - SETTLE - WINDOW);
        client.signal(Signal::SIGINT);
        let report = client.finish().json();
        server.wait_for_tests(0);
        // Of the whole run, and with what the receiver's own host dropped.
        let summary = &report["Output"]["Summary"];
        let count = |value: &serde_json::Value| value.as_f64().unwrap_or_else(|| panic!("{report}"));
        let intervals = report["Output"]["IncrementalResult"].as_array().unwrap().len() as f64;
        let seconds = intervals * SUB_INTERVAL_MS as f64 / 1e3;
        let delivered =
            count(&summary["IPLayerCapacitySummary"]) * 1e6 / 8.0 / f64::from(load.packet) * seconds;
        let lost = count(&summary["LossCount"]) + count(&report["Diagnostics"]["HostDrops"]);
        (window, lost / (lost + delivered))
    }

    /// These cannot report a run that is cut short, so their loss is the kernel's count.
    fn run_other(&self, server: &mut Option<Process>, load: Load, observe: Observer<'_>) -> (Window, f64) {
        let down = self.direction == "down";
        let (server_line, port, client_line) =
            if let Some(udpst) = peer("9.0.0").filter(|_| self.contender == Contender::Stock) {
                let mbps = load.mbps();
                let row = if mbps <= 1000.0 { mbps } else { 1000.0 + (mbps - 1000.0) / 100.0 };
                let flag = if down { "-d" } else { "-u" };
                (
                    format!("{udpst} -j -a {SECRET} {SERVER}"),
                    24601,
                    format!("{udpst} -j -a {SECRET} {flag} -I {row:.0} {SERVER}"),
                )
            } else {
                let payload = load.packet - 28;
                let bits = load.packets_per_second * f64::from(payload) * 8.0;
                let options = format!(
                    "--length {payload} --bitrate {bits:.0} --window 4M {}",
                    if down { "--reverse" } else { "" }
                );
                ("iperf3 --server".to_owned(), 5201, format!("iperf3 --client {SERVER} --udp {options}"))
            };
        let serving = server.insert(self.cable.server.listening(&server_line, port));
        let count = || (self.sender.sent(), self.receiver.received() - self.receiver.socket_overflows());
        let before = count();
        let client = self.cable.client.spawn(&client_line);
        self.wait_for_load(&client);
        let window = self.observe_when_steady(serving, &client, observe);
        (if down { &*serving } else { &client }).signal(Signal::SIGSTOP);
        pause(30);
        let after = count();
        *server = None;
        (window, (1.0 - (after.1 - before.1) / (after.0 - before.0)).max(0.0))
    }
}

fn run_bare((sender, receiver): &mut (Queue, Queue), load: Load, observe: Observer<'_>) -> (Window, f64) {
    let stop_sending = &AtomicBool::new(false);
    let stop_counting = &AtomicBool::new(false);
    let (tell, ids) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        let introduce = || tell.send(nix::unistd::gettid().as_raw().cast_unsigned()).unwrap();
        let counting = scope.spawn(move || {
            introduce();
            receiver.count(stop_counting)
        });
        let counter = ids.recv().unwrap();
        let sending = scope.spawn(move || {
            introduce();
            sender.send(load.packets_per_second, load.packet as usize, stop_sending)
        });
        pause(SETTLE);
        let window = observe([ids.recv().unwrap(), counter]);
        stop_sending.store(true, Relaxed);
        let sent = sending.join().unwrap();
        pause(30);
        stop_counting.store(true, Relaxed);
        (window, 1.0 - counting.join().unwrap() as f64 / sent as f64)
    })
}
