//! The memory outside the heap that may point into it: registers, the live parts of stacks, and every other mapping.

use core::ops::Range;

use heapwarden_arch::{RED_ZONE, Registers, context};
use heapwarden_host::thread_stacks;
use heapwarden_protocol::ScanOutcome;
use heapwarden_sys::area::Scratch;
use heapwarden_sys::maps::{self, Mapping};
use heapwarden_sys::residency::Residency;
use heapwarden_sys::{PAGE, tls};
use heapwarden_threads::{SignalStacks, Stopped};

use super::dead_stack::Libc;
use super::{Caller, Scanner};

const MOST_RANGES: usize = 1 << 18;
/// An inaccessible mapping may be a sealed table; a longer one is taken for reserved address space.
const LONGEST_SEALED: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// All of it is resident.
    Registers,
    Private,
    Shared,
    Sealed,
    /// Generated instructions, whose operands are not aligned.
    Code,
}

#[derive(Clone, Copy)]
pub struct Root {
    pub start: usize,
    pub end: usize,
    pub kind: Kind,
}

#[derive(Clone, Copy)]
struct Owned {
    start: usize,
    end: usize,
    thread: u32,
}

pub struct Roots<'a> {
    scanner: &'a Scanner,
    pub(super) ranges: Scratch<Root>,
    residency: &'a Residency,
    /// Start and end of memory that is ours, or dead stack.
    skipped: Scratch<[usize; 2]>,
    /// The first thread's stack is dead from the start of its mapping up to here.
    main_stack_live_from: usize,
    /// The scanning thread's stack pointer, which may be all that holds a coroutine's stack, and its signal stack.
    own_stack_pointer: Scratch<usize>,
    owned: Scratch<Owned>,
    overflowed: bool,
}

impl<'a> Roots<'a> {
    /// `more_of_ours` calls its argument with each range that must not be read, besides the heap's and our library's.
    pub fn list(
        scanner: &'a Scanner,
        residency: &'a Residency,
        stopped: &Stopped,
        caller: Caller,
        more_of_ours: impl FnOnce(&mut dyn FnMut(Range<usize>)),
    ) -> Result<Self, ScanOutcome> {
        let mut roots =
            Self::empty(scanner, residency, stopped.threads().count() + 1).ok_or(ScanOutcome::OutOfMemory)?;
        let scratch = [roots.ranges.range(), roots.skipped.range(), roots.owned.range()];
        let ours = [scanner.heap.extent(), scanner.link.segment_range(), scanner.modules.own_range()];
        ours.into_iter().chain(scratch).for_each(|range| roots.skip(range));
        more_of_ours(&mut |range| roots.skip(range));

        let libc = Libc::find(scanner);
        // In a copy made for a snapshot the ids differ, and the first thread's is the best guess.
        roots.add_thread(libc.as_ref(), scanner.link.pid(), tls::thread_pointer(), caller);
        for (other, context) in stopped.threads() {
            roots.add_thread(libc.as_ref(), other.id.get(), other.descriptor.get(), Caller::Signal(context));
        }
        let is_running = |descriptor| {
            descriptor == tls::thread_pointer()
                || stopped.threads().any(|(other, _)| other.descriptor.get() == descriptor)
        };
        libc.and_then(|libc| libc.for_each_ended(is_running, |dead| roots.skip(dead)));
        roots.add_mappings().map_err(heapwarden_threads::outcome_of)?;
        if roots.overflowed { Err(ScanOutcome::OutOfMemory) } else { Ok(roots) }
    }

    fn empty(scanner: &'a Scanner, residency: &'a Residency, threads: usize) -> Option<Self> {
        Some(Self {
            scanner,
            ranges: Scratch::with_capacity(MOST_RANGES)?,
            residency,
            skipped: Scratch::with_capacity(MOST_RANGES)?,
            main_stack_live_from: 0,
            own_stack_pointer: scanner.spare.with_capacity(2)?,
            owned: scanner.spare.with_capacity(5 * threads)?,
            overflowed: false,
        })
    }

    /// The thread whose stack, registers or thread-local storage an address is in.
    pub fn thread_at(&self, address: usize) -> Option<u32> {
        self.owned.iter().find(|owned| (owned.start..owned.end).contains(&address)).map(|owned| owned.thread)
    }

    fn skip(&mut self, range: Range<usize>) {
        self.overflowed |= !range.is_empty() && !self.skipped.push([range.start, range.end]);
    }

    fn add(&mut self, range: Range<usize>, kind: Kind) {
        self.overflowed |= !range.is_empty() && !self.ranges.push(Root { start: range.start, end: range.end, kind });
    }

    /// Adds the parts of mappings that are not skipped. Both lists are gone through once, in the order of addresses.
    fn add_mappings(&mut self) -> heapwarden_sys::Result<()> {
        self.skipped.sort_unstable_by_key(|&[start, _]| start);
        let (mut next, mut skipped_to) = (0, 0);
        maps::for_each(&mut [0; 8192], |mapping| {
            let Some(kind) = self.kind_of(&mapping) else { return };
            if mapping.range.contains(&self.main_stack_live_from) {
                skipped_to = skipped_to.max(self.main_stack_live_from);
            }
            while let Some(&[start, end]) = self.skipped.get(next).filter(|[start, _]| *start < mapping.range.end) {
                self.add(mapping.range.start.max(skipped_to)..start, kind);
                (next, skipped_to) = (next + 1, skipped_to.max(end));
            }
            self.add(mapping.range.start.max(skipped_to)..mapping.range.end, kind);
        })
    }

    fn kind_of(&self, mapping: &Mapping) -> Option<Kind> {
        let name = mapping.name;
        let in_memory_only = [&b"/dev/zero"[..], b"/dev/shm/", b"/dev/hugepages/", b"/memfd:", b"/SYSV"]
            .iter()
            .any(|prefix| name.starts_with(prefix));
        let is_device = name.starts_with(b"/dev/") && !in_memory_only;
        // The rings of io_uring hold the addresses of requests in flight; those of perf hold copies of dead stack.
        let is_kernels = name.starts_with(b"[v") || name.ends_with(b"[perf_event]");
        let anonymous = !name.starts_with(b"/");
        match (mapping.readable, mapping.writable, mapping.shared) {
            _ if is_device || is_kernels => None,
            (_, true, true) => Some(Kind::Shared),
            (true, false, true) if in_memory_only => Some(Kind::Shared),
            (true, _, false) if mapping.executable && anonymous && !name.starts_with(b"[stack") => Some(Kind::Code),
            (_, true, false) => Some(Kind::Private),
            (true, false, false) if anonymous || (!mapping.executable && self.residency.knows_written_pages()) => {
                Some(Kind::Private)
            }
            (false, false, false) if anonymous && mapping.range.len() <= LONGEST_SEALED => Some(Kind::Sealed),
            _ => None,
        }
    }

    fn own(&mut self, thread: u32, range: Range<usize>) {
        self.owned.push(Owned { start: range.start, end: range.end, thread });
    }

    fn add_registers(&mut self, thread: u32, range: Range<usize>) {
        self.own(thread, range.clone());
        self.add(range, Kind::Registers);
    }

    fn add_context(&mut self, thread: u32, context: &libc::ucontext_t) -> Registers {
        let general = context::general_registers(context).as_ptr_range();
        self.add_registers(thread, general.start as usize..general.end as usize);
        if let Some(signal_stack) = self.scanner.signal_stacks.programs(&context.uc_stack) {
            let word = &raw const signal_stack.ss_sp as usize;
            self.add_registers(thread, word..word + size_of::<usize>());
        }
        context::interrupted(context)
    }

    fn add_thread(&mut self, libc: Option<&Libc>, thread: u32, descriptor: usize, caller: Caller) {
        let (frame, live_from) = match caller {
            Caller::Stack { frame, live_from } => {
                self.own_stack_pointer.push(live_from);
                let signal_stack = self.scanner.signal_stacks.programs(&SignalStacks::current()).copied();
                self.own_stack_pointer.push(signal_stack.map_or(0, |stack| stack.ss_sp as usize));
                let words = self.own_stack_pointer.as_ptr_range();
                self.add_registers(thread, words.start as usize..words.end as usize);
                (frame, live_from)
            }
            Caller::Request { context, live_from } => (self.add_context(thread, context), live_from),
            Caller::Signal(context) => {
                let frame = self.add_context(thread, context);
                if libc.is_some_and(|libc| libc.is_system_call(frame.pc)) {
                    (frame, frame.sp)
                } else {
                    // SAFETY: the thread waits in the handler that was given this context.
                    self.add_registers(thread, unsafe { context::vector_state(context) });
                    (frame, frame.sp.saturating_sub(RED_ZONE))
                }
            }
        };
        if let Some(alternate) = self.scanner.signal_stacks.around(live_from) {
            self.add(live_from..alternate.end, Kind::Private);
        }
        // SAFETY: the thread is running, or stopped.
        let made_by_libc = unsafe { thread_stacks::of(descriptor) };
        let stack = made_by_libc.clone().unwrap_or_else(thread_stacks::first);
        match libc.and_then(|libc| libc.lowest_in_use(&stack, frame, live_from)) {
            Some(lowest) if made_by_libc.is_some() => self.skip(stack.start..lowest),
            Some(lowest) => self.main_stack_live_from = lowest,
            None => {}
        }
        self.own(thread, stack);
        self.own(thread, descriptor.saturating_sub(PAGE)..descriptor + PAGE);
    }
}
