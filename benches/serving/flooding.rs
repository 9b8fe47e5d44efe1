//! The fastest flood that processor 1 sends. The server and every honest client share processor 0.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use udpstx::internals::session::params::Direction;
use udpstx::internals::sys::cpu;
use udpstx::internals::units::SECOND;

use crate::flood::{self, Flood, Sources, address_in_prefix};
use crate::gateways::{Gateways, Plan};
use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::support::process::{Server, finish};
use crate::support::{max_mbps, now, pause};
use crate::with_steal;

const HONEST: u64 = 200;
const LINK_MBPS: u32 = 100;

/// How many of `HONEST` tests start, from the client's host or else from these addresses of the flood's prefix.
fn starts(lab: &Lab, addresses: Option<Range<u32>>) -> u64 {
    lab.inside(if addresses.is_some() { "router" } else { "client" }, || {
        let mut gateways = Gateways::new(&[]);
        let first = fastrand::u64(..1 << 16);
        gateways.begin_evenly(HONEST, SECOND, |number| {
            let source = addresses.clone().map(|range| address_in_prefix(fastrand::u32(range)).into());
            vec![Plan { source, ..Plan::slow(first + number, Direction::Downstream, 1) }]
        });
        gateways.finish();
        gateways.tally.started
    })
}

struct Figures {
    server_load: f64,
    /// From another network, from the flood's neighbours, and from its very addresses.
    starts: [u64; 3],
    /// A downstream search, and an upstream test at the link's rate.
    mbps: [f64; 2],
}

fn measure(lab: &Lab, server: &Server, flood_addresses: u32) -> Figures {
    let began = now();
    let used = server.process.cpu_seconds();
    pause(1500);
    let server_load = 100.0 * (server.process.cpu_seconds() - used) / (now() - began);
    let tests = ["--down".to_owned(), format!("--up --rate {LINK_MBPS}")]
        .map(|load| lab.client.start_test(&format!("{SERVER} {load} --duration 4")));
    let mbps = tests.map(|test| max_mbps(&test.finish().json()));
    let places = [None, Some(flood_addresses..flood_addresses + 30_000), Some(0..flood_addresses)];
    Figures { server_load, mbps, starts: places.map(|from| starts(lab, from)) }
}

/// Also gives the flood's datagrams a second.
fn under_flood(lab: &Lab, server: &Server, sources: Sources) -> (Figures, f64) {
    let flood = Flood::new(lab, sources);
    let over = AtomicBool::new(false);
    let began = now();
    std::thread::scope(|scope| {
        let sender = scope.spawn(|| {
            cpu::pin_thread(&[1]).unwrap();
            flood.run(f64::INFINITY, || over.load(Relaxed))
        });
        let figures = measure(lab, server, if let Sources::Addresses(count) = sources { count } else { 1 });
        over.store(true, Relaxed);
        (figures, sender.join().unwrap() as f64 / (now() - began))
    })
}

/// Under XDP, veth hands frames over through rings of 256, and drops what does not fit before the program sees it.
/// With `own_rings`, each processor fills and empties a ring of its own, as each has its own backlog without XDP.
fn flooded_lab(own_rings: bool) -> Lab {
    let lab = Lab::new(if own_rings { "routed 1500 2" } else { "routed" });
    lab.shape(LINK_MBPS, 40);
    flood::prepare(&lab);
    for processor in (0..2).filter(|_| own_rings) {
        let line =
            format!("echo {} >/sys/class/net/to-server/queues/tx-{processor}/xps_cpus", 1 << processor);
        finish(lab.router.command("sh -c").arg(line)).succeeded();
    }
    lab
}

/// The share of the frames for the server that never got into a ring.
fn dropped_by_veth(lab: &Lab, work: impl FnOnce()) -> f64 {
    let count = || {
        let link = lab.router.run("ip -json -stats link show to-server").json();
        ["packets", "dropped"].map(|name| link[0]["stats64"]["tx"][name].as_f64().unwrap())
    };
    let [passed_before, dropped_before] = count();
    work();
    let [passed, dropped] = count();
    100.0 * (dropped - dropped_before) / (passed - passed_before + dropped - dropped_before)
}

fn print_row(lab: &Lab, label: &str, settings: &str, sources: Option<Sources>) {
    let server = lab.server.serve(&format!("{settings}[limits]\ntests_per_address = 1000"));
    let dropped = dropped_by_veth(lab, || {
        let ((figures, rate), steal) = with_steal(|| match sources {
            Some(sources) => under_flood(lab, &server, sources),
            None => (measure(lab, &server, 1), 0.0),
        });
        let Figures { server_load, starts: [elsewhere, beside, within], mbps: [down, up] } = figures;
        print!(
            "| {label} | {rate:.0} | {server_load:.1}% | {elsewhere} | {beside} | {within} | {down:.2} | {up:.2} | {steal:.1}% |"
        );
    });
    println!(" {dropped:.1}% |");
}

pub fn run() {
    let processors = cpu::allowed().unwrap();
    cpu::pin_thread(&[0]).unwrap();
    println!(
        "\n| Flood | Datagrams a second | Server's CPU | Of {HONEST} tests, started | From the flood's prefix | From its addresses | Down, Mbps | Up, Mbps | Steal | Dropped by veth |"
    );
    println!("|{}", " --- |".repeat(10));
    for (datapath, settings, own_rings) in
        [("XDP", ON_XDP, true), ("XDP in one ring", ON_XDP, false), ("Sockets", "", false)]
    {
        let lab = flooded_lab(own_rings);
        for (name, sources) in [
            ("none", None),
            ("one port", Some(Sources::OnePort)),
            ("one address", Some(Sources::OneAddress)),
            ("100,000 addresses", Some(Sources::Addresses(100_000))),
        ] {
            print_row(&lab, &format!("{datapath}, {name}"), settings, sources);
        }
    }
    cpu::pin_thread(&processors).unwrap();
}
