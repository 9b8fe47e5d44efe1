//! The keeper's thread. It reads nothing that comes from the network.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use log::warn;

use super::keeper::Keeper;
use super::state::PortsState;
use super::trust::Evidence;
use crate::sys::{clock, process};
use crate::units::{MILLI, Moment, Nanos};

/// The kernel announces no change of queues, so we look.
const SURVEY: Nanos = 500 * MILLI;
const CLOCK_REFIT: Nanos = 250 * MILLI;
/// While flows run.
const DROP_COUNT: Nanos = 50 * MILLI;
const REQUESTS: usize = 256;

#[derive(Clone, Copy, Debug)]
pub enum Request {
    /// The first flow has begun.
    Wake,
    Release,
    /// Of the ports with these bits.
    Weigh(u64, Evidence),
}

struct Shared {
    state: Mutex<Arc<PortsState>>,
    flows_run: AtomicBool,
}

pub struct KeeperThread {
    shared: Arc<Shared>,
    requests: Option<SyncSender<Request>>,
    thread: Option<JoinHandle<()>>,
}

fn publish(shared: &Shared, state: PortsState) {
    let old = std::mem::replace(
        &mut *shared.state.lock().unwrap_or_else(PoisonError::into_inner),
        state.clone().into(),
    );
    if let Some(reason) = state.fallback.as_deref().filter(|_| state.fallback != old.fallback) {
        warn!(reason; "an interface is without XDP, so its tests run on sockets");
    }
    if let Some(reason) = state.failure.as_deref().filter(|_| state.failure != old.failure) {
        warn!(reason; "no test can work");
    }
}

fn keep(mut keeper: Keeper, shared: &Shared, requests: &Receiver<Request>) {
    let mut next_survey = Moment(0);
    let mut next_refit = Moment(0);
    let mut next_count = Moment(0);
    loop {
        let now = clock::now();
        let flows_run = shared.flows_run.load(Relaxed);
        if !flows_run {
            keeper.forget_drops();
        } else if now >= next_count {
            keeper.count_drops();
            next_count = now + DROP_COUNT;
        }
        if now >= next_survey {
            keeper.survey(now, flows_run);
            publish(shared, keeper.state(now));
            next_survey = now + SURVEY;
        }
        if now >= next_refit {
            keeper.refit_clocks();
            next_refit = now + CLOCK_REFIT;
        }
        let due = next_survey.min(next_refit).min(if flows_run { next_count } else { Moment::NEVER });
        match requests.recv_timeout(Duration::from_nanos(due.since(clock::now()))) {
            Ok(Request::Release) => {
                keeper.release(clock::now());
                next_survey = Moment(0);
            }
            Ok(Request::Weigh(bits, evidence)) => keeper.weigh(clock::now(), bits, evidence),
            Ok(Request::Wake) | Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

impl KeeperThread {
    /// With `confine`, the thread keeps only the capabilities that attaching needs, and none if it never will.
    pub fn start(keeper: Keeper, confine: bool) -> io::Result<Self> {
        // The caller reports a fallback at the start, and `publish` a failure.
        let state = Mutex::new(PortsState { failure: None, ..keeper.state(clock::now()) }.into());
        let shared = Arc::new(Shared { state, flows_run: AtomicBool::new(false) });
        publish(&shared, keeper.state(clock::now()));
        let (sender, requests) = sync_channel(REQUESTS);
        let (confined, outcome) = sync_channel(1);
        let theirs = shared.clone();
        let thread = std::thread::Builder::new().name("ports".into()).spawn(move || {
            let _ = confined.send(match (confine, keeper.maps.is_some()) {
                (false, _) => Ok(()),
                (true, true) => process::keep_xdp_capabilities(),
                (true, false) => process::drop_capabilities(),
            });
            keep(keeper, &theirs, &requests);
        })?;
        let started = Self { shared, requests: Some(sender), thread: Some(thread) };
        outcome.recv().map_err(io::Error::other)?.map(|()| started)
    }

    pub fn state(&self) -> Arc<PortsState> {
        self.shared.state.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Never waits. A keeper that is busy attaching may miss some.
    pub fn ask(&self, request: Request) {
        self.requests.iter().for_each(|requests| _ = requests.try_send(request));
    }

    pub fn set_flows_run(&self, flows_run: bool) {
        if !self.shared.flows_run.swap(flows_run, Relaxed) && flows_run {
            self.ask(Request::Wake);
        }
    }
}

impl Drop for KeeperThread {
    fn drop(&mut self) {
        self.requests = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
