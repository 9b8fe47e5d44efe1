//! Which of the listeners' queues the control loop is watching.

use std::io;
use std::os::fd::BorrowedFd;

use super::listener::Listener;
use crate::sys::control_socket::Queue;
use crate::sys::wait::Watchlist;
use crate::units::{MILLI, Moment, Nanos};

/// Above the number of any connection, with which they share the watchlist.
const FIRST_KEY: u64 = 1 << 63;
/// Waking for a request costs several times as much as refusing it, so a flood's requests are left to gather.
const REST: Nanos = 10 * MILLI;

#[derive(Clone, Copy, Debug)]
pub struct SetupQueue {
    pub listener: usize,
    pub queue: Queue,
    key: u64,
}

impl SetupQueue {
    fn descriptor(self, listeners: &[Listener]) -> io::Result<BorrowedFd<'_>> {
        listeners[self.listener].socket.descriptor(self.queue)
    }
}

#[derive(Default)]
pub struct SetupQueues {
    /// In the order of their keys.
    all: Vec<SetupQueue>,
    resting: Vec<(SetupQueue, Moment)>,
}

impl SetupQueues {
    pub fn watch(listeners: &[Listener], watchlist: &Watchlist) -> io::Result<Self> {
        let mut queues = Self::default();
        for (index, listener) in listeners.iter().enumerate() {
            for queue in listener.socket.readable_queues() {
                let queue = SetupQueue { listener: index, queue, key: FIRST_KEY + queues.all.len() as u64 };
                watchlist.add(queue.descriptor(listeners)?, queue.key)?;
                queues.all.push(queue);
            }
        }
        Ok(queues)
    }

    pub fn get(&self, key: u64) -> Option<SetupQueue> {
        self.all.get(key.checked_sub(FIRST_KEY)? as usize).copied()
    }

    pub fn rest(&mut self, queue: SetupQueue, now: Moment, listeners: &[Listener], watchlist: &Watchlist) {
        if let Ok(descriptor) = queue.descriptor(listeners) {
            watchlist.remove(descriptor);
            self.resting.push((queue, now + REST));
        }
    }

    /// Gives when the next rest ends. A queue that the kernel will not watch just now rests again.
    pub fn end_rests(&mut self, now: Moment, listeners: &[Listener], watchlist: &Watchlist) -> Moment {
        self.resting.retain_mut(|(queue, end)| {
            if now < *end {
                return true;
            }
            *end = now + REST;
            queue.descriptor(listeners).and_then(|descriptor| watchlist.add(descriptor, queue.key)).is_err()
        });
        self.resting.iter().map(|&(_, end)| end).min().unwrap_or(Moment::NEVER)
    }
}
