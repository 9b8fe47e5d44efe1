//! A snapshot as Prometheus metrics. A label holds our own word, or a key's name, which the encoder escapes.

use std::sync::atomic::AtomicU64;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::text::encode;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::histograms::{CAPACITY_BOUNDS, DELAY_BOUNDS, Distribution, Histogram, LOSS_BOUNDS};
use super::snapshot::{Counts, Snapshot, WorkerView};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;
type Samples = Vec<(Labels, f64)>;

struct Page(Registry);

impl Page {
    fn counter(&mut self, name: &str, help: &str, samples: Samples) {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        samples.iter().for_each(|(labels, value)| _ = family.get_or_create(labels).inc_by(*value));
        self.0.register(name, help, family);
    }

    fn gauge(&mut self, name: &str, help: &str, samples: Samples) {
        let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
        samples.iter().for_each(|(labels, value)| _ = family.get_or_create(labels).inc_by(*value));
        self.0.register(name, help, family);
    }
}

#[derive(Debug)]
struct Distributions(Vec<Distribution>);

impl Collector for Distributions {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        let mut family = |name: &str, help: &str, bounds: &[f64], pick: fn(&Distribution) -> &Histogram| {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
            self.0.iter().try_for_each(|series| {
                let Histogram { counts, sum } = pick(series);
                let buckets: Vec<_> =
                    bounds.iter().copied().chain([f64::INFINITY]).zip(counts.iter().copied()).collect();
                let labels = [("direction", series.direction.as_str()), ("key", series.key.as_str())];
                family.encode_family(&labels)?.encode_histogram::<NoLabelSet>(
                    *sum,
                    counts.iter().sum(),
                    &buckets,
                    None,
                )
            })
        };
        family("capacity_bits_per_second", "The maxima that searches found", &CAPACITY_BOUNDS, |series| {
            &series.capacity_bits_per_second
        })?;
        family("loss_ratio", "The loss over each whole search", &LOSS_BOUNDS, |series| &series.loss_ratio)?;
        family(
            "loaded_delay_seconds",
            "The delay that the load added at each search's maximum",
            &DELAY_BOUNDS,
            |series| &series.loaded_delay_seconds,
        )
    }
}

fn one(value: u64) -> Samples {
    vec![(Vec::new(), value as f64)]
}

fn by(label: &'static str, counts: &Counts) -> Samples {
    counts.iter().map(|(name, &count)| (vec![(label, name.clone())], count as f64)).collect()
}

fn by_direction(value: impl Fn(&str) -> f64) -> Samples {
    ["downstream", "upstream"]
        .map(|direction| (vec![("direction", direction.to_owned())], value(direction)))
        .into()
}

pub fn render(state: &Snapshot) -> String {
    let mut page = Page(Registry::with_prefix("udpstx"));
    let workers = |value: fn(&WorkerView) -> f64| -> Samples {
        state
            .workers
            .iter()
            .enumerate()
            .map(|(index, worker)| (vec![("worker", index.to_string())], value(worker)))
            .collect()
    };
    let running =
        |direction: &str| state.tests.iter().filter(|test| test.direction == direction).collect::<Vec<_>>();
    let info = vec![
        ("version", state.version.clone()),
        ("datapath", state.datapath.clone()),
        ("xdp_mode", state.xdp_mode.clone().unwrap_or_default()),
        ("timestamps", state.timestamps.clone()),
    ];
    page.gauge("info", "The version, data path and source of timestamps", vec![(info, 1.0)]);
    page.gauge("draining", "Whether the server is shutting down", one(state.draining.into()));
    page.gauge("failing", "Whether no test can work", one(state.failure.is_some().into()));
    page.gauge(
        "xdp_degraded",
        "Whether XDP fails tests, or has moved to a safer mode",
        one(state.xdp_degraded.into()),
    );
    page.counter(
        "xdp_faults",
        "Connections that got no packets through XDP",
        by("reason", &state.xdp_faults),
    );
    page.gauge("reload_failed", "Whether the last reload was refused", one(state.reload_failed.into()));
    page.gauge(
        "connections",
        "Connections that are running a test",
        by_direction(|each| running(each).len() as f64),
    );
    page.gauge("max_connections", "The limit on connections", one(state.max_connections as u64));
    let delivered = by_direction(|each| {
        running(each).iter().filter_map(|test| test.mbps).fold(0.0, |sum, mbps| sum + mbps * 1e6)
    });
    page.gauge(
        "delivered_bits_per_second",
        "What running tests delivered in their last sub-interval",
        delivered,
    );
    let reserved = by_direction(|each| {
        1e6 * if each == "upstream" { state.held.upstream_mbps } else { state.held.downstream_mbps }
    });
    page.gauge("reserved_bits_per_second", "Bandwidth that connections have reserved", reserved);

    let finished = state.finished.iter().map(|each| {
        let labels = vec![
            ("protocol", each.protocol.clone()),
            ("direction", each.direction.clone()),
            ("outcome", each.outcome.clone()),
        ];
        (labels, each.count as f64)
    });
    page.counter("tests", "Connections whose test has ended", finished.collect());
    page.counter("results", "Results by what limited them", by("limited_by", &state.limited_by));
    page.counter("refusals", "Sound requests that were turned down", by("reason", &state.refusals));
    page.counter("dropped_datagrams", "Datagrams that were not fit to use", by("reason", &state.drops));
    page.counter(
        "host_drops",
        "Test datagrams that this host failed to carry",
        by("place", &state.host_drops),
    );
    page.counter(
        "unusual_frames",
        "Frames from a peer that left work to a NIC",
        by("kind", &state.unusual_frames),
    );
    page.counter("abandoned_setups", "Connections that were never activated", one(state.abandoned_setups));
    page.counter("socket_fallbacks", "Connections that XDP could not carry", one(state.socket_fallbacks));
    page.counter(
        "stalls",
        "Times that a sender was not run for longer than it may catch up",
        one(state.stalls),
    );
    page.counter("lost_results", "Lines that the result log could not keep", one(state.lost_results));
    page.counter("lost_log_lines", "Lines that the log could not take", one(state.lost_log_lines));
    page.gauge(
        "journal_bytes",
        "Memory that holds running tests' results",
        one(state.held.journal_bytes as u64),
    );
    page.gauge("max_journal_bytes", "The limit on that memory", one(state.max_journal_bytes as u64));
    page.counter(
        "stopped_for_memory",
        "Connections that were stopped at that limit",
        one(state.stopped_for_memory),
    );
    page.counter("keyless_tests", "Tests without a key on a server that has keys", one(state.keyless_tests));
    page.gauge(
        "keyless_sources",
        "Sources whose last test this week had no key",
        one(state.keyless_sources as u64),
    );
    page.0.register_collector(Box::new(Distributions(state.distributions.clone())));
    page.counter("worker_cpu_seconds", "Processor time", workers(|worker| worker.cpu_seconds));
    page.counter("sent_packets", "Test datagrams sent", workers(|worker| worker.sent_packets as f64));
    page.counter("sent_bytes", "UDP payload sent", workers(|worker| worker.sent_bytes as f64));
    page.counter(
        "received_packets",
        "Test datagrams received",
        workers(|worker| worker.received_packets as f64),
    );
    page.counter("received_bytes", "UDP payload received", workers(|worker| worker.received_bytes as f64));

    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = encode(&mut text, &page.0);
    // An empty label set is valid, but older versions of Prometheus refuse it.
    let without_empty_set = |line: &str| match line.split_once("{} ") {
        Some((name, value)) if !name.contains('{') => format!("{name} {value}\n"),
        _ => format!("{line}\n"),
    };
    text.lines().map(without_empty_set).collect()
}
