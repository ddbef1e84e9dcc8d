//! Asks the monitor of a running process for a snapshot, over a Unix socket that serves only its own user.
//!
//! The client sends a line with a pid and perhaps the milliseconds of `--stale-after`. The monitor answers with any number of `progress DONE TOTAL` lines, then
//! either `error TEXT` or `report` and the JSON.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use heapwarden_report::{Gap, MAX_REPORT_BYTES, Process, Report, host_name};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Uid, geteuid};

use crate::{Error, Result, procfs, shared};

/// The monitor sends progress ten times a second, except while it reads debug information.
const MONITOR_PATIENCE: Duration = Duration::from_secs(60);
const CLIENT_PATIENCE: Duration = Duration::from_secs(1);

/// A process's memory map names its segment, which leads to the socket. The random end keeps others from taking it.
fn name_prefix(shm_id: i32) -> String {
    format!("heapwarden/{shm_id}/")
}

#[derive(Clone, Copy)]
pub struct Question {
    /// A monitor's pid stands for all that it watches.
    pub pid: u32,
    /// In place of the session's, for this one scan.
    pub stale_after: Option<Duration>,
}

/// Scans a running process.
pub fn snapshot(question: Question, mut progress: impl FnMut(u64, u64)) -> Result<Report> {
    let (pid, mut refusal) = (question.pid, None);
    for name in socket_names(pid)? {
        match ask(&name, question, &mut progress) {
            Ok(mut report) => {
                report.memory.iter_mut().for_each(heapwarden_resident::tell_free_from_used);
                return Ok(report);
            }
            Err(error) => refusal = Some(Error::new(format!("cannot scan process {pid}: {error}"))),
        }
    }
    Err(refusal.unwrap_or_else(|| {
        Error::new(format!("the monitor of process {pid} has ended, or is in another network namespace"))
    }))
}

/// What /proc tells of a process that has no monitor. None if it may have one, or has ended.
pub fn unwatched(pid: u32) -> Option<Report> {
    socket_names(pid).unwrap_or_default().is_empty().then_some(())?;
    let mut memory = heapwarden_resident::account(pid)?;
    heapwarden_resident::tell_free_from_used(&mut memory);
    let command = procfs::command(pid);
    memory.program = command.first().cloned();
    let process = Process { pid, program: memory.program.clone(), ..Process::default() };
    let version = Some(env!("CARGO_PKG_VERSION").into());
    let mut report =
        Report { version, snapshot: true, command, host: host_name(), memory: vec![memory], ..Report::default() };
    report.add_process(process.missed(Gap::NotAttached));
    report.finish();
    Some(report)
}

/// Whether a monitor listens for questions about the process.
pub(crate) fn has_monitor(pid: u32) -> bool {
    socket_names(pid).is_ok_and(|names| !names.is_empty())
}

/// Whether `pid` has ended or does so within a moment, which explains a snapshot that failed.
pub fn ends_soon(pid: u32) -> bool {
    (0..20).any(|_| {
        std::thread::sleep(Duration::from_millis(50));
        !procfs::is_alive(pid)
    })
}

fn socket_names(pid: u32) -> Result<Vec<String>> {
    let owner = procfs::status(pid, "Uid").filter(|_| procfs::is_alive(pid));
    let owner = owner.ok_or_else(|| Error::new(format!("there is no process {pid}")))?;
    if !geteuid().is_root() && owner.split('\t').nth(1) != Some(&geteuid().as_raw().to_string()) {
        return Err(Error::new(format!("process {pid} belongs to another user; only its owner can ask about it")));
    }
    // A process that is not dumpable hides its map even from its owner, but its ancestors have the same segment.
    let segments = procfs::lineage(pid).find_map(procfs::private_segments).unwrap_or_default();
    if segments.is_empty() {
        return Err(Error::new(format!(
            "process {pid} is not watched; `heapwarden attach {pid}` watches it from now on, and `heapwarden run -- PROGRAM` from its start"
        )));
    }
    let sockets =
        std::fs::read("/proc/net/unix").map_err(|error| Error::new(format!("cannot read /proc/net/unix: {error}")))?;
    let sockets = String::from_utf8_lossy(&sockets);
    let names = sockets.lines().filter_map(|line| Some(line.split_once(" @")?.1.to_owned()));
    let mut names: Vec<_> =
        names.filter(|name| segments.iter().any(|&id| name.starts_with(&name_prefix(id)))).collect();
    names.sort();
    names.dedup();
    Ok(names)
}

fn ask(name: &str, Question { pid, stale_after }: Question, progress: &mut impl FnMut(u64, u64)) -> io::Result<Report> {
    let mut stream = UnixStream::connect_addr(&SocketAddr::from_abstract_name(name)?)?;
    let monitor = socket_peercred(&stream)?.uid;
    let owner = procfs::status(pid, "Uid").and_then(|ids| ids.split('\t').nth(1)?.parse().ok()).map(Uid::from_raw);
    if monitor != geteuid() && !(geteuid().is_root() && Some(monitor) == owner) {
        return Err(io::Error::other("its monitor belongs to another user; only that user can ask"));
    }
    stream.set_read_timeout(Some(MONITOR_PATIENCE))?;
    let stale_after = stale_after.map(|time| format!(" {}", time.as_micros().div_ceil(1000))).unwrap_or_default();
    stream.write_all(format!("{pid}{stale_after}\n").as_bytes())?;
    let mut answer = BufReader::new(stream.take(MAX_REPORT_BYTES));
    loop {
        let mut line = String::new();
        answer.read_line(&mut line).map_err(|_| io::Error::other("its monitor does not answer; is it stopped?"))?;
        match line.trim_end().split_once(' ').unwrap_or((line.trim_end(), "")) {
            ("progress", numbers) => {
                let mut numbers = numbers.split(' ').map(|number| number.parse().unwrap_or(0));
                progress(numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
            }
            ("report", _) => {
                let mut json = Vec::new();
                answer.read_to_end(&mut json)?;
                return Report::from_json(&json).map_err(|error| io::Error::other(error.to_string()));
            }
            ("error", text) => return Err(io::Error::other(text.to_owned())),
            _ => return Err(io::Error::other("it ended before the scan did")),
        }
    }
}

pub(crate) struct Listener(UnixListener);

impl Listener {
    pub fn bind(shm_id: i32) -> io::Result<Self> {
        let name = format!("{}{:016x}", name_prefix(shm_id), shared::random()?);
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        listener.set_nonblocking(true)?;
        Ok(Self(listener))
    }

    /// The next waiting client. It is `None` inside when it was turned away.
    pub fn accept(&self) -> Option<Option<Client>> {
        let (stream, _) = self.0.accept().ok()?;
        Some(Client::greet(stream))
    }
}

pub(crate) struct Client {
    stream: UnixStream,
    pub pid: u32,
    pub stale_after_millis: Option<u64>,
}

impl Client {
    fn greet(stream: UnixStream) -> Option<Self> {
        socket_peercred(&stream).ok().filter(|peer| peer.uid == geteuid() || peer.uid.is_root())?;
        stream.set_read_timeout(Some(CLIENT_PATIENCE)).ok()?;
        stream.set_write_timeout(Some(CLIENT_PATIENCE)).ok()?;
        let mut line = String::new();
        BufReader::new((&stream).take(64)).read_line(&mut line).ok()?;
        let mut words = line.split_ascii_whitespace();
        let pid = words.next()?.parse().ok()?;
        Some(Self { pid, stale_after_millis: words.next().and_then(|millis| millis.parse().ok()), stream })
    }

    /// False once the client has gone.
    pub fn progress(&mut self, done: u64, total: u64) -> bool {
        self.stream.write_all(format!("progress {done} {total}\n").as_bytes()).is_ok()
    }

    pub fn refuse(mut self, why: &str) {
        let _ = self.stream.write_all(format!("error {why}\n").as_bytes());
    }

    pub fn answer(mut self, report: &Report) {
        let _ = self.stream.write_all(format!("report\n{}", report.to_json()).as_bytes());
    }
}
