//! Our own search: grow by multiples until delivery stops following, then hold a short standing queue.
//! `docs/fast-search.md` explains it.

use super::feedback::Feedback;
use crate::session::params::{MIN_RATE, TestParams};
use crate::units::{MILLI, Moment, Nanos, Rate, millis, ratio, seconds};

const START: Rate = Rate::mbps(2);
/// Growth in 50 ms on a short path: gentle on slow links, where an overshoot costs a large share of all
/// packets, and steep above.
const GENTLE_GROWTH: f64 = 0.3;
const STEEP_GROWTH: f64 = 0.5;
/// Of what was delivered, since on a long path the rate runs far ahead of that.
const STEEP_FROM: Rate = Rate::mbps(110);
/// The first step of a probe, which doubles while nothing pushes back.
const FIRST_PROBE: f64 = 0.004;

/// A queue that never falls below this in a trial interval is standing. The wire's unit is 1 ms.
const STANDING_MS: f64 = 2.0;
/// The first report understates the jitter, as the floor is still being found. So the second cannot tell it from a queue.
const EARLY_REPORTS: u8 = 2;
const MOST_JITTER_MS: f64 = 30.0;
const TARGET_MS: f64 = 15.0;
const LEAST_TARGET_MS: f64 = 2.5;

#[derive(Clone, Copy, Debug)]
pub struct FastSearch {
    rate: f64,
    ceiling: f64,
    trial: Nanos,
    error_thresh: u64,
    upper_thresh_ms: f64,
    rtt: Nanos,
    /// The next step up, as a share of the rate.
    step: f64,
    /// Bits delivered, and the time that it took, while the bottleneck was full. Older ones fade.
    full_bits: f64,
    full_seconds: f64,
    was_full: bool,
    /// Delay that does not go away when we slow down: other traffic's queue, or clocks that drift.
    floor_ms: f64,
    /// How far the delay varied before the bottleneck first filled, and its top in the latest interval.
    jitter_ms: f64,
    last_top_ms: f64,
    target_ms: f64,
    /// Since when we have been trying to shorten the queue, and how long it was then.
    draining: Option<(Moment, f64)>,
    /// Until then, feedback still describes a rate that we have since given up.
    stale_until: Moment,
    best_delivered: f64,
    /// The highest rate that we have given.
    highest: f64,
    reports: u8,
}

impl FastSearch {
    pub fn new(now: Moment, params: &TestParams, start: Rate, ceiling: Rate) -> Self {
        Self {
            rate: if start == Rate(0) && params.held_sub_intervals == 0 { START } else { start }.0 as f64,
            ceiling: ceiling.0 as f64,
            trial: params.trial(),
            error_thresh: params.seq_err_thresh.into(),
            upper_thresh_ms: params.upper_thresh_ms.into(),
            rtt: 0,
            step: STEEP_GROWTH,
            full_bits: 0.0,
            full_seconds: 0.0,
            was_full: false,
            floor_ms: 0.0,
            jitter_ms: 0.0,
            last_top_ms: 0.0,
            target_ms: TARGET_MS.min(f64::from(params.low_thresh_ms) / 2.0).max(LEAST_TARGET_MS),
            draining: None,
            stale_until: now,
            best_delivered: START.0 as f64,
            highest: 0.0,
            reports: 0,
        }
    }

    pub fn rate(&self) -> Rate {
        Rate(self.rate as u64)
    }

    /// From a change of rate to the first feedback that shows all of it.
    fn lag(&self) -> Nanos {
        self.rtt + self.trial
    }

    /// A path cannot go on delivering more than it was ever offered, whatever a report says.
    fn delivered(&self, feedback: &Feedback) -> f64 {
        (feedback.delivered.0 as f64).min(1.05 * self.highest)
    }

    fn set_rate(&mut self, rate: f64) {
        self.rate = rate.max(MIN_RATE.0 as f64).min(self.ceiling);
    }

    pub fn back_off(&mut self, now: Moment) {
        self.set_rate((self.rate * 0.8).min(self.rate - 1e6));
        self.step = FIRST_PROBE;
        self.stale_until = now + self.lag();
    }

    pub fn on_feedback(&mut self, now: Moment, feedback: &Feedback) {
        self.rtt = feedback.rtt_min.unwrap_or(self.rtt).min(1000 * MILLI);
        if feedback.datagrams == 0 || feedback.elapsed < self.trial / 4 {
            return;
        }
        self.reports = self.reports.saturating_add(1);
        self.highest = self.highest.max(self.rate);
        let delivered = self.delivered(feedback);
        self.best_delivered = self.best_delivered.max(delivered);
        self.floor_ms = self.floor_ms.min(millis(feedback.delay.min()));
        self.learn_jitter(feedback);
        let least = millis(feedback.delay.min()) - self.floor_ms - self.jitter_ms;
        let mean = (millis(feedback.delay.mean()) - self.floor_ms - self.jitter_ms).max(0.0);
        let loss = ratio(feedback.errors, feedback.errors + feedback.datagrams);
        let lossy =
            (feedback.errors > self.error_thresh && loss > 0.004) || (feedback.errors >= 3 && loss > 0.05);
        let is_standing = least >= STANDING_MS && self.reports > EARLY_REPORTS;

        if is_standing || lossy || feedback.marked {
            self.settle(now, feedback, mean, lossy || feedback.marked);
        } else if feedback.rtt_min.is_some() {
            self.grow(now, mean);
        }
    }

    /// Under a growing load, a queue begins each interval where it ended the last, and climbs from there. Delay that
    /// came and went in two is jitter, though where packets keep their order it need not fall back to the floor.
    fn learn_jitter(&mut self, feedback: &Feedback) {
        let least = millis(feedback.delay.min());
        let top = millis(feedback.delay.max());
        let last_top = std::mem::replace(&mut self.last_top_ms, top);
        let twice = top.min(last_top);
        let fell_back = least < STANDING_MS || twice - least >= STANDING_MS.max(top - last_top);
        if self.full_seconds == 0.0 && twice > STANDING_MS && fell_back {
            self.jitter_ms = self.jitter_ms.max(twice.min(MOST_JITTER_MS));
        }
    }

    fn grow(&mut self, now: Moment, queue_ms: f64) {
        self.was_full = false;
        self.draining = None;
        if now < self.stale_until {
            return;
        }
        let growth = if self.best_delivered < STEEP_FROM.0 as f64 { GENTLE_GROWTH } else { STEEP_GROWTH };
        // A longer path answers later, so smaller steps limit the overshoot.
        let pace = millis(self.trial) / 50.0 * (80.0 / millis(self.lag()).max(80.0)).powf(0.6);
        let filling = queue_ms >= STANDING_MS;
        let step = self.step.min(growth) * if filling { 0.25 } else { 1.0 };
        self.step = (self.step * 2f64.powf(pace)).min(STEEP_GROWTH);
        // A sender that cannot keep up shows neither loss nor delay, so stay within reach of what arrives.
        let reach = 4.0 * self.best_delivered;
        self.set_rate(
            (self.rate.max(START.0 as f64 / 4.0) * (1.0 + step).powf(pace)).min(reach.max(self.rate)),
        );
    }

    fn settle(&mut self, now: Moment, feedback: &Feedback, queue_ms: f64, overflowing: bool) {
        let delivered = self.delivered(feedback);
        let elapsed = seconds(feedback.elapsed);
        let noise = 0.02 + 3.0 / feedback.datagrams as f64;
        let changed = (delivered * self.full_seconds - self.full_bits).abs() > noise * self.full_bits;
        let keep = if changed { 0.0 } else { 0.85 };
        self.full_bits = self.full_bits * keep + delivered * elapsed;
        self.full_seconds = self.full_seconds * keep + elapsed;
        let capacity = self.full_bits / self.full_seconds;

        let has_queue = queue_ms >= STANDING_MS;
        if has_queue && (overflowing || feedback.errors > 0) {
            self.target_ms = self.target_ms.min(0.6 * queue_ms).max(LEAST_TARGET_MS);
        }
        let excess_ms = self.excess_queue(now, queue_ms);
        let gain = if has_queue {
            // Close the gap over several lags, or the queue would swing.
            (-excess_ms / millis(4 * self.lag() + 2 * queue_ms as Nanos * MILLI)).clamp(-0.15, 0.02)
        } else if feedback.marked {
            -0.01
        } else {
            // A policer: there is no queue to watch, only loss.
            0.003
        };
        if !std::mem::replace(&mut self.was_full, true) || changed {
            self.stale_until = now + self.lag();
        }
        self.step = FIRST_PROBE;
        self.set_rate(capacity * (1.0 + gain));
    }

    /// How much longer the queue is than we want it. Delay that draining does not shorten is not ours.
    fn excess_queue(&mut self, now: Moment, queue_ms: f64) -> f64 {
        let excess = queue_ms - self.target_ms;
        match self.draining {
            _ if excess < 1.5 => self.draining = None,
            Some((_, then)) if queue_ms < then - 0.5 => self.draining = Some((now, queue_ms)),
            Some((since, _)) if now.since(since) > 4 * self.lag() + 2 * queue_ms as Nanos * MILLI => {
                // RFC 9097 asks for a lower rate above the upper threshold, whoever's queue it is.
                let room = (self.upper_thresh_ms - self.target_ms - self.floor_ms).max(0.0);
                self.floor_ms += queue_ms.min(room);
                self.draining = None;
                return excess - queue_ms.min(room);
            }
            Some(_) => {}
            None => self.draining = Some((now, queue_ms)),
        }
        excess
    }
}
