//! RFC 8337 plans and results, as text and JSON.

use serde_json::{Value, json};
use strum::VariantArray;

use super::text::wrapped;
use super::tr181::joined;
use super::{mbps, rounded};
use crate::datapath::Carrier;
use crate::mbm::finding::{Finding, Verdict};
use crate::mbm::plan::{self, HEADER_OVERHEAD, Model, Spec, Target, Test};
use crate::mbm::sprt::Sprt;
use crate::result::problem::Problem;
use crate::units::{Nanos, millis, seconds};
use crate::wire::mbm::Evidence;

#[derive(Clone, Copy, Debug)]
pub struct TestResult {
    pub spec: Spec,
    pub finding: Finding,
    pub evidence: Evidence,
    pub carrier: Carrier,
}

fn ms(span: Nanos) -> f64 {
    rounded(millis(span), 3)
}

fn specs(target: &Target) -> impl Iterator<Item = Spec> {
    Test::VARIANTS.iter().filter_map(|&test| target.spec(test))
}

fn pattern(spec: &Spec) -> String {
    let packets = spec.rhythm().0;
    let headway = ms(spec.rhythm().1);
    match spec.test {
        Test::Paced | Test::Background => format!("1 packet every {headway} ms"),
        Test::Windowed => "a constant window".to_owned(),
        Test::Slowstart => format!("{packets} in fours, every {headway} ms"),
        Test::SenderBursts | Test::SustainedBursts => format!("{packets} at once, every {headway} ms"),
        Test::SlowstartAqm => "slowstart until loss, 3 times".to_owned(),
        _ => format!("window + 1 every {} packets", 2 * spec.window),
    }
}

fn target_json(target: &Target) -> Value {
    json!({
        "target_rate_mbps": target.rate.as_mbps(),
        "target_rtt_ms": ms(target.rtt),
        "target_mtu": target.mtu,
        "header_overhead": HEADER_OVERHEAD,
        "model": target.model.to_string(),
        "target_window_size": target.window(),
        "target_run_length": target.run_length(target.model),
        "reference_run_length": target.run_length(Model::Reference),
        "queueless_reno_run_length": target.run_length(Model::QueuelessReno),
        "share": target.share,
        "burst_derating": target.burst_derating,
        "run_length_derating": target.run_length_derating,
        "subpath_run_length": target.subpath_run_length(),
        "bursts": target.bursts(),
        "sequential_test": specs(target).next().map(|Spec { sprt, .. }| json!({
            "alpha": target.alpha, "beta": target.beta, "h1": sprt.h1, "h2": sprt.h2, "slope": sprt.slope,
            "packets_to_pass": sprt.shortest_pass(),
        })),
    })
}

pub fn plan_json(target: &Target) -> Value {
    let tests = specs(target).map(|spec| {
        json!({
            "test": spec.test.to_string(),
            "default": Test::CAPACITY.contains(&spec.test),
            "pattern": pattern(&spec),
            "expected_packets": spec.expected_packets(),
            "expected_bytes": spec.expected_packets() * u64::from(spec.mtu),
            "expected_seconds": rounded(seconds(spec.expected_time()), 2),
        })
    });
    joined([target_json(target), json!({"tests": tests.collect::<Vec<_>>()})])
}

/// Why no test can be built for a target whose run length is out of range.
pub fn untestable(target: &Target) -> String {
    let run_length = target.subpath_run_length();
    if run_length < Sprt::MIN_RUN_LENGTH.into() {
        format!(
            "a run length of {run_length} is too short to test; it must be at least {}. Raise --rate or --rtt",
            Sprt::MIN_RUN_LENGTH
        )
    } else {
        let most = plan::MAX_RUN_LENGTH;
        let hours = run_length as f64 / target.window() as f64 * seconds(target.rtt) / 3600.0;
        format!(
            "a run length of {run_length} would take {hours:.1} hours to test; it must be at most {most}. Lower --rate or --rtt"
        )
    }
}

pub fn target_text(target: &Target) -> String {
    let window = target.window();
    let run_length = target.run_length(target.model);
    format!(
        "Target: {} over {} ms, MTU {}\n  target_window_size  {window} packets\n  target_run_length   {run_length} packets, {} bursts ({} model)\n",
        target.rate,
        ms(target.rtt),
        target.mtu,
        run_length / window,
        target.model,
    )
}

pub fn plan_text(target: &Target) -> String {
    let other = if target.model == Model::Reference { Model::QueuelessReno } else { Model::Reference };
    let mut lines = vec![
        format!("{:22}{} packets ({other} model)", "", target.run_length(other)),
        format!(
            "  this subpath        {} packets, {} bursts ({}% of the loss budget, derated to {}%)",
            target.subpath_run_length(),
            target.bursts(),
            rounded(target.share * 100.0, 2),
            rounded(target.run_length_derating * 100.0, 2)
        ),
    ];
    if let Some(Spec { sprt, .. }) = specs(target).next() {
        lines.extend([
            format!("\nSequential test on n packets (alpha {}, beta {}):", target.alpha, target.beta),
            format!(
                "  pass when marks <= {:.4e} n - {:.3}; with none, at n = {}",
                sprt.slope,
                sprt.h1,
                sprt.shortest_pass()
            ),
            format!("  fail when marks >= {:.4e} n + {:.3}", sprt.slope, sprt.h2),
            format!("\n{:<22}{:<35}{:>10}{:>11}", "Test (* by default)", "Pattern", "Seconds", "MB"),
        ]);
    } else {
        lines.push(format!("\n{}", wrapped(&format!("No test can be run: {}.", untestable(target)), "")));
    }
    lines.extend(specs(target).map(|spec| {
        let name = format!("{}{}", spec.test, if Test::CAPACITY.contains(&spec.test) { "*" } else { "" });
        let megabytes = spec.expected_packets() as f64 * f64::from(spec.mtu) / 1e6;
        format!("{name:<22}{:<35}{:>10.1}{megabytes:>11.1}", pattern(&spec), seconds(spec.expected_time()))
    }));
    target_text(target) + &lines.join("\n") + "\n"
}

fn run_length_failure(test: Test) -> &'static str {
    match test {
        Test::Background => {
            "The path loses packets even when it is nearly idle, too often for TCP to reach the target. Look for a faulty link or constant congestion."
        }
        Test::Slowstart => {
            "The bottleneck's queue cannot absorb a slowstart burst, so TCP would leave slowstart early and climb slowly. It needs a larger buffer."
        }
        Test::SenderBursts => {
            "The path cannot absorb a window that a server sends at once after a pause, so each such pause would cost losses."
        }
        Test::SustainedBursts => {
            "The path cannot absorb a full window at a server's speed every RTT. If `paced` passes, a buffer or a policer's burst is too small."
        }
        _ => {
            "The path loses or marks packets too often at the target rate, so TCP would slow down. It lacks the capacity, or has background loss."
        }
    }
}

impl TestResult {
    /// What the finding means for the network.
    pub fn meaning(&self) -> String {
        let Evidence { figures, transfer, rtt_min, rtt_max, slipped, elapsed, largest_window, .. } =
            self.evidence;
        let queue = ms(figures.queue_at_mark);
        match self.finding {
            Finding::Met if self.spec.test.is_statistical() => String::new(),
            Finding::Met => format!("Queuing began at a window of {}; the queue reached {queue} ms.", figures.onset_window),
            Finding::RunLengthTooShort => run_length_failure(self.spec.test).to_owned(),
            Finding::RateNotReached => "A window that should give the target rate did not. The path lacks the capacity, or its RTT grows under load.".to_owned(),
            Finding::LossTooEarly => format!(
                "Loss began {} packets after queuing did, and TCP needs {}. The queue is too short to carry TCP through its sawtooth.",
                figures.packets_before_mark, self.spec.run_length
            ),
            Finding::QueueTooLong => format!(
                "The queue grew to {queue} ms, beyond twice the target RTT, without any loss or mark. One bulk transfer would delay all other traffic."
            ),
            Finding::LossTooHeavy => format!(
                "{} packets were lost in the first round trip of loss, as a token-bucket policer does it. TCP would often need a time-out to recover.",
                figures.marks_at_onset
            ),
            Finding::AcksHeldBack => format!(
                "The RTT rose {} ms above what the queue explains: data and acknowledgements block each other, and TCP would fall into stop-and-wait.",
                ms(figures.excess_rtt)
            ),
            Finding::PatternInaccurate => format!("Our sender was behind the pattern for {} of {} ms. Use a less busy host, or XDP.", ms(slipped), ms(elapsed)),
            Finding::HostDrops => format!("The receiving host itself dropped {} packets. Use a less busy host, or XDP.", transfer.host_drops),
            Finding::PathRttAboveTarget => format!("This path's own RTT, {} ms, is already above the target's.", ms(rtt_min)),
            Finding::EcnUnavailable => "ECN was asked for, but the server did not grant it or the path cleared it.".to_owned(),
            Finding::QueueNotDraining => "The queue kept growing or never drained, so the path probably lacks the capacity.".to_owned(),
            Finding::BackgroundLoss => "The first loss was not followed by others as a full queue's is, so it says nothing of the queue. Run `background` to measure such loss.".to_owned(),
            Finding::BurstTooSlow => "The bursts took over half as long to send as to be acknowledged, so they did not load the queue as slowstart does.".to_owned(),
            Finding::BudgetSpent => "The time ran out before the evidence decided. Allow more with --budget.".to_owned(),
            Finding::Interrupted => "The test was stopped before it decided.".to_owned(),
            Finding::NoCriterion => format!(
                "The RFC sets no criterion. On average {} packets came before the first mark, at a queue of {queue} ms (it suggests at least {} ms), \
                 and {} were lost or marked. The window reached {largest_window}, and the RTT {} ms.",
                figures.packets_before_mark,
                ms(self.spec.rtt / 2),
                figures.marks_at_onset,
                ms(rtt_max)
            ),
        }
    }

    pub fn text(&self) -> String {
        let transfer = &self.evidence.transfer;
        let line = format!(
            "{:<22}{:<14}{} packets, {} lost, {} marked, {:.1} s\n",
            self.spec.test.to_string(),
            self.finding.verdict().to_string(),
            transfer.judged,
            transfer.lost,
            transfer.ce_marks,
            seconds(self.evidence.elapsed)
        );
        Some(self.meaning())
            .filter(|meaning| !meaning.is_empty())
            .map_or(line.clone(), |meaning| line + &wrapped(&meaning, "  ") + "\n")
    }

    fn json(&self) -> Value {
        let Evidence { figures, transfer, .. } = self.evidence;
        let bottleneck = crate::units::Rate::of(self.spec.mtu.into(), self.evidence.bottleneck_gap.into());
        json!({
            "test": self.spec.test.to_string(),
            "verdict": self.finding.verdict().to_string(),
            "reason": <&str>::from(self.finding),
            "meaning": self.meaning(),
            "pattern": pattern(&self.spec),
            "datapath": self.carrier.to_string(),
            "evidence": {
                "sent": self.evidence.sent,
                "judged": transfer.judged,
                "lost": transfer.lost,
                "ce_marks": transfer.ce_marks,
                "host_drops": transfer.host_drops,
                "reordered": transfer.reordered,
                "reorder_extent": transfer.reorder_extent,
                "elapsed_ms": ms(self.evidence.elapsed),
                "slipped_ms": ms(self.evidence.slipped),
                "rtt_min_ms": ms(self.evidence.rtt_min),
                "rtt_max_ms": ms(self.evidence.rtt_max),
                "bottleneck_mbps": (bottleneck.0 > 0).then(|| mbps(bottleneck)),
                "largest_window": self.evidence.largest_window,
                "onset_window": figures.onset_window,
                "packets_before_mark": figures.packets_before_mark,
                "marks_at_onset": figures.marks_at_onset,
                "queue_at_mark_ms": ms(figures.queue_at_mark),
                "excess_rtt_ms": ms(figures.excess_rtt),
            },
        })
    }
}

/// A suite that was cut short cannot pass.
pub fn suite_verdict(results: &[TestResult], problem: Option<&Problem>) -> Verdict {
    Finding::overall(results.iter().map(|result| result.finding).chain(problem.map(|_| Finding::Interrupted)))
}

pub fn suite_json(
    target: &Target,
    direction: &str,
    results: &[TestResult],
    problem: Option<&Problem>,
) -> Value {
    json!({
        "verdict": suite_verdict(results, problem).to_string(),
        "error": problem.map(ToString::to_string),
        "direction": direction,
        "plan": target_json(target),
        "tests": results.iter().map(TestResult::json).collect::<Vec<_>>(),
    })
}
