//! Reads the configuration again on a thread of its own, since its disk may hang.

use std::io;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use anyhow::Result;

use crate::config::ServerConfig;

pub struct Reloader {
    wishes: SyncSender<()>,
    loaded: Receiver<Result<ServerConfig>>,
}

impl Reloader {
    pub fn start(load: impl Fn() -> Result<ServerConfig> + Send + 'static) -> io::Result<Self> {
        let (wishes, wished) = sync_channel(1);
        let (done, loaded) = sync_channel(1);
        std::thread::Builder::new()
            .name("reload".into())
            .spawn(move || wished.iter().try_for_each(|()| done.send(load()).ok()))?;
        Ok(Self { wishes, loaded })
    }

    /// A wish that is still waiting will read the newest files anyway.
    pub fn begin(&self) {
        let _ = self.wishes.try_send(());
    }

    pub fn finished(&self) -> Option<Result<ServerConfig>> {
        self.loaded.try_recv().ok()
    }
}
