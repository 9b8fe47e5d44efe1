//! One reader of `status` or of the metrics port, on a socket that never blocks.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use crate::units::{Moment, Nanos, SECOND};

/// For the whole exchange. Prometheus gives up after as long.
const PATIENCE: Nanos = 10 * SECOND;
const MAX_REQUEST: usize = 8192;

pub trait Stream: Read + Write + AsFd {}

impl<T: Read + Write + AsFd> Stream for T {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Page {
    Status,
    Metrics,
    Health,
    Unknown,
}

/// One serves all who asked at the same time.
pub struct Answer {
    /// Empty for `status`, which is no HTTP.
    pub head: Arc<[u8]>,
    pub body: Arc<[u8]>,
}

enum Phase {
    Asking(Vec<u8>),
    Waiting { page: Page, wants_body: bool },
    Reading { head: Arc<[u8]>, body: Arc<[u8]>, sent: usize },
    Done,
}

pub struct Reader {
    stream: Box<dyn Stream>,
    phase: Phase,
    deadline: Moment,
}

/// `None` while the request is incomplete.
fn parse(request: &[u8]) -> io::Result<Option<Phase>> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Request::new(&mut headers);
    if parsed.parse(request).map_err(io::Error::other)?.is_partial() {
        return Ok(None);
    }
    let page = match (parsed.method, parsed.path.and_then(|path| path.split('?').next())) {
        (Some("GET" | "HEAD"), Some("/metrics")) => Page::Metrics,
        (Some("GET" | "HEAD"), Some("/health")) => Page::Health,
        _ => Page::Unknown,
    };
    Ok(Some(Phase::Waiting { page, wants_body: parsed.method != Some("HEAD") }))
}

impl Reader {
    pub fn of_status(now: Moment, stream: Box<dyn Stream>) -> Self {
        Self {
            stream,
            phase: Phase::Waiting { page: Page::Status, wants_body: true },
            deadline: now + PATIENCE,
        }
    }

    pub fn of_http(now: Moment, stream: Box<dyn Stream>) -> Self {
        Self { stream, phase: Phase::Asking(Vec::new()), deadline: now + PATIENCE }
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }

    pub fn is_asking(&self) -> bool {
        matches!(self.phase, Phase::Asking(_))
    }

    pub fn is_over(&self, now: Moment) -> bool {
        matches!(self.phase, Phase::Done) || now >= self.deadline
    }

    pub fn wanted(&self) -> Option<Page> {
        if let Phase::Waiting { page, .. } = self.phase { Some(page) } else { None }
    }

    pub fn give(&mut self, answer: &Answer) {
        let wants_body = matches!(self.phase, Phase::Waiting { wants_body: true, .. });
        let body = if wants_body { answer.body.clone() } else { Arc::default() };
        self.phase = Phase::Reading { head: answer.head.clone(), body, sent: 0 };
    }

    /// Goes as far as the socket allows.
    pub fn advance(&mut self) {
        if self.try_advance().is_err_and(|error| error.kind() != io::ErrorKind::WouldBlock) {
            self.phase = Phase::Done;
        }
    }

    fn try_advance(&mut self) -> io::Result<()> {
        match &mut self.phase {
            Phase::Asking(request) => {
                let mut buffer = [0; MAX_REQUEST];
                let len = self.stream.read(&mut buffer[request.len()..])?;
                request.extend(&buffer[request.len()..][..len]);
                match parse(request)? {
                    Some(phase) => self.phase = phase,
                    None if len == 0 => self.phase = Phase::Done,
                    None => {}
                }
            }
            Phase::Reading { head, body, sent } => {
                while *sent < head.len() + body.len() {
                    let rest = if *sent < head.len() { &head[*sent..] } else { &body[*sent - head.len()..] };
                    *sent += self.stream.write(rest)?;
                }
                self.phase = Phase::Done;
            }
            Phase::Waiting { .. } | Phase::Done => {}
        }
        Ok(())
    }
}
