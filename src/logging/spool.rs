//! Hands items to a thread that writes them out. If that thread is stuck, items are lost, never time.

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

const RETRY: Duration = Duration::from_secs(1);

struct State<T> {
    waiting: Vec<T>,
    waiting_bytes: usize,
    /// What the thread has taken and not yet written.
    taken: usize,
    taken_bytes: usize,
    lost: u64,
    closing: bool,
}

pub struct Spool<T> {
    max_bytes: usize,
    /// Never held across a write.
    state: Mutex<State<T>>,
    changed: Condvar,
}

impl<T: Send + 'static> Spool<T> {
    pub fn new(max_bytes: usize) -> Arc<Self> {
        let state = State {
            waiting: Vec::new(),
            waiting_bytes: 0,
            taken: 0,
            taken_bytes: 0,
            lost: 0,
            closing: false,
        };
        Arc::new(Self { max_bytes, state: Mutex::new(state), changed: Condvar::new() })
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn push(&self, item: T, bytes: usize) {
        let mut state = self.lock();
        if state.waiting_bytes + state.taken_bytes + bytes > self.max_bytes {
            state.lost += 1;
            return;
        }
        state.waiting.push(item);
        state.waiting_bytes += bytes;
        self.changed.notify_all();
    }

    /// Counts an item that the writer gave up on.
    pub fn count_lost(&self) {
        self.lock().lost += 1;
    }

    pub fn lost(&self) -> u64 {
        self.lock().lost
    }

    /// Starts the thread. If `write` says false, it gets the same items and any new ones a second later.
    pub fn start(
        self: &Arc<Self>,
        name: &str,
        write: impl FnMut(&[T]) -> bool + Send + 'static,
    ) -> io::Result<()> {
        let spool = self.clone();
        std::thread::Builder::new().name(name.into()).spawn(move || spool.write_until_closed(write)).map(drop)
    }

    fn write_until_closed(&self, mut write: impl FnMut(&[T]) -> bool) {
        let mut batch = Vec::new();
        loop {
            let is_idle =
                |state: &mut State<T>| batch.is_empty() && state.waiting.is_empty() && !state.closing;
            let mut state =
                self.changed.wait_while(self.lock(), is_idle).unwrap_or_else(PoisonError::into_inner);
            batch.extend(std::mem::take(&mut state.waiting));
            state.taken = batch.len();
            state.taken_bytes += std::mem::take(&mut state.waiting_bytes);
            let last_try = state.closing;
            drop(state);
            if batch.is_empty() {
                return;
            }
            let written = write(&batch);
            if !written && !last_try {
                drop(self.changed.wait_timeout_while(self.lock(), RETRY, |state| !state.closing));
                continue;
            }
            batch = Vec::new();
            let mut state = self.lock();
            state.lost += if written { 0 } else { state.taken as u64 };
            state.taken = 0;
            state.taken_bytes = 0;
            self.changed.notify_all();
        }
    }

    /// Waits a while for all to be written. Gives the number of items that never were.
    pub fn close(&self, patience: Duration) -> u64 {
        let unwritten = |state: &State<T>| (state.waiting.len() + state.taken) as u64;
        let mut state = self.lock();
        state.closing = true;
        self.changed.notify_all();
        let waited = self.changed.wait_timeout_while(state, patience, |state| unwritten(state) > 0);
        let (state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.lost + unwritten(&state)
    }
}
