//! One process image: a process from its fork or exec to its end or next exec.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use heapwarden_protocol::{self as wire, AgingStatistics, Gap, Role, Slot};
use heapwarden_report::{Finding, Frame, GapRecord, Holder, LeakShare, Process, Resource};

use super::errors;
use super::interpreters::mapped_store;
use super::results::Results;
use super::sampling::{self, Sampler, State};
use super::scan::Scan;
use super::stacks::{Modules, Names};

const MAX_HOLDERS: usize = 20;

/// A process as it knows itself. The namespace is zero when it is ours.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub namespace: u64,
    pub pid: u32,
}

/// Where the occurrences in one of a slot's counters go.
pub struct Counter {
    pub finding: usize,
    pub seen: u64,
}

/// A process's answer to a snapshot request.
pub struct Answer {
    pub at: Instant,
    pub scan: Result<Scan, Gap>,
    pub pause_micros: u64,
}

pub struct Image {
    pub who: Identity,
    /// Its pid in our namespace; unknown for a process in a nested one that had already ended.
    pub pid: Option<u32>,
    pub parent: u32,
    pub sequence: u64,
    pub role: Role,
    pub command: Vec<String>,
    pub modules: Modules,
    pub counters: HashMap<u32, Counter>,
    /// The position of the finding that its latest error went to, and its question whether to stop for that.
    pub latest_error: Option<usize>,
    pub stop_ticket: Option<u32>,
    /// The scan whose groups are arriving.
    pub scan: Scan,
    pub progress: (u64, u64),
    pub exit_scan: Option<Result<(), Gap>>,
    pub asked: bool,
    /// When it last put a snapshot off.
    pub was_busy_at: Option<Instant>,
    pub answer: Option<Answer>,
    pub live_bytes: Option<u64>,
    pub live_blocks: Option<u64>,
    pub allocated: Option<LeakShare>,
    /// While a scan that the program asked for is arriving: whether it wants only the totals.
    pub requested_scan: Option<bool>,
    /// The leaks that such scans have found, by their keys, until a later one finds them again.
    pub requested_leaks: HashMap<u64, Finding>,
    pub aging: Option<AgingStatistics>,
    pub sampler: Sampler,
    peak_bytes: u64,
    allocations: u64,
    /// The module whose allocator it uses in place of ours.
    pub own_allocator: Option<String>,
    /// Why it is ending without a scan.
    pub fate: Option<Gap>,
    pub exiting: bool,
    pub detached: bool,
}

impl Image {
    pub fn new(who: Identity, pid: Option<u32>, parent: u32, sequence: u64, role: Role, command: &[u8]) -> Self {
        let words = command.strip_suffix(b"\0").unwrap_or(command).split(|&byte| byte == 0);
        let mut modules = Modules::default();
        modules.pid = pid;
        Self {
            who,
            pid,
            parent,
            sequence,
            role,
            command: words.map(|word| String::from_utf8_lossy(word).into_owned()).collect(),
            modules,
            counters: HashMap::new(),
            latest_error: None,
            stop_ticket: None,
            scan: Scan::default(),
            progress: (0, 0),
            exit_scan: None,
            asked: false,
            was_busy_at: None,
            answer: None,
            live_bytes: None,
            live_blocks: None,
            allocated: None,
            requested_scan: None,
            requested_leaks: HashMap::new(),
            aging: None,
            sampler: Sampler::new(),
            peak_bytes: 0,
            allocations: 0,
            own_allocator: None,
            fate: None,
            exiting: false,
            detached: false,
        }
    }

    /// For a snapshot copy, the process that it is a copy of.
    pub fn original(&self) -> Option<Identity> {
        let Role::Snapshot { of, .. } = self.role else { return None };
        Some(Identity { pid: of, ..self.who })
    }

    /// The pid that findings carry.
    pub fn shown_pid(&self) -> u32 {
        self.original().map_or(self.pid.unwrap_or(self.who.pid), |original| original.pid)
    }

    pub fn program(&self) -> &str {
        self.command.first().map_or("", String::as_str)
    }

    pub fn process(&self) -> Process {
        let process = Process {
            pid: self.shown_pid(),
            parent: Some(self.parent).filter(|&parent| parent != 0),
            program: Some(self.program().to_owned()).filter(|program| !program.is_empty()),
            watched: true,
            live_bytes: self.live_bytes,
            live_blocks: self.live_blocks,
            allocated: self.allocated.clone(),
            peak_bytes: (self.peak_bytes > 0).then(|| self.peak_bytes.max(self.live_bytes.unwrap_or(0))),
            allocations: Some(self.allocations).filter(|&allocations| allocations > 0),
            ..Process::default()
        };
        let Some(module) = &self.own_allocator else { return process };
        process.missed(GapRecord::from(Gap::OwnAllocator).saying(format!("it has its own allocator, in {module}")))
    }

    pub fn read_totals(&mut self, slot: &Slot) {
        self.peak_bytes = slot.totals.peak_bytes.load(Relaxed);
        self.allocations = slot.totals.allocations.load(Relaxed);
    }

    /// Passes on what a scan of this process, or of its copy, found of the accounts that grow.
    pub fn note_reach(&mut self, scan: &mut Scan) {
        for (index, serial, reach) in scan.reaches.drain(..) {
            self.sampler.ledger.scanned(index, serial, reach);
        }
    }

    pub fn growth(&self, state: State, for_file: bool, names: &mut Names) -> sampling::Answer {
        let who = (self.shown_pid(), self.program());
        let mut answer = self.sampler.answer(who, state, for_file, &mut |stack| names.stack(&self.modules, stack));
        for growth in answer.growth.iter_mut().filter(|growth| growth.what == Resource::Mapping) {
            let mapper = growth.stacks.allocated.first().map_or(Some(self.program()), |frame| frame.module.as_deref());
            growth.holds = mapper.and_then(mapped_store).map(str::to_owned);
        }
        answer
    }

    pub fn holders(&self, slot: &Slot, names: &mut Names) -> Vec<Holder> {
        let mut sites: Vec<(u64, &wire::Holder)> =
            slot.holders_in_use().iter().map(|holder| (holder.bytes.load(Relaxed), holder)).collect();
        sites.sort_by_key(|&(bytes, _)| std::cmp::Reverse(bytes));
        let describe = |(bytes, holder): (u64, &wire::Holder)| {
            let stack: Vec<u64> =
                holder.frames.iter().map(|frame| frame.load(Relaxed)).take_while(|&frame| frame != 0).collect();
            Holder {
                pid: Some(self.shown_pid()),
                bytes,
                allocated: names.stack(&self.modules, &stack),
                ..Holder::default()
            }
        };
        sites.into_iter().take(MAX_HOLDERS).filter(|&(bytes, _)| bytes > 0).map(describe).collect()
    }
}

/// A process image that has ended, for a hook that has findings of its own about it.
pub struct Ended<'a> {
    pub(super) image: &'a Image,
    pub(super) names: &'a mut Names,
    pub(super) results: &'a mut Results,
}

impl Ended<'_> {
    /// The pid as the process itself saw it.
    pub fn pid(&self) -> u32 {
        self.image.who.pid
    }

    /// Tells this image from others of the same pid: the `sequence` of its `Started` message.
    pub fn sequence(&self) -> u64 {
        self.image.sequence
    }

    pub fn program(&self) -> &str {
        self.image.program()
    }

    /// The [`wire::Frame`] for a bare code address. Its module must have been announced.
    pub fn frame_at(&self, address: u64) -> u64 {
        self.image.modules.frame_at(address)
    }

    /// Symbolises [`wire::Frame`]s.
    pub fn stack(&mut self, frames: &[u64]) -> Vec<Frame> {
        self.names.stack(&self.image.modules, frames)
    }

    /// Reports an error as if the process had sent it `count` times.
    pub fn add_error(&mut self, error: &wire::Error, count: u64) {
        let modules = &self.image.modules;
        let described = errors::describe(error, modules, self.names);
        let finding = Finding { pid: Some(self.image.shown_pid()), count, ..described };
        self.results.findings.add(errors::key(error, modules), finding);
    }
}
