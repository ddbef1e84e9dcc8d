//! Reads the shared memory. A corrupt program can write anything there, so nothing read is trusted or unbounded.

mod errors;
mod execs;
mod findings;
mod gaps;
mod image;
mod inbox;
mod interpreters;
mod ledger;
mod reporting;
mod results;
mod sampling;
mod scan;
mod settle;
mod stacks;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Instant;

use execs::{Exec, Starts};
pub use gaps::chosen_gaps;
use heapwarden_protocol::{Gap, MAX_MESSAGE_WORDS, Message, Preload, Role, Segment};
use heapwarden_report::{Exit, Finding, Frame};
use image::Identity;
pub use image::{Ended, Image};
use inbox::Inbox;
use results::Results;
use stacks::Names;

use crate::{GuardSites, Hook, procfs, shared};

/// More than a ring holds, so a slot that is written without end cannot starve the others.
const MAX_MESSAGES_AT_ONCE: usize = 4096;

/// What is using a slot.
#[derive(Default)]
enum Tenant {
    #[default]
    Silent,
    Image(Box<Image>),
    /// An exec that is under way, until it fails.
    Exec(Option<Exec>),
}

/// How hard to look for processes that ended without a word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Census {
    /// Only at the first process.
    Skip,
    Take,
    /// The kernel says that nothing but the monitor maps the segment.
    NoneAttached,
}

pub struct Collector<'a> {
    segment: Segment<'a>,
    /// Up to the highest slot that has had an owner.
    tenants: Vec<Tenant>,
    inbox: Inbox,
    starts: Starts,
    /// Execs that have left their slots and whose programs have not announced themselves.
    awaited: Vec<Exec>,
    namespace: u64,
    first: Option<u32>,
    first_exit: Option<Exit>,
    /// The pid and command line of the first image that announced itself.
    pub earliest: Option<(u32, Vec<String>)>,
    /// Rises whenever the report would change.
    pub revision: u64,
    /// Whether the same finding in two processes is two findings.
    pub processes_apart: bool,
    /// Whether reports are saved, and so should name the holders of even a short run's peak.
    pub for_file: bool,
}

impl<'a> Collector<'a> {
    pub fn new(segment: Segment<'a>, debug_dirs: Vec<PathBuf>, guard_sites: GuardSites) -> Self {
        Self {
            segment,
            tenants: Vec::new(),
            inbox: Inbox {
                results: Results::default(),
                names: Names::new(debug_dirs),
                guard_sites,
                alerts: Vec::new(),
                printed: Vec::new(),
            },
            starts: Starts::default(),
            awaited: Vec::new(),
            namespace: procfs::own_pid_namespace(),
            first: None,
            first_exit: None,
            earliest: None,
            revision: 1,
            processes_apart: false,
            for_file: false,
        }
    }

    /// The monitor has started `program` as `pid`.
    pub fn expect_first(&mut self, pid: u32, program: &Path) {
        self.first = Some(pid);
        let who = Identity { namespace: 0, pid };
        self.awaited.push(Exec {
            who,
            sequence: None,
            path: program.into(),
            preload: Preload::Passed,
            since: Instant::now(),
        });
    }

    pub fn first_ended(&mut self, exit: Exit) {
        self.first_exit = Some(exit);
        self.revision += 1;
    }

    /// Reads everything new, and settles the slots whose writers are gone. Tells whether any message came.
    pub fn pump(&mut self, census: Census, hooks: &mut [Box<dyn Hook>]) -> bool {
        // Who is gone is decided before reading, so that all their words are in, whichever slots hold them.
        self.notice_new_slots();
        let gone = self.find_gone(census);
        self.notice_new_slots();
        let mut messages = 0;
        for index in 0..self.tenants.len() {
            if self.segment.header.owners[index].load(Acquire) != 0 || !matches!(self.tenants[index], Tenant::Silent) {
                messages += self.drain(index);
            }
            if let Tenant::Image(image) = &mut self.tenants[index] {
                self.inbox.answer_stop(image, &self.segment.slots[index], hooks);
            }
        }
        self.settle(gone, hooks);
        messages > 0
    }

    fn notice_new_slots(&mut self) {
        let known = self.tenants.len();
        let others = &self.segment.header.owners[known..self.segment.slots.len()];
        if let Some(last) = others.iter().rposition(|owner| owner.load(Acquire) != 0) {
            self.tenants.resize_with(known + last + 1, Tenant::default);
        }
    }

    /// Samples the processes that are due, and those in `wanted`.
    pub fn sample(&mut self, wanted: &[u32]) {
        let processes = self.running().count() as u32;
        for (tenant, slot) in self.tenants.iter_mut().zip(self.segment.slots) {
            let Tenant::Image(image) = tenant else { continue };
            if let Some(pid) = image.pid.filter(|_| image.original().is_none() && !image.exiting) {
                image.sampler.sample(pid, slot, processes, wanted.contains(&pid));
            }
        }
    }

    /// Sets the time after which memory is stale, for the next snapshot of these processes.
    pub fn set_stale_after(&self, pids: &[u32], millis: u64) {
        for (index, _) in self.images().filter(|(_, image)| image.pid.is_some_and(|pid| pids.contains(&pid))) {
            self.segment.slots[index].totals.stale_after_millis.store(millis, Relaxed);
        }
    }

    pub fn findings(&self) -> impl ExactSizeIterator<Item = &Finding> {
        self.inbox.results.findings.iter()
    }

    pub fn take_alerts(&mut self) -> Vec<String> {
        std::mem::take(&mut self.inbox.alerts)
    }

    /// The text that processes want in the log, with their pids and perhaps their stacks.
    pub fn take_printed(&mut self) -> Vec<(u32, String, Vec<Frame>)> {
        std::mem::take(&mut self.inbox.printed)
    }

    pub fn lose(&mut self, gap: Gap) {
        self.inbox.results.lose(gap, 1);
    }

    pub fn note(&mut self, note: String) {
        self.inbox.results.note(note);
    }

    /// The running processes, with their slots' numbers. Snapshot copies are among them.
    pub fn images(&self) -> impl Iterator<Item = (usize, &Image)> {
        self.tenants.iter().enumerate().filter_map(|(index, tenant)| match tenant {
            Tenant::Image(image) => Some((index, &**image)),
            _ => None,
        })
    }

    /// The processes that have a snapshot copy to reap, each with the pid by which it knows that.
    pub fn unreaped_copies(&self) -> impl Iterator<Item = (&Image, u32)> {
        let copies = self.images().map(|(index, image)| (image, self.segment.slots[index].copy.load(Acquire)));
        copies.filter(|&(_, copy)| copy != 0)
    }

    pub fn images_mut(&mut self) -> impl Iterator<Item = &mut Image> {
        self.tenants.iter_mut().filter_map(|tenant| match tenant {
            Tenant::Image(image) => Some(&mut **image),
            _ => None,
        })
    }

    fn drain(&mut self, index: usize) -> usize {
        let slot = &self.segment.slots[index];
        let (mut buffer, mut count) = ([0; MAX_MESSAGE_WORDS], 0);
        let began_at = slot.ring.read.load(Relaxed);
        while count < MAX_MESSAGES_AT_ONCE {
            let Some(record) = slot.ring.pop(&mut buffer).transpose() else { break };
            count += 1;
            match record.ok().and_then(Message::decode) {
                Some(message) => self.receive(index, message),
                None => self.inbox.results.lose(Gap::MessagesDamaged, 1),
            }
        }
        // A writer waits only for a ring that is nearly full.
        if slot.ring.read.load(Relaxed).wrapping_sub(began_at) as usize > MAX_MESSAGE_WORDS {
            shared::wake(&slot.ring.read);
        }
        let mut lost = false;
        for (counter, gap) in [(&slot.lost, Gap::MessagesDropped), (&slot.abandoned, Gap::ForkedInHandler)] {
            if counter.load(Relaxed) > 0 {
                self.inbox.results.lose(gap, counter.swap(0, Relaxed).into());
                lost = true;
            }
        }
        let repeated = match &mut self.tenants[index] {
            Tenant::Image(image) => {
                image.read_totals(slot);
                self.inbox.count_repeats(image, slot)
            }
            _ => false,
        };
        self.revision += u64::from(count > 0 || lost || repeated);
        count
    }

    fn receive(&mut self, index: usize, message: Message) {
        let own = self.namespace;
        let identity =
            |pid, namespace| Identity { namespace: if namespace == own || own == 0 { 0 } else { namespace }, pid };
        match (&mut self.tenants[index], message) {
            (Tenant::Image(image), message) => self.inbox.deliver(message, image, &self.segment.slots[index]),
            (tenant @ Tenant::Silent, Message::Started { pid, parent, pid_namespace, sequence, role, command }) => {
                let who = identity(pid, pid_namespace);
                let pid = if who.namespace == 0 { Some(pid) } else { procfs::outer_pid(who.namespace, pid) };
                let mut image = Image::new(who, pid, parent, sequence, role, command);
                image.modules.owner = self.processes_apart.then(|| image.shown_pid());
                if role == Role::Exec {
                    self.starts.record(who, sequence);
                    self.starts.record(Identity { pid: heapwarden_protocol::some_child_of(parent), ..who }, sequence);
                }
                if !matches!(role, Role::Snapshot { .. }) {
                    self.inbox.results.note_interpreter(image.program(), pid);
                    pid.inspect(|&pid| self.inbox.names.note_process(pid));
                }
                self.earliest.get_or_insert_with(|| (image.shown_pid(), image.command.clone()));
                *tenant = Tenant::Image(Box::new(image));
            }
            (tenant @ Tenant::Silent, Message::Exec { pid, pid_namespace, sequence, path, preload }) => {
                let (who, path) = (identity(pid, pid_namespace), OsStr::from_bytes(path).into());
                *tenant =
                    Tenant::Exec(Some(Exec { who, sequence: Some(sequence), path, preload, since: Instant::now() }));
            }
            (Tenant::Exec(exec), Message::ExecFailed) => *exec = None,
            _ => self.inbox.results.lose(Gap::MessagesDamaged, 1),
        }
    }
}
