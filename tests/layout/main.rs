//! Holds the modules to the order in `docs/architecture.md`.

mod imports;

use std::collections::BTreeSet;

use imports::{Graph, Module};

/// A module may import from the rows below its own, and from nothing beside it.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["doctor"],
    &["server", "client", "sim"],
    &["logging"],
    &["config", "report"],
    &["result", "history"],
    &["datapath"],
    &["datapath::worker"],
    &["control"],
    &["capacity", "mbm"],
    &["session"],
    &["sys"],
    &["wire"],
    &["units"],
];
/// These take the time as an argument and do no I/O, which is what lets the simulator run them.
const ENGINE: [&str; 4] = ["control", "capacity", "mbm", "session"];

/// The part of `LAYERS` that holds a module, and its row.
fn part_of(module: &Module) -> (&'static str, usize) {
    let parts = LAYERS.iter().enumerate().flat_map(|(row, parts)| parts.iter().map(move |&part| (part, row)));
    parts
        .filter(|(part, _)| format!("{module}::").starts_with(&format!("{part}::")))
        .max_by_key(|(part, _)| part.len())
        .unwrap_or_else(|| panic!("{module} has no place in LAYERS"))
}

fn wrong_way(graph: &Graph) -> Vec<String> {
    let imports = graph.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (from, to)));
    imports
        .filter(|(from, to)| {
            let (from_part, from_row) = part_of(from);
            let (to_part, to_row) = part_of(to);
            (from_part != to_part && to_row <= from_row) || (ENGINE.contains(&from_part) && to_part == "sys")
        })
        .map(|(from, to)| format!("{from} -> {to}"))
        .collect()
}

fn reaches(graph: &Graph, from: &Module, goal: &Module, seen: &mut BTreeSet<Module>) -> bool {
    from == goal
        || (seen.insert(from.clone()) && graph[from].iter().any(|next| reaches(graph, next, goal, seen)))
}

fn in_circles(graph: &Graph) -> Vec<String> {
    let imports = graph.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (from, to)));
    imports
        .filter(|(from, to)| reaches(graph, to, from, &mut BTreeSet::new()))
        .map(|(from, to)| format!("{from} -> {to}"))
        .collect()
}

#[test]
fn imports_point_down() {
    assert_eq!(wrong_way(&imports::of_crate()), [""; 0]);
}

#[test]
fn no_files_import_each_other() {
    assert_eq!(in_circles(&imports::of_crate()), [""; 0]);
}

#[test]
fn an_import_that_points_up_is_found_however_it_is_written() {
    for source in
        ["use crate::{cli::exit::Exit};", "use super::cli::Exit;", "fn f() { crate::cli::exit::now() }"]
    {
        let graph = imports::of_sources(&[
            ("cli".into(), "pub mod exit; pub use self::exit::Exit;".into()),
            ("cli::exit".into(), "use crate::units::Rate;".into()),
            ("units".into(), source.into()),
        ]);
        assert_eq!(wrong_way(&graph), ["units -> cli::exit"], "{source}");
        assert_eq!(in_circles(&graph), ["cli::exit -> units", "units -> cli::exit"], "{source}");
    }
}
