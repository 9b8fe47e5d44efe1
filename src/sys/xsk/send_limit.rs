//! Keeps the frames in flight to what the port sends in a short time.
//!
//! A ring that suits 100GbE holds two seconds of a 10 Mbps port. Load that waited there would pass for the
//! path's delay, and hold up every other flow's Status PDUs.

use crate::units::{MILLI, Moment, Nanos};

const WINDOW: Nanos = 10 * MILLI;
/// Drivers may keep some frames until more are sent.
const LEAST: usize = 64;

#[derive(Debug)]
pub(super) struct SendLimit {
    pub frames: usize,
    most: usize,
    window_end: Moment,
    completed_before: u32,
    /// The fewest frames that were in flight during the window.
    standing: usize,
}

impl SendLimit {
    pub fn new(most: usize) -> Self {
        Self { frames: most, most, window_end: Moment(0), completed_before: 0, standing: 0 }
    }

    pub fn is_lowered(&self) -> bool {
        self.frames < self.most
    }

    /// `in_flight` leaves out those that were only just queued. `completed` counts all frames so far.
    #[inline]
    pub fn observe(&mut self, now: Moment, in_flight: usize, completed: u32) {
        self.standing = self.standing.min(in_flight);
        // A port that runs dry was only held up, and must not wait for the window's end.
        if in_flight < self.frames / 4 {
            self.frames = (2 * self.frames).min(self.most);
        }
        if now >= self.window_end {
            let sent = completed.wrapping_sub(self.completed_before) as usize;
            self.frames =
                if self.standing > sent { sent } else { self.frames.max(sent) }.max(LEAST).min(self.most);
            self.window_end = now + WINDOW;
            self.completed_before = completed;
            self.standing = in_flight;
        }
    }
}
