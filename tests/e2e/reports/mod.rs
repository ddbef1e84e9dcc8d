//! Reports in the hands of the real tools that read them.

mod baselines;
mod fleet;
mod formats;
mod help;
mod otlp;
mod recipes;
mod sarif;
mod server;
mod stripped;
mod suppressions;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use crate::harness::{Outcome, Program, Session, skip, source_path};

/// A script that stops at its first failure, with `$SAMPLE` a stored report and `$SHOP` a program with bugs.
fn script(text: &str) -> Session {
    let mut session = Session::shell(&format!("set -euo pipefail\n{text}"));
    // The user's own servers are none of a test's business.
    for (name, _) in env::vars_os() {
        let upper = name.to_string_lossy().to_uppercase();
        if upper.ends_with("_PROXY") || ["OTEL_", "DEBUGINFOD_"].iter().any(|prefix| upper.starts_with(prefix)) {
            session.command.env_remove(name);
        }
    }
    let shop = Program::build("programs/shop.c");
    session.env("SAMPLE", source_path("reports/format-1.json")).env("SHOP", shop.path).env("SOURCE", shop.source)
}

#[track_caller]
fn succeed(session: Session) -> Outcome {
    let outcome = session.output();
    outcome.assert_code(0);
    outcome
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "{part:?} is not in:\n{text}"));
}

/// Whether Debian's Python has the module; if not, the test is announced as skipped.
fn have_module(module: &str) -> bool {
    let import = Command::new("/usr/bin/python3").args(["-c", &format!("import {module}")]).output();
    let found = import.is_ok_and(|output| output.status.success());
    if !found {
        skip(&format!("Debian's python3 lacks {module}"));
    }
    found
}

/// The unpacked source of a crate that ships a standard's own definitions, which are not ours to commit.
fn published_crate(name: &str, version: &str) -> Option<PathBuf> {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")))?;
    let find = || {
        let registries = fs::read_dir(home.join("registry/src")).ok()?.flatten();
        registries.map(|registry| registry.path().join(format!("{name}-{version}"))).find(|path| path.is_dir())
    };
    let found = find().or_else(|| {
        Session::bare(env!("CARGO")).args(["info", &format!("{name}@{version}")]).output();
        find()
    });
    if found.is_none() {
        skip(&format!("the crate {name} could not be downloaded"));
    }
    found
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// The whole answer of a server on loopback.
fn get(port: u16, path: &str) -> Option<String> {
    let (mut stream, mut answer) = (TcpStream::connect(("127.0.0.1", port)).ok()?, Vec::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).ok()?;
    stream.read_to_end(&mut answer).ok()?;
    Some(String::from_utf8_lossy(&answer).into_owned())
}

/// Somebody else's server, for the length of a test.
struct Daemon(Child);

impl Daemon {
    fn start(directory: &Path, command: &str) -> Self {
        let mut words = command.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(directory);
        Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}
