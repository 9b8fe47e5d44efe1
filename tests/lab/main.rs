//! The real program between network namespaces, with XDP really attached. These need root.

mod interop;
mod links;
mod next_hops;
mod reaching;
mod resilience;
mod service;
mod steering;
#[path = "../support/mod.rs"]
mod support;
mod tries;
mod untidy;
