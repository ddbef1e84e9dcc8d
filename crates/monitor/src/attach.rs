//! A session for a process that is already running. Its monitor is in the background from the start.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};
use std::{process, thread};

use heapwarden_attach::{Presence, Target, presence};
use heapwarden_protocol::DETACH_VALUE;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::geteuid;
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::json;

use crate::launch::{self, Side};
use crate::report_file::ReportFile;
use crate::shared::Shared;
use crate::watcher::Watcher;
use crate::{Error, Library, Result, Settings, procfs, query, run, snapshots};

const DETACH_PATIENCE: Duration = Duration::from_secs(5);
const RESEND: Duration = Duration::from_millis(20);

pub struct Attachment {
    /// Whether the process's new blocks are watched.
    pub takes_over: bool,
    /// Whether it keeps the options of an earlier `attach`.
    pub rejoined: bool,
    pub pause: Duration,
    /// Where the final report goes.
    pub report: Option<String>,
    /// A session that is `on_a_leash` ends when this is closed, even by our death.
    leash: UnixStream,
}

impl Attachment {
    /// Waits a while for the monitor to end, by when the final report is saved.
    pub fn await_report(self) {
        let mut monitor = [PollFd::new(&self.leash, PollFlags::empty())];
        let _ = poll(&mut monitor, DETACH_PATIENCE.try_into().ok().as_ref());
    }
}

/// Returns once the process is watched. Call it from the main thread.
pub fn attach(pid: u32, library: Library, mut settings: Settings, on_a_leash: bool) -> Result<Attachment> {
    let refuse = |why: &dyn std::fmt::Display| Error::new(format!("cannot attach to process {pid}: {why}"));
    match presence(pid) {
        Presence::Preloaded => {
            return Err(refuse(&format!("it was started under heapwarden; ask it with `heapwarden leaks {pid}`")));
        }
        Presence::Attached if query::has_monitor(pid) => {
            return Err(refuse(&format!(
                "it is watched already; ask it with `heapwarden leaks {pid}`, or detach first"
            )));
        }
        _ => {}
    }
    let target = Target::examine(pid, library.bytes, &settings.debug_dirs).map_err(|why| refuse(&why))?;
    let (command, options) = (procfs::command(pid), settings.options);
    let name = command.first().map_or("unknown", |title| title.split(' ').next().unwrap_or(title));
    let file = settings.json.take().map(|pattern| ReportFile::open(&pattern, name, pid)).transpose()?;
    let file = file.or_else(|| run::spare_file(pid));
    let report = file.as_ref().map(|file| file.path().display().to_string());
    let shared = share_with(pid)
        .map_err(|error| refuse(&format!("cannot share System V memory with it: {error}; see `ipcs -l`")))?;
    let mut watcher = Watcher::new(shared, settings, command, file);
    let (mut ours, mut theirs) = UnixStream::pair().map_err(|error| refuse(&error))?;

    // The monitor does the attaching, so that Ctrl-C cannot leave a process half attached.
    watcher.detaching();
    if launch::detach().map_err(|error| refuse(&error))? == Side::Background {
        drop(ours);
        launch::release_descriptors();
        let outcome = target.attach(shared.id, &options);
        drop(target);
        let _ = shared.give_to(geteuid().as_raw());
        let answer = match &outcome {
            Ok(done) => json!([done.takes_over, done.rejoined, done.pause.as_micros() as u64]),
            Err(why) => json!(why.to_string()),
        };
        if outcome.is_err() && procfs::private_segments(pid).is_some_and(|ids| ids.contains(&shared.id.shm_id)) {
            let _ = release(pid);
        }
        let _ =
            theirs.write_all(answer.to_string().as_bytes()).and_then(|()| theirs.shutdown(std::net::Shutdown::Write));
        if outcome.is_ok() {
            watcher.detached();
            if let Some(mut leash) = theirs.try_clone().ok().filter(|_| on_a_leash) {
                thread::spawn(move || (leash.read(&mut [0]), release_all(shared.id.shm_id, pid)));
            }
            watcher.watch_to_the_end(|_| false);
        }
        process::exit(0);
    }
    drop(theirs);
    // Our copies of the sockets and the segment would outlive the session, under `--for`.
    drop(watcher);
    // SAFETY: the watcher held the only references.
    unsafe { shared.unmap() };
    let mut answer = String::new();
    ours.read_to_string(&mut answer).map_err(|error| refuse(&error))?;
    match serde_json::from_str(&answer) {
        Ok((takes_over, rejoined, micros)) => {
            Ok(Attachment { takes_over, rejoined, pause: Duration::from_micros(micros), report, leash: ours })
        }
        Err(_) => Err(refuse(
            &serde_json::from_str(&answer).unwrap_or_else(|_| "the monitor was killed; try again".to_owned()),
        )),
    }
}

/// A segment in the process's IPC namespace, which its user may map.
fn share_with(pid: u32) -> io::Result<Shared> {
    let namespace = File::open(format!("/proc/{pid}/ns/ipc")).ok();
    let own = std::fs::metadata("/proc/self/ns/ipc").map(|own| own.ino()).ok();
    if let Some(namespace) = namespace.filter(|theirs| theirs.metadata().map(|theirs| theirs.ino()).ok() != own) {
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::InterProcessCommunication))
            .map_err(|error| io::Error::other(format!("entering its IPC namespace needs CAP_SYS_ADMIN ({error})")))?;
    }
    let shared = Shared::create()?;
    let user = procfs::status(pid, "Uid").and_then(|ids| ids.split('\t').nth(1)?.parse().ok());
    user.map_or(Ok(()), |user| shared.give_to(user)).map(|()| shared)
}

/// Fails unless the process is attached to now.
pub fn check_attached(pid: u32) -> Result<()> {
    let why = match presence(pid) {
        Presence::Attached if !procfs::private_segments(pid).unwrap_or_default().is_empty() => return Ok(()),
        _ if !procfs::is_alive(pid) => "there is no such process",
        Presence::Preloaded => "it was started under heapwarden, which lasts until it ends",
        _ if procfs::private_segments(pid).is_none() => "it belongs to another user; run this as root",
        _ => "it is not attached to",
    };
    Err(Error::new(format!("cannot detach from process {pid}: {why}")))
}

/// Stops watching a process, and the children that it has forked since.
pub fn detach(pid: u32) -> Result<()> {
    check_attached(pid)?;
    release(pid).inspect(|&shm_id| release_all(shm_id, pid));
    match presence(pid) == Presence::Attached && query::has_monitor(pid) {
        true => Err(Error::new(format!(
            "process {pid} does not answer; if it is stopped, continue it with `kill -CONT {pid}`"
        ))),
        false => Ok(()),
    }
}

fn release_all(shm_id: i32, first: u32) {
    let descends =
        |pid: &u32| std::iter::successors(Some(*pid), |&pid| procfs::parent(pid)).take(64).any(|pid| pid == first);
    let shares = |&pid: &u32| procfs::private_segments(pid).is_some_and(|ids| ids.contains(&shm_id));
    let members =
        procfs::processes().filter(descends).filter(shares).filter(|&pid| presence(pid) == Presence::Attached);
    members.for_each(|pid| _ = release(pid));
}

/// Asks one process to leave its session, and returns the segment that it has let go of. It may have others, its own.
fn release(pid: u32) -> Option<i32> {
    let (before, start) = (procfs::private_segments(pid)?, Instant::now());
    while start.elapsed() < DETACH_PATIENCE
        && presence(pid) == Presence::Attached
        && snapshots::signal(pid, DETACH_VALUE)
    {
        let sent = Instant::now();
        while sent.elapsed() < RESEND + start.elapsed() / 4 {
            thread::sleep(Duration::from_millis(1));
            let now = procfs::private_segments(pid)?;
            if now.is_empty() || before.iter().any(|id| !now.contains(id)) {
                return before.into_iter().find(|id| !now.contains(id));
            }
        }
    }
    None
}
