//! Asks running processes to scan themselves, for clients, hooks and `--every`.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{fs, io};

use heapwarden_protocol::{self as wire, REAP_VALUE, SNAPSHOT_SIGNAL, SNAPSHOT_VALUE};
use heapwarden_report::Report;

use crate::collect::{Collector, Image};
use crate::query::Client;
use crate::{Periodic, procfs};

/// How long a process may take to start its copy, and how long a copy may go without progress.
const START_PATIENCE: Duration = Duration::from_secs(5);
const SCAN_PATIENCE: Duration = Duration::from_secs(120);
/// A process that has put a snapshot off gets this long for its own work.
const BREAK: Duration = Duration::from_millis(40);
/// Each copy costs memory, so a server's many workers take turns.
const MAX_SCANS_AT_ONCE: usize = 4;

pub enum Asker {
    Client(Client),
    Hook(usize),
    Archive,
}

pub struct PendingSnapshot {
    pub asker: Asker,
    /// The one process asked about, if it is not all of them.
    pub only: Option<u32>,
    /// The processes whose findings are wanted.
    pub pids: Vec<u32>,
    /// Those below `only`. Their growth is part of its answer, since a server's master leaves the work to them.
    pub descendants: Vec<u32>,
    scans: u64,
    pub asked: Instant,
    unanswered: Vec<u32>,
    progress: ((u64, u64), Instant),
}

impl PendingSnapshot {
    pub fn new(asker: Asker, only: Option<u32>, collector: &Collector) -> Self {
        let watched = collector.running().filter_map(|image| image.pid);
        let (pids, mut descendants): (Vec<u32>, Vec<u32>) =
            watched.partition(|&pid| only.is_none_or(|only| only == pid));
        descendants.retain(|&pid| procfs::lineage(pid).any(|ancestor| Some(ancestor) == only));
        // Only a scan tells whether what grows is lost. The others need not be paused.
        let suspected = collector.running().filter(|image| image.sampler.ledger.tracker.has_suspects());
        let suspected = suspected.filter_map(|image| image.pid).filter(|pid| descendants.contains(pid));
        let unanswered: Vec<u32> = pids.iter().copied().chain(suspected).collect();
        let (scans, now) = (unanswered.len() as u64, Instant::now());
        Self { asker, only, pids, descendants, scans, unanswered, asked: now, progress: ((0, 0), now) }
    }

    /// Signals the processes whose turn it is. Returns true when there is nothing more to wait for.
    pub fn advance(&mut self, collector: &mut Collector) -> bool {
        let answered = |image: &Image| image.answer.as_ref().is_some_and(|answer| answer.at >= self.asked);
        let reaping = have_copies_reaped(collector);
        let pending = |image: &&Image| !answered(image) && !image.exiting && image.fate.is_none();
        let pending: Vec<u32> = collector.running().filter(pending).filter_map(|image| image.pid).collect();
        self.unanswered.retain(|pid| pending.contains(pid));
        let turn = &self.unanswered[..self.unanswered.len().min(MAX_SCANS_AT_ONCE)];
        let has_turn = |image: &Image| image.original().is_none() && image.pid.is_some_and(|pid| turn.contains(&pid));
        let leaving: Vec<u32> =
            collector.running().filter(|image| collector.is_execing(image)).filter_map(|image| image.pid).collect();
        let is_rested = |image: &Image| image.was_busy_at.is_none_or(|since| since.elapsed() >= BREAK);
        for image in collector.images_mut().filter(|image| has_turn(image) && !image.asked && is_rested(image)) {
            image.asked = image.pid.is_some_and(|pid| !leaving.contains(&pid) && signal(pid, SNAPSHOT_VALUE));
        }

        let scanning: Vec<_> =
            collector.images().filter(|(_, image)| image.original().is_some()).map(|(_, copy)| copy.progress).collect();
        let per_mille =
            scanning.iter().map(|&(done, total)| (done as f64 / total.max(1) as f64 * 1000.0) as u64).sum::<u64>();
        let total = 1000 * self.scans;
        let progress = (total.min(total - 1000 * self.unanswered.len() as u64 + per_mille), total);
        if progress != self.progress.0 {
            self.progress = (progress, Instant::now());
        }
        if self.progress.1.elapsed() > if scanning.is_empty() { START_PATIENCE } else { SCAN_PATIENCE } {
            collector.images_mut().filter(|image| has_turn(image)).for_each(|image| image.asked = false);
            self.unanswered.drain(..turn.len());
        }
        self.unanswered.is_empty() && !reaping
    }

    /// False once nobody wants the answer.
    pub fn tell_progress(&mut self) -> bool {
        let (done, total) = self.progress.0;
        if let Asker::Client(client) = &mut self.asker { client.progress(done, total) } else { true }
    }
}

/// Tells each process whose copy has answered to reap it. Returns whether one has yet to.
fn have_copies_reaped(collector: &Collector) -> bool {
    let mut waiting = false;
    for (image, copy) in collector.unreaped_copies() {
        let is_recent = image.answer.as_ref().is_some_and(|answer| answer.at.elapsed() < START_PATIENCE);
        let Some(pid) = image.pid.filter(|_| is_recent && !image.asked && !collector.is_execing(image)) else {
            continue;
        };
        let is_ending = image.who.namespace == 0 && procfs::is_alive(copy);
        waiting |= is_ending || signal(pid, REAP_VALUE);
    }
    waiting
}

/// Without a handler the signal would kill the process, as it would one that has just exec'd.
///
/// It goes to one thread. Sent to the process, it can wake one thread and be taken by another, and then nothing resumes
/// the first one's system call.
pub(crate) fn signal(pid: u32, value: usize) -> bool {
    let Some(thread) = procfs::thread_to_signal(pid, SNAPSHOT_SIGNAL) else { return false };
    // Yama may forbid this. The runtime needs it only for a hand-written call.
    let blocked_in = fs::read_to_string(format!("/proc/{pid}/task/{thread}/syscall")).unwrap_or_default();
    let request = wire::Interruption::new(SNAPSHOT_SIGNAL, value, &blocked_in);
    procfs::signal_set(pid, "SigCgt") & procfs::signal_bit(SNAPSHOT_SIGNAL) != 0
        // SAFETY: a request has the size and layout of a siginfo_t, which the kernel only reads.
        && unsafe { libc::syscall(libc::SYS_rt_tgsigqueueinfo, pid, thread, SNAPSHOT_SIGNAL, &raw const request) } == 0
}

/// The files that `--every` writes.
pub struct Archive {
    pub periodic: Periodic,
    saved: VecDeque<PathBuf>,
    number: u64,
}

impl Archive {
    pub fn new(periodic: Periodic) -> Self {
        Self { periodic, saved: VecDeque::new(), number: 0 }
    }

    pub fn save(&mut self, report: &Report, pid: u32) -> io::Result<()> {
        self.number += 1;
        let path = self.periodic.directory.join(format!("heapwarden-{pid}-{:06}.json", self.number));
        report.save(&path)?;
        self.saved.push_back(path);
        let oldest = usize::from(self.periodic.keep > 1);
        let surplus = (self.saved.len() > self.periodic.keep).then(|| self.saved.remove(oldest)).flatten();
        // It may have been collected by a log shipper already.
        surplus.into_iter().for_each(|path| _ = fs::remove_file(path));
        Ok(())
    }
}
