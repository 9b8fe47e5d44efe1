//! What we tell systemd. Its socket blocks while it is busy, so a thread does the telling.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use crate::logging::spool::Spool;
use crate::units::{Moment, Nanos};

const MAX_NOTICES: usize = 64;

pub struct Supervisor {
    notices: Arc<Spool<NotifyState<'static>>>,
    watchdog: Option<Nanos>,
    next_sign_of_life: Moment,
}

impl Supervisor {
    pub fn start() -> io::Result<Self> {
        let notices = Spool::new(MAX_NOTICES);
        notices.start("notify", |notices| {
            notices.chunks(1).for_each(|notice| _ = sd_notify::notify(notice));
            true
        })?;
        let watchdog = sd_notify::watchdog_enabled().map(|period| period.as_nanos() as Nanos / 3);
        Ok(Self { notices, watchdog, next_sign_of_life: Moment(0) })
    }

    pub fn tell(&self, notice: NotifyState<'static>) {
        self.notices.push(notice, 1);
    }

    /// Only the control loop calls this, so that the watchdog notices if it is stuck.
    pub fn show_life(&mut self, now: Moment) {
        if let Some(period) = self.watchdog.filter(|_| now >= self.next_sign_of_life) {
            self.tell(NotifyState::Watchdog);
            self.next_sign_of_life = now + period;
        }
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.notices.close(Duration::from_millis(200));
    }
}
