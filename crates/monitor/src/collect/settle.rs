//! Decides what became of processes that have ended or exec'd, and frees their slots.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Acquire;
use std::time::{Duration, Instant};

use heapwarden_protocol::{Gap, Preload};
use heapwarden_report::{Detection, GapRecord, Process};

use super::errors::signal_name;
use super::execs::Exec;
use super::image::{Answer, Ended, Identity, Image};
use super::sampling::State;
use super::{Census, Collector, Tenant};
use crate::{Hook, procfs};

/// A program that has not announced itself this long after its exec is taken to be unwatched.
const ANNOUNCEMENT_WAIT: Duration = Duration::from_secs(2);
const MAX_AWAITED: usize = 8192;

/// What was known to be over before the latest reading.
pub struct Gone {
    slots: Vec<usize>,
    processes: HashSet<Identity>,
}

impl Collector<'_> {
    /// Whether a process may still have something to say.
    pub fn is_busy(&self) -> bool {
        self.tenants.iter().any(|tenant| matches!(tenant, Tenant::Image(_))) || self.execs().any(Exec::may_announce)
    }

    /// Whether the image is being replaced by another, or has been.
    pub fn is_execing(&self, image: &Image) -> bool {
        self.starts.after(image.who, Some(image.sequence))
            || self.execs().any(|exec| exec.who == image.who && exec.sequence > Some(image.sequence))
    }

    /// The execs whose programs have not announced themselves.
    pub(super) fn execs(&self) -> impl Iterator<Item = &Exec> {
        let in_slots = self.tenants.iter().filter_map(|tenant| match tenant {
            Tenant::Exec(exec) => exec.as_ref(),
            _ => None,
        });
        in_slots.chain(&self.awaited).filter(|exec| !self.starts.after(exec.who, exec.sequence))
    }

    pub(super) fn find_gone(&self, census: Census) -> Gone {
        let is_dead = |pid: Option<u32>| match pid {
            Some(_) if pid == self.first => self.first_exit.is_some(),
            Some(pid) => census != Census::Skip && !procfs::is_alive(pid),
            None => false,
        };
        let is_dead_as = |who: Identity| match who.namespace {
            0 => is_dead(Some(who.pid)),
            _ => census != Census::Skip && procfs::outer_pid(who.namespace, who.pid).is_none(),
        };
        let processes: HashSet<Identity> = self.execs().map(|exec| exec.who).filter(|&who| is_dead_as(who)).collect();
        let is_over = |&index: &usize| {
            let (owner, tenant) = (self.segment.header.owners[index].load(Acquire), &self.tenants[index]);
            let finished = || self.segment.slots[index].finished.load(Acquire) != 0;
            match tenant {
                Tenant::Silent => {
                    owner != 0 && (finished() || census != Census::Skip && self.is_abandoned(index, owner))
                }
                Tenant::Exec(None) => finished() || census == Census::NoneAttached,
                Tenant::Exec(Some(exec)) => {
                    finished() || processes.contains(&exec.who) || self.starts.after(exec.who, exec.sequence)
                }
                // The first process is settled with its exit status in hand.
                Tenant::Image(image) => {
                    let awaits_status = image.pid == self.first && self.first.is_some() && self.first_exit.is_none();
                    self.starts.after(image.who, Some(image.sequence))
                        || is_dead(image.pid)
                        || !awaits_status && (finished() || census == Census::NoneAttached)
                }
            }
        };
        Gone { slots: (0..self.tenants.len()).filter(is_over).collect(), processes }
    }

    /// A process can be killed between claiming a slot and its first word.
    fn is_abandoned(&self, index: usize, owner: u32) -> bool {
        self.segment.slots[index].ring.read.load(Acquire) == 0
            && !procfs::is_alive(owner)
            && !self.has_nested_namespace()
    }

    fn has_nested_namespace(&self) -> bool {
        self.images().any(|(_, image)| image.who.namespace != 0)
    }

    pub(super) fn settle(&mut self, gone: Gone, hooks: &mut [Box<dyn Hook>]) {
        for index in gone.slots {
            match std::mem::take(&mut self.tenants[index]) {
                Tenant::Image(image) if image.original().is_some() => self.settle_copy(*image),
                Tenant::Image(image) => self.settle_image(*image, index, hooks),
                Tenant::Exec(Some(exec)) => self.awaited.push(exec),
                Tenant::Exec(None) | Tenant::Silent => {}
            }
            self.segment.free(index);
            self.revision += 1;
        }
        let crowded = self.awaited.len() > MAX_AWAITED;
        for exec in std::mem::take(&mut self.awaited) {
            if self.starts.after(exec.who, exec.sequence) {
                continue;
            }
            if crowded || gone.processes.contains(&exec.who) {
                self.record(exec.verdict());
            } else {
                self.awaited.push(exec);
            }
        }
    }

    fn settle_copy(&mut self, mut copy: Image) {
        let unfinished = || Answer { at: Instant::now(), scan: Err(Gap::ScanCutShort), pause_micros: 0 };
        let mut answer = copy.answer.take().unwrap_or_else(unfinished);
        if let Some(original) = self.images_mut().find(|image| Some(image.who) == copy.original()) {
            answer.scan.iter_mut().for_each(|scan| original.note_reach(scan));
            (original.asked, original.answer) = (false, Some(answer));
            original.live_bytes = copy.live_bytes.or(original.live_bytes);
            original.aging = copy.aging.or(original.aging);
        }
    }

    fn settle_image(&mut self, mut image: Image, index: usize, hooks: &mut [Box<dyn Hook>]) {
        let replaced = self.is_execing(&image);
        let state = if !replaced && self.may_have_had_sigkill(&image) { State::Killed } else { State::Ended };
        let (results, names) = (&mut self.inbox.results, &mut self.inbox.names);
        for hook in hooks {
            hook.ended(&mut Ended { image: &image, names, results });
        }
        for (key, leak) in std::mem::take(&mut image.requested_leaks) {
            // The last scan has the last word on the amount.
            if results.findings.get_mut(key).is_none() {
                results.findings.add(key, leak);
            }
            results.findings.get_mut(key).into_iter().for_each(|leak| leak.detected_by = Some(Detection::Request));
        }
        image.aging.into_iter().for_each(|statistics| results.add_aging(statistics));
        if image.sampler.resident() > 0 {
            let answer = image.growth(state, self.for_file && !replaced, names);
            if !replaced || answer.has_growth() {
                results.growth.add(answer);
            }
        }
        let mut process = image.process();
        if replaced && process.watched {
            return;
        }
        process.leak_scan = image.exit_scan == Some(Ok(()));
        if process.watched && image.detached {
            // `detach` asks for a snapshot first.
            match image.answer.and_then(|answer| answer.scan.ok()) {
                Some(scan) => {
                    results.findings.absorb(scan.groups);
                    process.leak_scan = true;
                }
                None => process = process.missed(Gap::StillRunning),
            }
        } else if process.watched && !process.leak_scan {
            if image.fate.is_none() {
                results.add_holders(image.holders(&self.segment.slots[index], names));
            }
            process = process.missed(self.why_unscanned(&image));
            if let Some(Answer { scan: Ok(scan), .. }) = image.answer {
                self.inbox.results.findings.absorb(scan.groups);
                self.note(format!("the leaks of process {} are those of its last snapshot", process.pid));
            }
        }
        self.record(process);
    }

    /// Only the first process's status is known.
    fn may_have_had_sigkill(&self, image: &Image) -> bool {
        let exit = self.first_exit.as_ref().filter(|_| image.pid == self.first);
        image.fate.is_none() && exit.map_or(!image.exiting, |exit| exit.signal == Some(libc::SIGKILL))
    }

    fn why_unscanned(&self, image: &Image) -> GapRecord {
        let signal = self.first_exit.as_ref().filter(|_| image.pid == self.first).and_then(|exit| exit.signal);
        match (image.exit_scan.and_then(Result::err).or(image.fate), signal) {
            (Some(gap), _) => gap.into(),
            _ if self.may_have_had_sigkill(image) && image.sampler.was_oom_killed() => {
                GapRecord::from(Gap::Killed).saying("it was killed by the OOM killer")
            }
            (None, Some(signal)) => {
                let signal = signal_name(signal).map_or(format!("signal {signal}"), str::to_owned);
                GapRecord::from(Gap::Killed).saying(format!("it was killed by {signal}"))
            }
            (None, None) if image.exiting => Gap::ScanCutShort.into(),
            (None, None) => Gap::Killed.into(),
        }
    }

    fn record(&mut self, process: Process) {
        self.revision += 1;
        let results = &mut self.inbox.results;
        if Some(process.pid) != self.first {
            return results.add_process(process);
        }
        // An earlier image of the first process is here only if it was unwatched.
        results.first.replace(process).into_iter().for_each(|earlier| results.add_process(earlier));
    }
}

impl Exec {
    pub(super) fn may_announce(&self) -> bool {
        self.preload == Preload::Passed && self.since.elapsed() < ANNOUNCEMENT_WAIT
    }
}
