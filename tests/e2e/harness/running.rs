//! A session that a test talks to while it runs.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Child;

use heapwarden_report::Report;
use tempfile::TempDir;

use super::{Outcome, Session, eventually};

pub struct Running {
    child: Group,
    folder: TempDir,
    /// Holds the files that take standard output and error.
    streams: TempDir,
}

/// A failed test must leave nothing running.
struct Group(Child);

impl Drop for Group {
    fn drop(&mut self) {
        if std::thread::panicking() {
            send_signal(-(self.0.id() as i32), libc::SIGKILL);
            let _ = self.0.wait();
        }
    }
}

/// A negative `pid` is a process group.
pub fn send_signal(pid: i32, signal: i32) {
    // SAFETY: no pointer is passed.
    unsafe { libc::kill(pid, signal) };
}

impl Running {
    pub(super) fn start(Session { mut command, folder }: Session) -> Self {
        let streams = TempDir::new().unwrap();
        let stream = |name| File::options().create(true).append(true).open(streams.path().join(name)).unwrap();
        let child = Group(command.stdout(stream("out")).stderr(stream("err")).spawn().unwrap());
        Self { child, folder, streams }
    }

    pub fn pid(&self) -> i32 {
        self.child.0.id() as i32
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn send_line(&mut self) {
        writeln!(self.child.0.stdin.as_mut().unwrap()).unwrap();
    }

    /// Waits for a whole line of standard output with `text` in it, and returns what follows `text`.
    #[track_caller]
    pub fn await_stdout(&self, text: &str) -> String {
        self.await_line("out", text)
    }

    #[track_caller]
    pub fn await_stderr(&self, text: &str) -> String {
        self.await_line("err", text)
    }

    /// The pid in the program's `ready PID` line.
    #[track_caller]
    pub fn await_ready(&self) -> i32 {
        self.await_stdout("ready ").parse().unwrap()
    }

    #[track_caller]
    pub fn await_report(&self, wanted: impl Fn(&Report) -> bool) -> Report {
        eventually("the report is as expected", || Report::load(&self.path("report.json")).ok().filter(&wanted))
    }

    /// Closes standard input and waits for the end.
    #[track_caller]
    pub fn finish(mut self) -> Outcome {
        drop(self.child.0.stdin.take());
        let status = eventually("the command ends", || self.child.0.try_wait().unwrap());
        Outcome { status, stdout: self.read("out"), stderr: self.read("err"), folder: self.folder }
    }

    #[track_caller]
    fn await_line(&self, stream: &str, text: &str) -> String {
        let rest_of_line = || Some(self.read(stream).split_once(text)?.1.split_once('\n')?.0.to_owned());
        eventually(&format!("{text:?} is printed"), rest_of_line)
    }

    fn read(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.streams.path().join(stream)).unwrap()).into_owned()
    }
}
