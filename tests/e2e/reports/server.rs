//! A small HTTP server on loopback, to stand for a collector, a debuginfod or a proxy.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

pub struct Server {
    pub address: SocketAddr,
    requests: Arc<Mutex<String>>,
}

impl Server {
    /// `answer` is given each request's head.
    pub fn start(host: &str, answer: impl Fn(&str, &mut TcpStream) + Send + 'static) -> Self {
        let listener = TcpListener::bind((host, 0)).unwrap();
        let server = Self { address: listener.local_addr().unwrap(), requests: Arc::default() };
        let requests = Arc::clone(&server.requests);
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let (head, body) = read_request(&stream);
                *requests.lock().unwrap() += &format!("{head}\n{}\n", String::from_utf8_lossy(&body));
                answer(&head, &mut stream);
            }
        });
        server
    }

    /// The text of all requests so far.
    pub fn received(&self) -> String {
        self.requests.lock().unwrap().clone()
    }
}

/// The head and the body.
pub fn read_request(stream: &TcpStream) -> (String, Vec<u8>) {
    let mut stream = BufReader::new(stream);
    let head: Vec<String> = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
    let mut body = Vec::new();
    let _ = stream.take(length.unwrap_or(0)).read_to_end(&mut body);
    (head.join("\n"), body)
}

/// `status` may go on with more headers. The body is the caller's to write.
pub fn send_head(stream: &mut TcpStream, status: &str, length: usize) {
    let _ = write!(stream, "HTTP/1.1 {status}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n");
}

/// `::1`, or where there is no IPv6, `127.0.0.1` and an announcement.
pub fn ipv6_loopback() -> &'static str {
    if TcpListener::bind("[::1]:0").is_ok() {
        return "::1";
    }
    crate::harness::machine_lacks("IPv6");
    "127.0.0.1"
}
