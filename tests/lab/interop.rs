//! Stock OB-UDPST at one end. Its binaries come from `$PEERS`, so these run only with `--include-ignored`.

use serde_json::Value;

use crate::support::lab::{Lab, ON_XDP, SERVER};
use crate::support::{SECRET, UDPSTX, max_mbps, peer};
use crate::tries::{assert_reads, assert_run, reads};

const VERSIONS: [(&str, &str, u16); 5] = [
    ("7.2.0", "v8", 25000),
    ("7.5.1", "v9", 25000),
    ("8.1.0", "v10", 25000),
    ("8.2.0", "v11", 25000),
    ("9.0.0", "rfc9946", 24601),
];

const EVERY_DIALECT: &str = "[server]\nlisten = ['0.0.0.0:24601', '0.0.0.0:25000']\nprotocols = ['rfc9946', 'v11', 'v10', 'v9', 'v8']\n";

fn stock(version: &str) -> String {
    peer(version).unwrap_or_else(|| panic!("$PEERS has no udpst-{version}"))
}

/// The maximum in its text report, which every version has. A run that gave none reads 0.
fn stock_max(lab: &Lab, udpst: &str, flags: &str) -> f64 {
    let report = lab.client.run(&format!("{udpst} -a {SECRET} {flags} {SERVER}")).stdout;
    let Some((_, figure)) = report.split_once("Maximum Mbps(L3/IP): ") else {
        println!("{report}");
        return 0.0;
    };
    figure.split(',').next().unwrap().trim().parse().unwrap()
}

#[test]
#[ignore = "needs $PEERS"]
fn a_stock_client_reads_10_100_and_500_mbps_while_our_kernel_sees_only_control_pdus() {
    let udpst = stock("9.0.0");
    for (mbps, direction) in [10, 100, 500].into_iter().flat_map(|mbps| [(mbps, "-d"), (mbps, "-u")]) {
        assert_reads(direction, mbps, || {
            let lab = Lab::shaped(mbps);
            let _server = lab.server.serve(ON_XDP);
            let max = stock_max(&lab, &udpst, &format!("{direction} -t 6"));
            assert_eq!(lab.server.udp_counters(), [2, 0, 3]);
            max
        });
    }
}

#[test]
#[ignore = "needs $PEERS"]
fn one_server_serves_every_stock_client_with_either_search() {
    let lab = Lab::shaped(100);
    for search in ["standard", "fast"] {
        let _server = lab.server.serve(&format!("{ON_XDP}{EVERY_DIALECT}search = '{search}'"));
        for (version, udpst) in VERSIONS.map(|(version, ..)| (version, stock(version))) {
            for direction in ["-d", "-u"] {
                assert_reads(&format!("{version} {direction} {search}"), 100, || {
                    stock_max(&lab, &udpst, &format!("{direction} -t 5"))
                });
            }
        }
    }
}

#[test]
#[ignore = "needs $PEERS"]
fn our_client_measures_against_every_stock_server() {
    let lab = Lab::shaped(100);
    for (version, protocol, port) in VERSIONS {
        let udpst = stock(version);
        let _server = lab.server.listening(&format!("{udpst} -a {SECRET} {SERVER}"), port);
        for direction in ["--down", "--up"] {
            let measure = || {
                max_mbps(&lab.client.test(&format!(
                    "{SERVER} --protocol {protocol} {direction} --duration 5 --interface eth0"
                )))
            };
            assert_reads(&format!("{version} {direction}"), 100, measure);
        }
    }
}

#[test]
#[ignore = "needs $PEERS"]
fn a_stock_client_with_default_flags_finishes_above_1_gbps_on_mtu_1500() {
    let udpst = stock("9.0.0");
    let lab = Lab::shaped(1400);
    let _server = lab.server.serve(ON_XDP);
    for direction in ["-d", "-u"] {
        assert_reads(direction, 1400, || stock_max(&lab, &udpst, direction));
    }
}

#[test]
#[ignore = "needs $PEERS"]
fn a_stock_clients_extensions_and_options_work() {
    let udpst = stock("9.0.0");
    let lab = Lab::shaped(100);
    let _server = lab.server.serve(&format!("{ON_XDP}[server]\necn = true\nheader_checksums = true"));
    for direction in ["-d", "-u"] {
        let run = || {
            lab.client.run(&format!("{udpst} -a {SECRET} -f json -t 5 {direction} -C 3 -m 2 -Z 10 -i -2 -I @5 -A C -X -o -T {SERVER}")).json()
        };
        let report = assert_run(run, |report| {
            reads(report["Output"]["ModalResult"][0]["MaxIPLayerCapacity"].as_f64().unwrap(), 100)
        });
        assert!(
            (14.0..16.0).contains(&max_mbps(&report)) && report["Input"]["CEThreshold"] == 10,
            "{report}"
        );
        assert_eq!(report["Output"]["ECNBleachingDetected"], 0);
    }
}

#[test]
#[ignore = "needs $PEERS"]
fn against_a_stock_server_verify_uses_its_rows_and_rfc_8337_is_declined() {
    let udpst = stock("9.0.0");
    let lab = Lab::shaped(20);
    let _server = lab.server.listening(&format!("{udpst} -a {SECRET} {SERVER}"), 24601);
    let report = lab.client.test(&format!("{SERVER} --verify --duration 3"));
    assert!(report["Context"]["Circumstances"].to_string().contains("only its table's rows"), "{report}");
    let declined = lab.client.udpstx(&format!("mbm run {SERVER} --rate 2.5 --rtt 50"));
    assert!(
        declined.status == Some(4) && declined.stderr.contains("lacks the udpstx extension"),
        "{declined:?}"
    );
}

#[test]
#[ignore = "needs $PEERS"]
fn as_udpst_we_print_each_key_that_it_does_and_exit_as_it_does() {
    let udpst = stock("9.0.0");
    let lab = Lab::shaped(20);
    let _server = lab.server.listening(&format!("{UDPSTX} udpst -a {SECRET}"), 24601);
    let keyed = ["-d -f json", "-u -f jsonf -C 2 -i 2 -y 9", "-d -f jsonb -I 5", "-d -s -f json -E eth0 -M"]
        .map(|flags| format!("{flags} -a {SECRET}"));
    for flags in
        keyed.iter().map(String::as_str).chain(["-d -f json", "-d -f json -a wrong", "-d -f json -p 9"])
    {
        let [theirs, ours] = [udpst.clone(), format!("{UDPSTX} udpst")]
            .map(|program| lab.client.run(&format!("{program} -t 5 {flags} {SERVER}")));
        assert_eq!(
            crate::support::shape_of(&ours.json()),
            crate::support::shape_of(&theirs.json()),
            "{flags}"
        );
        // Statuses below 50 are warnings, which come and go.
        assert_eq!(
            ours.status.filter(|&status| status >= 50),
            theirs.status.filter(|&status| status >= 50),
            "{flags}"
        );
    }
    assert_eq!(
        lab.client.output(&format!("{UDPSTX} udpst -S")).lines().skip(3).collect::<Vec<_>>(),
        lab.client.run(&format!("{udpst} -S")).stdout.lines().skip(3).collect::<Vec<_>>()
    );
}

/// The maximum of a second, the time until 100 ms are within 1%, and the loss.
fn score(report: &Value, mbps: u32) -> (f64, f64, f64) {
    let steps: Vec<f64> = report["Output"]["IncrementalResult"]
        .as_array()
        .unwrap()
        .iter()
        .map(|step| step["IPLayerCapacity"].as_f64().unwrap())
        .collect();
    let max = steps.chunks_exact(10).map(|second| second.iter().sum::<f64>() / 10.0).fold(0.0, f64::max);
    let reached = steps
        .iter()
        .position(|&step| step >= 0.99 * f64::from(mbps))
        .map_or(f64::INFINITY, |index| (index + 1) as f64 / 10.0);
    (max, reached, report["Output"]["Summary"]["LossRatioSummary"].as_f64().unwrap())
}

#[test]
#[ignore = "needs $PEERS"]
fn the_fast_search_keeps_its_promises_to_a_stock_client() {
    let udpst = stock("9.0.0");
    for (mbps, direction) in [20, 300, 900].into_iter().flat_map(|mbps| [(mbps, "-d"), (mbps, "-u")]) {
        let lab = Lab::shaped(mbps);
        let run = |search: &str| {
            let _server = lab.server.serve(&format!("{ON_XDP}[server]\nsearch = '{search}'"));
            let result = score(
                &lab.client.run(&format!("{udpst} -a {SECRET} -f json -P 100 {direction} {SERVER}")).json(),
                mbps,
            );
            println!("{mbps} Mbps {direction} {search}: {result:.4?}");
            result
        };
        let (b_max, _, b_loss) = run("standard");
        let gentle = |loss: f64| mbps > 100 || b_loss <= 0.005 || loss <= b_loss / 3.0;
        assert_run(
            || run("fast"),
            |&(max, reached, loss)| reached <= 1.5 && reads(max, mbps) && max >= 0.99 * b_max && gentle(loss),
        );
    }
}

#[test]
#[ignore = "needs $PEERS"]
fn a_stock_client_reads_the_link_behind_a_narrow_hop() {
    let udpst = stock("9.0.0");
    // Its bursts lack DF, so upstream they cross in fragments, each with an IP header.
    for (direction, share) in [("-d", 1.0), ("-u", 1500.0 / 1520.0)] {
        for sends_icmp in [true, false] {
            let lab = crate::untidy::narrow(1492, sends_icmp);
            let _server = lab.server.serve(ON_XDP);
            assert_reads(direction, 40, || stock_max(&lab, &udpst, &format!("{direction} -T -t 5")) / share);
        }
    }
}

#[test]
#[ignore = "needs $PEERS"]
fn a_stock_servers_refusal_of_a_random_payload_is_reported() {
    let lab = Lab::shaped(20);
    let _server = lab.server.listening(&format!("{} -a {SECRET} {SERVER}", stock("9.0.0")), 24601);
    let report = lab.client.test(&format!("{SERVER} --random-payload --hop-limit 7 --rate 2 --duration 5"));
    let context = &report["Context"];
    assert!(context["Circumstances"].to_string().contains("random payload"), "{context}");
    assert_eq!((&context["HopLimit"], &context["MeanPacketSize"]), (&7.into(), &250.into()));
}
