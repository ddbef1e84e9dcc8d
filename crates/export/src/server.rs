//! Serves the latest snapshot to Prometheus and to profilers. A request never reaches the watched program.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use heapwarden_report::Report;

use crate::metrics::Metrics;
use crate::{background, pprof};

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const CLIENT_TIME: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// `PORT` and `:PORT` mean loopback; another interface has to be named, as in `0.0.0.0:9464`.
pub fn parse_address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.strip_prefix(':').or(text.strip_prefix("localhost:")).unwrap_or(text).parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    // The resolver would be sent a URL's password as part of a name.
    let address =
        Some(text).filter(|text| !text.contains(['@', '/'])).and_then(|text| text.to_socket_addrs().ok()?.next());
    address.ok_or_else(|| "expected PORT or HOST:PORT, such as 9464, 0.0.0.0:9464 or [::1]:9464".to_owned())
}

/// Answers until the process ends.
pub struct Server {
    address: SocketAddr,
    listener: Arc<TcpListener>,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    snapshot: Arc<Report>,
    metrics: Metrics,
}

impl Server {
    pub fn start(address: SocketAddr) -> io::Result<Self> {
        Self::listen(Arc::new(TcpListener::bind(address)?))
    }

    /// Serves on the same socket after a fork, which leaves the threads behind and perhaps their lock taken.
    pub fn restart(self) -> io::Result<Self> {
        Self::listen(self.listener)
    }

    fn listen(listener: Arc<TcpListener>) -> io::Result<Self> {
        let server = Self { address: listener.local_addr()?, listener: Arc::clone(&listener), state: Arc::default() };
        let state = Arc::clone(&server.state);
        background::spawn("metrics", move || accept(&listener, &state))?;
        Ok(server)
    }

    /// Where it listens, which tells the port if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn publish(&self, snapshot: Report) {
        lock(&self.state).snapshot = Arc::new(snapshot);
    }
}

fn lock(state: &Mutex<State>) -> MutexGuard<'_, State> {
    state.lock().unwrap_or_else(PoisonError::into_inner)
}

fn accept(listener: &TcpListener, state: &Arc<Mutex<State>>) {
    // Each client's thread holds a clone, so the count of references is the count of clients.
    let clients = Arc::new(());
    for stream in listener.incoming() {
        match stream {
            Ok(stream) if Arc::strong_count(&clients) <= MAX_CLIENTS => {
                let (state, seat) = (Arc::clone(state), Arc::clone(&clients));
                // A client that cannot be served sees its connection close, and tries again.
                let _ = background::spawn("metrics client", move || {
                    let _ = serve(stream, &state);
                    drop(seat);
                });
            }
            Ok(_) => {}
            // Out of descriptors, most likely: do not spin.
            Err(_) => std::thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn serve(mut stream: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let request = read_head(&mut stream)?;
    let mut words = request.split_ascii_whitespace();
    let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let snapshot = Arc::clone(&lock(state).snapshot);
    let (status, content_type, body) = match (method, target.split('?').next().unwrap_or_default()) {
        ("GET" | "HEAD", "/metrics") => ("200 OK", TEXT, lock(state).metrics.render(&snapshot).into_bytes()),
        ("GET" | "HEAD", "/debug/pprof/heap") => ("200 OK", "application/octet-stream", pprof::render(&snapshot)),
        ("GET" | "HEAD", _) => ("404 Not Found", TEXT, b"heapwarden serves /metrics and /debug/pprof/heap\n".into()),
        _ => ("405 Method Not Allowed", TEXT, b"only GET and HEAD are served\n".into()),
    };
    let length = body.len();
    let mut response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {length}\r\n\
         X-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n"
    )
    .into_bytes();
    if method != "HEAD" {
        response.extend(body);
    }
    stream.set_write_timeout(Some(CLIENT_TIME))?;
    stream.write_all(&response)
}

fn read_head(stream: &mut TcpStream) -> io::Result<String> {
    let deadline = Instant::now() + CLIENT_TIME;
    let (mut head, mut chunk) = (String::new(), [0; 2048]);
    while !head.contains("\r\n\r\n") && !head.contains("\n\n") {
        // A timeout of zero is an error, which is what a passed deadline should be.
        stream.set_read_timeout(Some(deadline.saturating_duration_since(Instant::now())))?;
        let length = stream.read(&mut chunk)?;
        if length == 0 || head.len() > MAX_REQUEST_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        head += &String::from_utf8_lossy(&chunk[..length]);
    }
    Ok(head)
}
