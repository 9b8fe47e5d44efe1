//! One veth cable, with the server on processor 0 and the client on processor 1.

use serde_json::Value;
use udpstx::internals::sys::nic::DEFERRAL;

use crate::support::lab::{CLIENT_ON_XDP, Lab, ON_XDP, SERVER};
use crate::support::process::{Host, Process, finish};
use crate::support::{SECRET, now, pause, peer};
use crate::{Contender, bare, compare, contender};

/// Each one's name, server settings and client options.
const OURS: [(&str, &str, &str); 2] = [("udpstx, XDP", ON_XDP, CLIENT_ON_XDP), ("udpstx, sockets", "", "")];

pub fn pinned(lab: &Lab) -> (Host, Host) {
    (lab.server.through("taskset -c 0"), lab.client.through("taskset -c 1"))
}

/// With XDP attached, veth polls for each frame unless it is told to let them gather, as a NIC does.
pub fn moderate_interrupts(lab: &Lab) {
    for (host, (name, value)) in
        [&lab.server, &lab.client].into_iter().flat_map(|host| DEFERRAL.map(|each| (host, each)))
    {
        finish(host.command("sh -c").arg(format!("echo {value} >/sys/class/net/eth0/{name}"))).succeeded();
    }
}

pub fn mean_mbps(report: &Value) -> f64 {
    report["Output"]["Summary"]["IPLayerCapacitySummary"].as_f64().unwrap_or_else(|| panic!("{report}"))
}

/// Without jumbo sizes, so that its packets are 1250 bytes as ours are.
fn stock_server(server: &Host, udpst: &str) -> Process {
    server.listening(&format!("{udpst} -j -a {SECRET} {SERVER}"), 24601)
}

fn stock_test(client: &Host, udpst: &str, flags: &str) -> f64 {
    mean_mbps(&client.run(&format!("{udpst} -j -a {SECRET} -f json -t 5 {flags} {SERVER}")).json())
}

fn stock_at_its_top<'a>(
    server: &'a Host,
    client: &'a Host,
    direction: &str,
    flag: &'a str,
) -> Option<Contender<'a>> {
    let udpst = peer("9.0.0")?;
    Some(contender(format!("OB-UDPST 9.0.0, {direction}"), move || {
        let _server = stock_server(server, &udpst);
        stock_test(client, &udpst, &format!("{flag} -I 1090"))
    }))
}

fn iperf(server: &Host, client: &Host, reverse: &str) -> f64 {
    let _server = server.listening("iperf3 --server", 5201);
    let report = client
        .run(&format!("iperf3 --client {SERVER} --udp --bitrate 0 --length 1222 --time 2 --json {reverse}"))
        .json();
    let sum = &report["end"]["sum"];
    (sum["packets"].as_f64().unwrap() - sum["lost_packets"].as_f64().unwrap()) * 1250.0 * 8.0
        / sum["seconds"].as_f64().unwrap()
        / 1e6
}

pub fn top_rates() {
    let lab = Lab::new("cable");
    let (server, client) = &pinned(&lab);
    moderate_interrupts(&lab);
    let mut contenders = vec![contender("Bare AF_XDP loops", || bare::run(&lab))];
    for (direction, flag, reverse) in [("down", "-d", "--reverse"), ("up", "-u", "")] {
        contenders.extend(OURS.map(|(name, settings, options)| {
            contender(format!("{name}, {direction}"), move || {
                let _server = server.serve(settings);
                mean_mbps(&client.test(&format!("{SERVER} {options} --{direction} --rate 20G --duration 2")))
            })
        }));
        contenders.extend(stock_at_its_top(server, client, direction, flag));
        contenders.push(contender(format!("iperf3, {direction}"), move || iperf(server, client, reverse)));
    }
    compare("Mbps delivered, one flow", 0, 5, &contenders);
}

/// veth then hands over whole GSO messages, and nobody computes a checksum.
pub fn with_offloads() {
    let lab = Lab::new("cable");
    let (server, client) = &pinned(&lab);
    for host in [server, client] {
        host.output("ethtool -K eth0 tx on tx-udp-segmentation on");
    }
    let mut contenders = Vec::new();
    for (direction, flag) in [("down", "-d"), ("up", "-u")] {
        contenders.push(contender(format!("udpstx, sockets, {direction}"), move || {
            let _server = server.serve("");
            mean_mbps(&client.test(&format!("{SERVER} --{direction} --rate 100G --duration 2")))
        }));
        contenders.extend(stock_at_its_top(server, client, direction, flag));
    }
    compare("Mbps delivered, one flow, offloads on", 0, 3, &contenders);
}

pub fn fixed_rates() {
    let lab = Lab::new("cable");
    let (server, client) = &pinned(&lab);
    let mut contenders = Vec::new();
    for (mbps, row) in [(1, 1), (10, 10), (100, 100), (1000, 1000), (2000, 1010)] {
        let error = move |delivered: f64| 100.0 * (delivered / f64::from(mbps) - 1.0);
        contenders.extend(OURS.map(|(name, settings, options)| {
            contender(format!("{mbps} Mbps, {name}"), move || {
                let _server = server.serve(settings);
                // The CSV has a third decimal, which 0.5% of 1 Mbps needs.
                let table = client
                    .udpstx(&format!("client {SERVER} {options} --rate {mbps} --duration 3 --format csv"))
                    .succeeded()
                    .stdout;
                error(
                    table
                        .lines()
                        .skip(1)
                        .map(|line| line.split(',').nth(6).unwrap().parse::<f64>().unwrap())
                        .sum::<f64>()
                        / 3.0,
                )
            })
        }));
        contenders.extend(peer("9.0.0").map(|udpst| {
            contender(format!("{mbps} Mbps, OB-UDPST 9.0.0"), move || {
                let _server = stock_server(server, &udpst);
                error(stock_test(client, &udpst, &format!("-d -I {row}")))
            })
        }));
    }
    compare("Error of a fixed rate, %", 2, 3, &contenders);
}

/// The share of a processor that `process` takes while `work` runs, in percent.
fn load(process: &Process, work: impl FnOnce()) -> f64 {
    let used = process.cpu_seconds();
    let began = now();
    work();
    100.0 * (process.cpu_seconds() - used) / (now() - began)
}

pub fn cpu() {
    let lab = Lab::new("cable");
    let (server, client) = &pinned(&lab);
    let mut contenders = Vec::new();
    // Every server gets the same client.
    let flows = |direction: &str| {
        let mbps = mean_mbps(
            &client.test(&format!("{SERVER} --{direction} --no-jumbo --flows 24 --rate 1200 --duration 5")),
        );
        assert!(mbps > 600.0, "only {mbps} Mbps arrived");
    };
    for case in ["down", "up", "idle"] {
        let work = move || if case == "idle" { pause(2000) } else { flows(case) };
        let label = if case == "idle" { "Idle".to_owned() } else { format!("24 flows of 50 Mbps {case}") };
        contenders.extend(OURS.map(|(name, settings, _)| {
            contender(format!("{label}, {name}"), move || load(&server.serve(settings).process, work))
        }));
        let stock = peer("9.0.0").map(|udpst| {
            contender(format!("{label}, OB-UDPST 9.0.0"), move || load(&stock_server(server, &udpst), work))
        });
        contenders.extend(stock);
    }
    compare("Server's CPU, % of a core", 2, 3, &contenders);
}
