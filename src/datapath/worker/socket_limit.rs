//! Keeps a socket's send buffer to what the kernel sends from it in a short time.
//!
//! The kernel works off what waits there in interrupts, at the cost of whoever runs next on that processor.
//! With megabytes waiting, a receiver there is left too little time to empty its own buffer.

use crate::units::{MILLI, Moment, Nanos};

const WINDOW: Nanos = 2 * MILLI;
/// A rate is not taken over less.
const LEAST_SPAN: Nanos = 10 * MILLI;
/// A little more than a process without privileges has long been able to ask for.
const LEAST_BYTES: usize = 512 << 10;

#[derive(Debug)]
pub struct SocketLimit {
    bytes: usize,
    most: usize,
    since: Option<Moment>,
    pub sent_bytes: u64,
}

impl SocketLimit {
    /// `most` is the buffer that the socket begins with.
    pub fn new(most: usize) -> Self {
        Self { bytes: most, most, since: None, sent_bytes: 0 }
    }

    /// The size that the buffer should have, if that has changed.
    pub fn review(&mut self, now: Moment) -> Option<usize> {
        let span = now.since(*self.since.get_or_insert(now));
        if span < LEAST_SPAN || self.sent_bytes == 0 {
            return None;
        }
        self.since = Some(now);
        let in_window = std::mem::take(&mut self.sent_bytes).saturating_mul(WINDOW) / span;
        // By halves, so that one stall does not hold a fast flow back.
        let fitting = (in_window as usize).max(self.bytes / 2).max(LEAST_BYTES).min(self.most);
        (std::mem::replace(&mut self.bytes, fitting) != fitting).then_some(fitting)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The changes after periods of 25 ms, in each of which so many megabytes were sent.
    fn changes<const N: usize>(most: usize, megabytes: [u64; N]) -> [Option<usize>; N] {
        let mut limit = SocketLimit::new(most);
        let mut now = Moment(0);
        limit.review(now);
        megabytes.map(|sent| {
            now += 25 * MILLI;
            limit.sent_bytes += sent * 1_000_000;
            limit.review(now)
        })
    }

    #[test]
    fn the_buffer_shrinks_by_halves_and_grows_back_at_once() {
        assert_eq!(
            changes(4 << 20, [1, 1, 1, 1, 25, 100]),
            [Some(2 << 20), Some(1 << 20), Some(512 << 10), None, Some(2_000_000), Some(4 << 20)]
        );
    }

    #[test]
    fn an_idle_socket_and_one_that_the_host_keeps_small_are_left_alone() {
        assert_eq!(changes(4 << 20, [0, 0]), [None, None]);
        assert_eq!(changes(425_984, [1, 100]), [None, None]);
    }
}
