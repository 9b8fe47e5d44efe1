//! The report for people, with the longest things that it can have to say.

use udpstx::internals::datapath::{Carrier, StampSource, Summary};
use udpstx::internals::report::text;
use udpstx::internals::result::verify::Qualification;
use udpstx::internals::result::{Host, Order, Phase, PhaseKind, Report};

use crate::*;

#[test]
fn failed_verifications_many_servers_and_a_long_note_fit_80_columns_whole() {
    let measurement = world(DOWN, link(100)).run(&[fixed(DOWN, 50.0)]).unwrap();
    let hosts = (1..=4).map(|last| {
        Host::at("server", format!("[2001:db8:1111:2222:3333:4444:5555:{last}]:24601").parse().unwrap())
    });
    let note = "a long note ".repeat(20).trim_end().to_owned();
    let order = Order { note: Some(note.clone()), ..Order::new(hosts.collect(), search(DOWN)) };
    let datapath = Summary {
        sampled_checksums: false,
        carrier: Carrier::XdpZerocopy,
        stamps: StampSource::Hardware,
        xdp_mode: None,
        fallback: None,
    };
    let outcomes = [
        Qualification::Loss(0.9999),
        Qualification::DelayGrew(1234.5),
        Qualification::NotOffered,
        Qualification::Passed,
    ];
    let phase = |qualification: Option<Qualification>| Phase {
        kind: if qualification.is_some() { PhaseKind::Verify } else { PhaseKind::Search },
        analysis: Analysis::new(&measurement, &Method::default()),
        measurement: measurement.clone(),
        qualification,
    };
    let phases = [None].into_iter().chain(outcomes.map(Some)).map(phase).collect();

    let summary = text::summary(&Report { phases, ..Report::new(order, DOWN, datapath) });
    assert!(summary.lines().all(|line| line.len() <= 80 && !line.ends_with(' ')), "{summary}");
    let words = summary.split_whitespace().collect::<Vec<_>>().join(" ");
    let others = [note, "5555:4]:24601".to_owned(), "Search 1 50.00".to_owned()];
    assert!(
        outcomes.map(Qualification::describe).iter().chain(&others).all(|part| words.contains(part)),
        "{summary}"
    );
}
