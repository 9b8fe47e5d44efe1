//! Whole upstream tests between OB-UDPST's own ends, played to ours. What we make of its server's Status
//! PDUs must equal what its client printed, and our search must give the orders that its server gave.

use udpstx::internals::capacity::search::{Feedback, Orders, RateControl, Steering};
use udpstx::internals::capacity::sender::LoadSender;
use udpstx::internals::result::measurement::FlowRecord;
use udpstx::internals::result::{Phase, PhaseKind};
use udpstx::internals::session::journal::Journal;
use udpstx::internals::session::params::Terms;
use udpstx::internals::session::rate_table::MtuOptions;
use udpstx::internals::session::{Datagram, Now, Outlet, Session};
use udpstx::internals::units::{MICRO, Moment};
use udpstx::internals::wire::dialect::Dialect;
use udpstx::internals::wire::envelope::{Envelope, Side};
use udpstx::internals::wire::fields::Pdu;
use udpstx::internals::wire::load::{LoadBurst, action};
use udpstx::internals::wire::sending_rate::SendingRate;
use udpstx::internals::wire::status::Status;

use crate::*;

const EXCHANGES: [(&str, Dialect); 2] = [("up-v20", Dialect::Rfc9946), ("up-v11", Dialect::V11)];

fn read(file: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/vectors/exchanges/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn status_pdus(name: &str) -> Vec<(Moment, Vec<u8>)> {
    let text = read(&format!("{name}.txt"));
    let rows = text.lines().filter(|line| !line.starts_with('#')).map(|line| line.split_once(' ').unwrap());
    rows.map(|(micros, bytes)| (Moment(micros.parse::<u64>().unwrap() * MICRO), hex::decode(bytes).unwrap()))
        .collect()
}

fn terms(dialect: Dialect, side: Side) -> Terms {
    let params = with(search(UP), |params| params.duration_s = 5).params;
    Terms { envelope: Envelope::open_mode(dialect, side), ..Terms::unsigned(params, MtuOptions::default()) }
}

struct Sink;

impl Outlet for Sink {
    fn send_loads(&mut self, burst: &LoadBurst) -> u32 {
        burst.count
    }

    fn send(&mut self, _pdu: &[u8]) -> bool {
        true
    }
}

fn replay(name: &str, dialect: Dialect) -> Value {
    let terms = terms(dialect, Side::Client);
    let journal = Journal::new(&terms.params, true);
    let steering = Steering::Client(Orders::new(&SendingRate::default(), &terms));
    let mut sender = LoadSender::new(Moment(0), terms.clone(), steering, journal.clone());
    let mut due = Some(Moment(0));
    for (arrived, payload) in status_pdus(name) {
        while let Some(now) = due.filter(|&due| due < arrived) {
            due = sender.poll(Now::at(now), &mut Sink);
        }
        let len = payload.len() as u32;
        sender
            .receive(&Datagram {
                payload: &payload,
                len,
                arrived,
                ecn: 0,
                dscp: None,
                coarse: false,
                dropped_before: 0,
            })
            .unwrap();
        due = sender.poll(Now::at(arrived), &mut Sink);
    }
    let order = world(UP, link(1)).order(search(UP));
    let address = order.hosts[0].address;
    let measurement = Measurement::of_flow(FlowRecord::new(&terms, address, address, Moment(0), journal));
    assert!(!measurement.first().has_failed());
    let analysis = Analysis::new(&measurement, &order.method);
    let phase = Phase { kind: PhaseKind::Search, measurement, analysis, qualification: None };
    as_json(&Report { phases: vec![phase], ..Report::without_datapath(order, UP) })["Output"].clone()
}

/// Each number of `theirs`, after its place and our number there.
fn figures(ours: &Value, theirs: &Value, place: &str) -> Vec<(String, Option<f64>, Option<f64>)> {
    match theirs {
        Value::Object(members) => members
            .iter()
            .flat_map(|(key, value)| figures(&ours[key], value, &format!("{place}.{key}")))
            .collect(),
        Value::Array(items) => items
            .iter()
            .enumerate()
            .flat_map(|(at, item)| figures(&ours[at], item, &format!("{place}[{at}]")))
            .collect(),
        Value::Number(number) => vec![(place.to_owned(), ours.as_f64(), number.as_f64())],
        _ => Vec::new(),
    }
}

#[test]
fn our_report_of_a_stock_servers_pdus_has_the_values_of_its_own_clients() {
    let mut all = Vec::new();
    for (name, dialect) in EXCHANGES {
        let theirs: Value = serde_json::from_str(&read(&format!("{name}.json"))).unwrap();
        // Version 8.2 rounds a mean down, where version 9 and we round to the nearest.
        let is_comparable = |place: &str| dialect == Dialect::Rfc9946 || !place.ends_with("PDVAvg");
        all.extend(
            figures(&replay(name, dialect), &theirs, name)
                .into_iter()
                .filter(|(place, ..)| is_comparable(place)),
        );
    }
    let different = Vec::from_iter(all.iter().filter(|(_, ours, theirs)| ours != theirs));
    assert!(all.len() > 250 && different.is_empty(), "of {}: {different:?}", all.len());
}

#[test]
fn our_search_orders_the_rates_that_a_stock_server_did() {
    for (name, dialect) in EXCHANGES {
        let terms = terms(dialect, Side::Server);
        let mut control = RateControl::new(Moment(0), &terms);
        let reports =
            status_pdus(name).into_iter().map(|(at, bytes)| (at, Status::decode(dialect, &bytes).unwrap()));
        let mut compared = 0;
        for (at, status) in reports.filter(|(_, status)| status.action == action::TEST) {
            control.on_feedback(at, &Feedback::new(&status, &terms));
            assert_eq!(
                terms.shaper.shape(control.rate()),
                status.sending_rate,
                "{name}, PDU {}",
                status.sequence
            );
            compared += 1;
        }
        assert!(compared > 100);
    }
}
