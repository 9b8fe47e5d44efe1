//! Serves snapshots to `udpstx status` and to Prometheus. A slow reader holds up only its own thread.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;

use super::metrics;
use super::snapshot::Snapshot;
use crate::sys::clock;
use crate::sys::wait::Bell;

const PATIENCE: Duration = Duration::from_secs(2);
/// Each serves one reader at a time, so that one that says nothing does not block the scrape.
const HTTP_THREADS: usize = 4;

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

#[derive(Clone)]
struct Asker {
    questions: Sender<Sender<Snapshot>>,
    bell: Arc<Bell>,
}

impl Asker {
    /// `None` if the control loop is stuck.
    fn ask(&self) -> Option<Snapshot> {
        let (reply, answer) = channel();
        self.questions.send(reply).ok()?;
        self.bell.ring();
        answer.recv_timeout(PATIENCE).ok()
    }

    fn serve_status(&self, mut stream: UnixStream) -> io::Result<()> {
        // The snapshot names subscribers' addresses.
        let user = getsockopt(&stream, PeerCredentials)?.uid();
        if user != 0 && user != geteuid().as_raw() {
            return Ok(());
        }
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.write_all(&serde_json::to_vec(&self.ask().ok_or(io::ErrorKind::TimedOut)?)?)
    }

    fn serve_http(&self, mut stream: TcpStream) -> io::Result<()> {
        const PLAIN: &str = "text/plain; charset=utf-8";
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let (method, path) = read_request(&mut stream)?;
        let (status, kind, body) = match (method.as_str(), path.split('?').next()) {
            ("GET" | "HEAD", Some(page @ ("/metrics" | "/health"))) => match self.ask() {
                Some(snapshot) if page == "/metrics" => {
                    ("200 OK", metrics::CONTENT_TYPE, metrics::render(&snapshot))
                }
                Some(snapshot) if !snapshot.draining => ("200 OK", PLAIN, "ok\n".into()),
                Some(_) => ("503 Service Unavailable", PLAIN, "draining\n".into()),
                None => ("503 Service Unavailable", PLAIN, "the control loop does not answer\n".into()),
            },
            _ => ("404 Not Found", PLAIN, "there are /metrics and /health\n".into()),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
            body.len()
        );
        stream.write_all((head + if method == "HEAD" { "" } else { &body }).as_bytes())
    }
}

/// The method and path of a request that is short, and arrives promptly.
fn read_request(stream: &mut TcpStream) -> io::Result<(String, String)> {
    let mut buffer = [0; 8192];
    let mut len = 0;
    let deadline = clock::now() + PATIENCE.as_nanos() as u64;
    while clock::now() < deadline {
        len += Some(stream.read(&mut buffer[len..])?)
            .filter(|&read| read > 0)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&buffer[..len]).map_err(io::Error::other)?.is_complete() {
            return Ok((
                request.method.unwrap_or_default().to_owned(),
                request.path.unwrap_or_default().to_owned(),
            ));
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

/// The listening sockets, bound while we still have privileges.
pub struct Doors {
    status: Option<UnixListener>,
    http: Option<TcpListener>,
}

fn spawn_acceptor(name: &str, accept: impl Fn() -> io::Result<()> + Send + 'static) -> io::Result<()> {
    let work = move || {
        loop {
            // Out of descriptors, `accept` fails at once and for ever.
            if accept().is_err() {
                std::thread::sleep(Duration::from_millis(20));
            }
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

impl Doors {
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
        let (sender, questions) = channel();
        let bell = Arc::new(Bell::new()?);
        let asker = Asker { questions: sender, bell: bell.clone() };
        for listener in self.http.iter().flat_map(|listener| (0..HTTP_THREADS).map(|_| listener.try_clone()))
        {
            let asker = asker.clone();
            let listener = listener?;
            spawn_acceptor("metrics", move || asker.serve_http(listener.accept()?.0))?;
        }
        if let Some(listener) = self.status {
            spawn_acceptor("status", move || asker.serve_status(listener.accept()?.0))?;
        }
        Ok(Observer { questions, bell })
    }
}

/// The control loop's end.
pub struct Observer {
    questions: Receiver<Sender<Snapshot>>,
    bell: Arc<Bell>,
}

impl Observer {
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub fn answer(&self, snapshot: impl Fn() -> Snapshot) {
        self.bell.silence();
        // One snapshot serves all who wait, or busy readers could keep the control loop here for ever.
        let waiting: Vec<_> = self.questions.try_iter().collect();
        if let Some(snapshot) = waiting.first().map(|_| snapshot()) {
            waiting.iter().for_each(|reply| _ = reply.send(snapshot.clone()));
        }
    }
}
