//! Describes errors to the monitor. A repeat only raises a counter, so a flood costs no memory.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_arch::Registers;
use heapwarden_heap::{Block, Heap, SpanKind, State};
use heapwarden_host::{Host, thread_stacks};
use heapwarden_link::Link;
use heapwarden_policy::random::mix;
use heapwarden_protocol::{
    self as protocol, COUNTERS, Detector, Error, ErrorKind, Frame, Gap, Message, Note, OnError, Options, Place, Stack,
};
use heapwarden_stacks::{Frames, Memory, Modules, Sites, Walker};
use heapwarden_sys::cell::StartValue;
use heapwarden_sys::lock::Lock;
use heapwarden_sys::{PAGE, memory, process, signal, syscall};
use heapwarden_threads::Threads;

use crate::incident::Incident;
use crate::muted::Muted;
use crate::seen::Seen;

/// Marks what was given to the heap's `free` as a site, and not a return address.
const SITE_MARK: usize = 1 << 47;
const SCRIPT_LINES: usize = 8;
const NULL_REACH: usize = 64 << 10;

/// In this order, a process without errors touches one page of it.
#[repr(C)]
pub struct Errors {
    pub muted: Muted,
    options: &'static StartValue<Options>,
    host: &'static Host,
    heap: &'static Heap,
    modules: &'static Modules,
    walker: &'static Walker,
    sites: &'static Sites,
    link: &'static Link,
    threads: &'static Threads,
    count: AtomicUsize,
    pub seen: Lock<Seen>,
}

/// What makes two errors the same one, and where the thread is.
pub struct Occurrence<'a> {
    pub kind: ErrorKind,
    pub detector: Detector,
    /// A fatal error is described however many came before it.
    pub fatal: bool,
    pub at: Stack<'a>,
    pub allocated: Stack<'a>,
    pub stopped: Option<Registers>,
}

pub fn freed_by_site(site: u32) -> usize {
    SITE_MARK | site as usize
}

impl Errors {
    #[allow(clippy::too_many_arguments)]
    pub const fn new(
        options: &'static StartValue<Options>,
        host: &'static Host,
        heap: &'static Heap,
        modules: &'static Modules,
        walker: &'static Walker,
        sites: &'static Sites,
        link: &'static Link,
        threads: &'static Threads,
    ) -> Self {
        Self {
            options,
            host,
            heap,
            modules,
            walker,
            sites,
            link,
            threads,
            seen: Lock::new(Seen::NOTHING),
            muted: Muted::nobody(),
            count: AtomicUsize::new(0),
        }
    }

    /// How many errors there have been, repeats included.
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// What lies at an address that is in no block. `sp` is the stack pointer of the thread that used it.
    pub fn place_of(&self, address: usize, sp: usize) -> Place {
        let stack = thread_stacks::own();
        if address < NULL_REACH {
            Place::NearNull
        } else if self.heap.extent().contains(&address) {
            Place::Heap
        } else if self.host.find(address).is_some() {
            Place::Module { address: self.modules.frame_at(address).0 }
        } else if !memory::is_mapped(address) {
            Place::Unmapped
        } else if stack.contains(&address) || address.abs_diff(sp) < PAGE {
            Place::Stack
        } else {
            Place::Unknown
        }
    }

    pub fn report(&self, incident: &Incident) {
        let at = incident
            .at
            .map_or(Frames::NONE, |at| self.walker.frames_from_any_instruction(at, &mut { Memory::UNTRUSTED }));
        self.describe(incident, at.as_stack(), true);
    }

    /// For a stack that was taken earlier.
    pub fn report_at(&self, incident: &Incident, at: Stack) {
        self.describe(incident, at, false);
    }

    /// Adds the lines of a script to this thread's present stack.
    fn with_lines(&self, native: Stack) -> Frames {
        self.walker.python.weave(native, native.len(), if native.is_empty() { 0 } else { SCRIPT_LINES })
    }

    fn describe(&self, incident: &Incident, at: Stack, is_present: bool) {
        let allocated = incident.block.map_or(&[][..], |block| self.sites.frames(self.heap.site_of(&block)));
        let allocated = incident.allocated.unwrap_or(allocated);
        let fatal = incident.fatal_signal != 0;
        let Incident { kind, detector, at: stopped, .. } = *incident;
        self.fold(Occurrence { kind, detector, fatal, at, allocated, stopped }, |send| {
            let freed = incident
                .block
                .filter(|block| !block.tag.is_live())
                .map_or(Frames::NONE, |block| self.freed_stack(&block, incident.freed_by));
            let noticed = incident
                .noticed
                .map_or(Frames::NONE, |noticed| self.with_lines(self.walker.frames(noticed).as_stack()));
            let with_lines = is_present.then(|| self.with_lines(at));
            let place = || self.place_of(incident.address, incident.at.map_or(0, |at| at.sp));
            send(Error {
                kind,
                detector,
                thread: process::thread_id(),
                address: incident.address as u64,
                place: incident.place.unwrap_or_else(|| if incident.block.is_some() { Place::Heap } else { place() }),
                access: incident.access,
                block: incident.block.map(|block| protocol::Block {
                    start: block.start as u64,
                    size: block.size as u64,
                    pooled: false,
                }),
                fatal_signal: incident.fatal_signal as u32,
                at: with_lines.as_ref().map_or(at, Frames::as_stack),
                allocated,
                freed: freed.as_stack(),
                noticed: noticed.as_stack(),
                detail: incident.detail,
            });
        });
    }

    /// Counts an error. The first time, has it described, and then halts or pauses if the user asked for that.
    pub fn fold(&self, occurrence: Occurrence, describe: impl FnOnce(&mut dyn FnMut(Error))) {
        let Occurrence { kind, detector, fatal, at, allocated, stopped } = occurrence;
        self.notice_raw_fork();
        let Some(slot) = self.link.slot().filter(|_| fatal || !self.muted.is_this_thread()) else { return };
        self.count.fetch_add(1, Relaxed);
        let number = |kind| match kind {
            ErrorKind::Overflow => 1,
            ErrorKind::Underflow => 2,
            ErrorKind::UseAfterFree => 3,
            ErrorKind::DoubleFree => 4,
            ErrorKind::InvalidFree => 5,
            ErrorKind::MismatchedFree { .. } => 6,
            ErrorKind::Uninitialized => 7,
            ErrorKind::WildAccess => 8,
            ErrorKind::Crash => 9,
            ErrorKind::Overlap { .. } => 20,
            ErrorKind::BadSize { .. } => 21,
            ErrorKind::DoubleClose { .. } => 22,
            ErrorKind::DescriptorLeak { .. } => 23,
        };
        let hash = at
            .iter()
            .chain(&[0])
            .chain(allocated)
            .filter(|&&frame| Frame(frame).module() != Frame::SCRIPT)
            .fold(u64::from(fatal) << 16 | number(kind) << 8 | detector as u64, |hash, &frame| mix(hash, frame))
            | 1;
        let (counter, first) = self.seen.lock().counter_for(hash);
        let is_past_limit = counter == COUNTERS - 1;
        if is_past_limit && !fatal {
            self.link.note_gap(Gap::TooManyErrors);
            return;
        }
        if !first && !is_past_limit {
            slot.repeats[counter].fetch_add(1, Relaxed);
            return;
        }
        slot.repeats[counter].store(0, Relaxed);
        if fatal {
            self.link.insist();
        }
        describe(&mut |error| {
            let place = if let Place::Module { address } = error.place { address } else { 0 };
            let stacks = [error.at, error.allocated, error.freed, error.noticed, &[place]];
            self.link.send_with_stacks(&stacks, &Message::Error { counter: counter as u32, error });
        });
        match self.options.on_error {
            OnError::Halt if !fatal && self.link.ask_stop() => self.halt(),
            OnError::Pause if fatal || self.link.ask_stop() => self.pause(stopped),
            _ => {}
        }
    }

    /// The child of a raw system call learns what it is only when it has something to say.
    pub fn notice_raw_fork(&self) {
        if self.link.notice_raw_fork() {
            // A thread that did not come along may have held the lock.
            self.seen.try_lock().into_iter().for_each(|mut seen| seen.forget());
        }
    }

    fn halt(&self) -> ! {
        self.link.note(Note::Halted);
        self.link.finish();
        signal::die_by(libc::SIGABRT)
    }

    fn pause(&self, stopped: Option<Registers>) {
        let (instruction, stack_pointer) = stopped.map_or((0, 0), |at| (at.pc as u64, at.sp as u64));
        // SAFETY: only lets a debugger that is not our ancestor attach, where Yama would refuse it.
        let _ = unsafe { syscall!(SYS_prctl, libc::PR_SET_PTRACER, libc::PR_SET_PTRACER_ANY) };
        self.link.send(&Message::Paused { thread: process::thread_id(), instruction, stack_pointer });
        signal::raise(libc::SIGSTOP);
    }

    /// The stack that freed a block, as far as it is still known.
    fn freed_stack(&self, block: &Block, freed_by: Option<usize>) -> Frames {
        let in_quarantine = || self.threads.all().find_map(|thread| thread.local.freed_by(block));
        let freed_by = match block.span.is(SpanKind::Guarded) {
            true => Some(freed_by_site(block.span.freed_site.get())),
            false => freed_by.or_else(|| block.tag.is(State::Quarantined).then(in_quarantine)?),
        };
        let mut frames = Frames::NONE;
        match freed_by {
            Some(marked) if marked.wrapping_sub(SITE_MARK) < self.sites.count() => {
                self.sites.frames(marked as u32).iter().for_each(|&frame| frames.push(frame))
            }
            Some(return_address @ 1..) => frames.push(self.modules.frame_at(return_address - 1).0),
            _ => {}
        }
        frames
    }
}
