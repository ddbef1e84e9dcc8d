//! Decides when snapshots are taken, and hands them to whoever asked.

use std::time::{Duration, Instant};

use heapwarden_report::growth_words;

use super::{Watcher, is_due};
use crate::query::Listener;
use crate::snapshots::{Archive, Asker, PendingSnapshot};
use crate::{Hook, Periodic};

const MAX_PENDING: usize = 16;
/// Scans for a hook take one part in this many of the time, unless that leaves its figures too old.
const HOOK_DUTY: u32 = 100;
const LONGEST_HOOK_REST: Duration = Duration::from_secs(60);

const SHORTER_TIME: &str = "only pages that were being watched can be called stale; more are from now on, \
                            so ask again when the process has used that much CPU time";

struct Timer {
    /// None for the archive.
    hook: Option<usize>,
    every: Duration,
    next: Instant,
}

pub struct SnapshotScheduler {
    listener: Option<Listener>,
    /// The pid that the user knows the session by, even after the monitor has gone to the background.
    front: u32,
    archive: Option<Archive>,
    timers: Vec<Timer>,
    pending: Vec<PendingSnapshot>,
}

impl SnapshotScheduler {
    pub fn new(shm_id: i32, periodic: Option<Periodic>, hooks: &[Box<dyn Hook>]) -> Self {
        let of_hooks =
            hooks.iter().enumerate().filter_map(|(index, hook)| Some((Some(index), hook.wants_snapshots()?)));
        let intervals = periodic.iter().map(|periodic| (None, periodic.every)).chain(of_hooks);
        Self {
            listener: Listener::bind(shm_id).ok(),
            front: std::process::id(),
            timers: intervals.map(|(hook, every)| Timer { hook, every, next: Instant::now() + every }).collect(),
            archive: periodic.map(Archive::new),
            pending: Vec::new(),
        }
    }
}

impl Watcher {
    pub(super) fn start_snapshots(&mut self) {
        let scheduler = &mut self.scheduler;
        scheduler.pending.retain_mut(PendingSnapshot::tell_progress);
        let waiting = std::iter::from_fn(|| scheduler.listener.as_ref()?.accept());
        for client in waiting.take(MAX_PENDING).flatten() {
            let only = Some(client.pid).filter(|pid| ![scheduler.front, std::process::id()].contains(pid));
            if scheduler.pending.len() >= MAX_PENDING {
                client.refuse("too many scans are under way; try again");
            } else if only.is_some() && self.collector.running().all(|image| image.pid != only) {
                client.refuse("it is not watched, although its parent is");
            } else {
                let stale_after = client.stale_after_millis;
                let snapshot = PendingSnapshot::new(Asker::Client(client), only, &self.collector);
                stale_after.into_iter().for_each(|millis| self.collector.set_stale_after(&snapshot.pids, millis));
                scheduler.pending.push(snapshot);
            }
        }
        for timer in &mut scheduler.timers {
            let under_way = scheduler.pending.iter().any(|snapshot| match snapshot.asker {
                Asker::Hook(index) => timer.hook == Some(index),
                Asker::Archive => timer.hook.is_none(),
                Asker::Client(_) => false,
            });
            if !under_way && is_due(&mut timer.next, timer.every) {
                scheduler.pending.push(PendingSnapshot::new(
                    timer.hook.map_or(Asker::Archive, Asker::Hook),
                    None,
                    &self.collector,
                ));
            }
        }
    }

    pub(super) fn advance_snapshots(&mut self) {
        let complete: Vec<PendingSnapshot> =
            self.scheduler.pending.extract_if(.., |snapshot| snapshot.advance(&mut self.collector)).collect();
        for snapshot in complete {
            let mut report = self.blank(true);
            let asked_stale_after = match &snapshot.asker {
                Asker::Client(client) => {
                    // The snapshot has renewed the ledger, even of an idle process.
                    self.collector.sample(&[&snapshot.pids[..], &snapshot.descendants].concat());
                    client.stale_after_millis
                }
                Asker::Hook(_) | Asker::Archive => None,
            };
            if asked_stale_after.is_some_and(|millis| millis < self.stale_after_millis) {
                report.notes.push(SHORTER_TIME.to_owned());
            }
            let any_running = self.collector.fill_snapshot(
                &mut report,
                &snapshot.pids,
                &snapshot.descendants,
                snapshot.only,
                snapshot.asked,
                asked_stale_after.unwrap_or(self.stale_after_millis),
            );
            let mut report = self.finish(report);
            report.notes.extend(snapshot.only.and_then(|pid| growth_words::in_descendants(&report, pid)));
            match snapshot.asker {
                Asker::Client(client) if !any_running => client.refuse("no watched process is running"),
                Asker::Client(client) => client.answer(&report),
                Asker::Hook(index) => {
                    self.hooks[index].snapshot(&report);
                    let rest = (snapshot.asked.elapsed() * HOOK_DUTY).min(LONGEST_HOOK_REST);
                    let timer = self.scheduler.timers.iter_mut().find(|timer| timer.hook == Some(index));
                    timer.into_iter().for_each(|timer| timer.next = Instant::now() + timer.every.max(rest));
                }
                Asker::Archive => {
                    let pid = self.collector.earliest.as_ref().map(|&(pid, _)| pid).filter(|_| any_running);
                    if let Some(Err(error)) =
                        self.scheduler.archive.as_mut().zip(pid).map(|(archive, pid)| archive.save(&report, pid))
                    {
                        self.collector.note(format!("some snapshots were not saved: {error}"));
                    }
                }
            }
        }
    }
}
