//! Serves snapshots to `udpstx status` and to Prometheus, on a thread of its own that no reader can hold up.

use std::collections::BTreeMap;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, SyncSender, channel, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;

use super::metrics;
use super::reader::{Answer, Page, Reader};
use super::snapshot::Snapshot;
use crate::sys::clock;
use crate::sys::wait::Bell;
use crate::units::{Moment, Nanos};

/// With the control loop.
const PATIENCE: Duration = Duration::from_secs(2);
/// At each of the two sockets. A new one takes the place of the oldest.
const MAX_READERS: usize = 64;
/// However eager the readers, snapshots take at most one part in this many of the control loop's time.
const SNAPSHOT_SHARE: Nanos = 10;

/// An abstract name belongs to the network namespace, as the port does, and a crash leaves nothing behind.
fn status_address(port: u16) -> io::Result<net::SocketAddr> {
    net::SocketAddr::from_abstract_name(format!("udpstx:{port}"))
}

/// Asks the server whose first control port is `port`.
pub fn fetch_status(port: u16) -> Result<Snapshot> {
    let stream = UnixStream::connect_addr(&status_address(port)?)
        .with_context(|| format!("no udpstx server runs on port {port} here"))?;
    stream.set_read_timeout(Some(2 * PATIENCE))?;
    serde_json::from_reader(io::BufReader::new(stream))
        .context("the server did not answer; only root and its own user may ask")
}

/// Takes a snapshot, and the processor time that it cost.
type Question = Sender<(Snapshot, Nanos)>;

/// `snapshot` is `None` if the control loop is stuck.
fn answer(page: Page, snapshot: Option<&Snapshot>) -> Answer {
    const PLAIN: &str = "text/plain; charset=utf-8";
    const UNAVAILABLE: &str = "503 Service Unavailable";
    let (status, kind, body) = match (page, snapshot) {
        (Page::Status, _) => {
            let body = snapshot.and_then(|snapshot| serde_json::to_vec(snapshot).ok()).unwrap_or_default();
            return Answer { head: Arc::default(), body: body.into() };
        }
        (Page::Unknown, _) => ("404 Not Found", PLAIN, "there are /metrics and /health\n".into()),
        (_, None) => (UNAVAILABLE, PLAIN, "the control loop does not answer\n".into()),
        (Page::Metrics, Some(snapshot)) => ("200 OK", metrics::CONTENT_TYPE, metrics::render(snapshot)),
        (Page::Health, Some(snapshot)) if snapshot.draining => (UNAVAILABLE, PLAIN, "draining\n".into()),
        (Page::Health, Some(Snapshot { failure: Some(reason), .. })) => {
            (UNAVAILABLE, PLAIN, format!("{reason}\n"))
        }
        (Page::Health, Some(_)) => ("200 OK", PLAIN, "ok\n".into()),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    Answer { head: head.as_bytes().into(), body: body.as_bytes().into() }
}

/// The snapshot names subscribers' addresses.
fn may_ask_status(stream: &UnixStream) -> bool {
    getsockopt(stream, PeerCredentials).is_ok_and(|peer| peer.uid() == 0 || peer.uid() == geteuid().as_raw())
}

/// Makes room first at the cost of one who has said nothing.
fn seat(readers: &mut Vec<Reader>, mut reader: Reader) {
    if readers.len() == MAX_READERS {
        readers.remove(readers.iter().position(Reader::is_asking).unwrap_or(0));
    }
    reader.advance();
    readers.push(reader);
}

/// The listening sockets, bound while we still have privileges.
pub struct Listeners {
    status: Option<UnixListener>,
    http: Option<TcpListener>,
}

impl Listeners {
    pub fn bind(port: u16, metrics: Option<SocketAddr>) -> Result<Self> {
        let status = UnixListener::bind_addr(&status_address(port)?)
            .inspect_err(|error| log::warn!(port, error:%; "`udpstx status` will not reach this server"));
        let bind = |address| {
            TcpListener::bind(address)
                .with_context(|| format!("cannot serve metrics on {address} (metrics.listen)"))
        };
        Ok(Self { status: status.ok(), http: metrics.map(bind).transpose()? })
    }

    pub fn serve(self) -> io::Result<Observer> {
        self.status.iter().try_for_each(|listener| listener.set_nonblocking(true))?;
        self.http.iter().try_for_each(|listener| listener.set_nonblocking(true))?;
        let (sender, questions) = sync_channel(1);
        let bell = Arc::new(Bell::new()?);
        let observer = Observer { questions, bell: bell.clone() };
        let work = move || {
            let mut service = Service {
                listeners: self,
                status_readers: Vec::new(),
                http_readers: Vec::new(),
                questions: sender,
                bell,
                next_question: Moment(0),
            };
            loop {
                service.turn();
            }
        };
        std::thread::Builder::new().name("observer".into()).spawn(work)?;
        Ok(observer)
    }
}

struct Service {
    listeners: Listeners,
    status_readers: Vec<Reader>,
    http_readers: Vec<Reader>,
    questions: SyncSender<Question>,
    bell: Arc<Bell>,
    next_question: Moment,
}

impl Service {
    fn turn(&mut self) {
        self.wait();
        // Out of descriptors, `accept` fails at once and for ever.
        if self.accept().is_err() {
            std::thread::sleep(Duration::from_millis(20));
        }
        self.readers().for_each(Reader::advance);
        if self.readers().any(|reader| reader.wanted().is_some()) {
            let snapshot = self.ask();
            let mut answers = BTreeMap::new();
            for (page, reader) in self.readers().filter_map(|reader| Some((reader.wanted()?, reader))) {
                reader.give(answers.entry(page).or_insert_with(|| answer(page, snapshot.as_ref())));
                reader.advance();
            }
        }
        let now = clock::now();
        self.status_readers.retain(|reader| !reader.is_over(now));
        self.http_readers.retain(|reader| !reader.is_over(now));
    }

    fn readers(&mut self) -> impl Iterator<Item = &mut Reader> {
        self.status_readers.iter_mut().chain(&mut self.http_readers)
    }

    fn wait(&self) {
        let listeners =
            self.listeners.status.iter().map(AsFd::as_fd).chain(self.listeners.http.iter().map(AsFd::as_fd));
        let readers = self.status_readers.iter().chain(&self.http_readers).map(|reader| {
            PollFd::new(
                reader.descriptor(),
                if reader.is_asking() { PollFlags::POLLIN } else { PollFlags::POLLOUT },
            )
        });
        let mut descriptors: Vec<_> =
            listeners.map(|listener| PollFd::new(listener, PollFlags::POLLIN)).chain(readers).collect();
        let _ = poll(&mut descriptors, PollTimeout::from(1000u16));
    }

    /// No more than can be seated, so that each is heard once before it can lose its place.
    fn accept(&mut self) -> io::Result<()> {
        let now = clock::now();
        let is_news = |error: &io::Error| error.kind() != io::ErrorKind::WouldBlock;
        for accepted in self.listeners.status.iter().flat_map(UnixListener::incoming).take(MAX_READERS) {
            match accepted {
                Ok(stream) if may_ask_status(&stream) => {
                    stream.set_nonblocking(true)?;
                    seat(&mut self.status_readers, Reader::of_status(now, Box::new(stream)));
                }
                Ok(_) => {}
                Err(error) if is_news(&error) => return Err(error),
                Err(_) => break,
            }
        }
        for accepted in self.listeners.http.iter().flat_map(TcpListener::incoming).take(MAX_READERS) {
            match accepted {
                Ok(stream) => {
                    stream.set_nonblocking(true)?;
                    seat(&mut self.http_readers, Reader::of_http(now, Box::new(stream)));
                }
                Err(error) if is_news(&error) => return Err(error),
                Err(_) => break,
            }
        }
        Ok(())
    }

    fn ask(&mut self) -> Option<Snapshot> {
        std::thread::sleep(Duration::from_nanos(self.next_question.since(clock::now())));
        let (question, reply) = channel();
        self.questions.try_send(question).ok()?;
        self.bell.ring();
        let (mut snapshot, cost) = reply.recv_timeout(PATIENCE).ok()?;
        self.next_question = clock::now() + cost * SNAPSHOT_SHARE;
        snapshot.tests.sort_by_key(|test| test.client);
        Some(snapshot)
    }
}

/// The control loop's end.
pub struct Observer {
    questions: Receiver<Question>,
    bell: Arc<Bell>,
}

impl Observer {
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub fn answer(&self, snapshot: impl FnOnce() -> Snapshot) {
        self.bell.silence();
        if let Ok(question) = self.questions.try_recv() {
            let began = clock::thread_time();
            let snapshot = snapshot();
            let _ = question.send((snapshot, clock::thread_time() - began));
        }
    }
}
