//! The memory outside the heap that may point into it: registers, the live parts of stacks, and every other mapping.

use core::ops::Range;

use heapwarden_protocol::ScanOutcome;
use heapwarden_sys::area::Scratch;
use heapwarden_sys::maps::{self, Mapping};
use heapwarden_sys::residency::Residency;
use heapwarden_sys::{PAGE, tls};

use super::Caller;
use crate::signals::stack;
use crate::signals::world::{self, Stopped};
use crate::stacks::{modules, walk};
use crate::{HEAP, boot, checker, fork, link, pools, thread};

const MOST_RANGES: usize = 1 << 18;
/// The bytes under the stack pointer that a function may use.
const RED_ZONE: usize = 128;
/// An inaccessible mapping may be a sealed table; a longer one is taken for reserved address space.
const LONGEST_SEALED: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// All of it is resident.
    Registers,
    Private,
    Shared,
    Sealed,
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

pub struct Roots {
    pub ranges: Scratch<Root>,
    pub residency: Residency,
    /// Start and end of memory that is ours, or dead stack.
    skipped: Scratch<[usize; 2]>,
    owned: Scratch<Owned>,
    overflowed: bool,
}

impl Roots {
    pub fn list(stopped: &Stopped, caller: Caller) -> Result<Self, ScanOutcome> {
        let threads = stopped.threads().count() + 1;
        let (ranges, skipped, owned) = (
            Scratch::with_capacity(MOST_RANGES),
            Scratch::with_capacity(MOST_RANGES),
            Scratch::with_capacity(4 * threads),
        );
        let (Some(ranges), Some(skipped), Some(owned)) = (ranges, skipped, owned) else {
            return Err(ScanOutcome::OutOfMemory);
        };
        let mut roots = Self { ranges, residency: Residency::open(), skipped, owned, overflowed: false };
        let scratch = [roots.ranges.range(), roots.skipped.range(), roots.owned.range(), pools::POOLS.lock().range()];
        let ours = [HEAP.extent(), boot::window(), link::segment_range(), modules::own_range()];
        ours.into_iter().chain(scratch).for_each(|range| roots.skip(range));
        checker::hooks().inspect(|hooks| (hooks.own_ranges)(&mut |range| roots.skip(range)));

        // In a copy made for a snapshot the ids differ, and the first thread's is the best guess.
        roots.add_thread(link::pid(), tls::thread_pointer(), caller);
        for (other, context) in stopped.threads() {
            roots.add_thread(other.id.get(), other.descriptor.get(), Caller::Signal(context));
        }
        let is_running = |descriptor| {
            descriptor == tls::thread_pointer()
                || stopped.threads().any(|(other, _)| other.descriptor.get() == descriptor)
        };
        let mut guard_end = 0;
        maps::for_each(&mut [0; 8192], |mapping| {
            if mapping.range.start == guard_end
                && mapping.writable
                && !mapping.shared
                && !fork::has_inherited_threads()
                && !roots.is_skipped(guard_end)
            {
                ended_thread(&mapping.range, is_running).map(|dead| roots.skip(dead));
            }
            guard_end = if mapping.readable { 0 } else { mapping.range.end };
            if let Some(kind) = roots.kind_of(&mapping) {
                roots.add_unskipped(mapping.range, kind, 0);
            }
        })
        .map_err(world::outcome_of)?;
        if roots.overflowed { Err(ScanOutcome::OutOfMemory) } else { Ok(roots) }
    }

    /// The thread whose stack, registers or thread-local storage an address is in.
    pub fn thread_at(&self, address: usize) -> Option<u32> {
        self.owned.iter().find(|owned| (owned.start..owned.end).contains(&address)).map(|owned| owned.thread)
    }

    fn skip(&mut self, range: Range<usize>) {
        self.overflowed |= !self.skipped.push([range.start, range.end]);
    }

    fn is_skipped(&self, address: usize) -> bool {
        self.skipped.iter().any(|&[start, end]| (start..end).contains(&address))
    }

    fn add(&mut self, range: Range<usize>, kind: Kind) {
        self.overflowed |= !self.ranges.push(Root { start: range.start, end: range.end, kind });
    }

    /// Adds the parts of a range that no skipped one from index `first` on covers.
    fn add_unskipped(&mut self, mut range: Range<usize>, kind: Kind, first: usize) {
        for index in first..self.skipped.len() {
            let [start, end] = self.skipped[index];
            if start < range.end && range.start < end && start < end {
                if range.start < start {
                    self.add_unskipped(range.start..start, kind, index + 1);
                }
                range.start = end;
            }
        }
        if !range.is_empty() {
            self.add(range, kind);
        }
    }

    fn kind_of(&self, mapping: &Mapping) -> Option<Kind> {
        let name = mapping.name;
        let is_device =
            name.starts_with(b"/dev/") && !name.starts_with(b"/dev/zero") && !name.starts_with(b"/dev/shm/");
        // The rings of io_uring hold the addresses of requests in flight; those of perf hold copies of dead stack.
        let is_kernels = name.starts_with(b"[v") || name.ends_with(b"[perf_event]");
        let anonymous = !name.starts_with(b"/");
        match (mapping.readable, mapping.writable, mapping.shared) {
            _ if is_device || is_kernels => None,
            (_, true, true) => Some(Kind::Shared),
            (_, true, false) => Some(Kind::Private),
            (true, false, false) if anonymous || (!mapping.executable && self.residency.knows_written_pages()) => {
                Some(Kind::Private)
            }
            (false, false, false) if anonymous && mapping.range.len() <= LONGEST_SEALED => Some(Kind::Sealed),
            _ => None,
        }
    }

    fn add_thread(&mut self, thread: u32, descriptor: usize, caller: Caller) {
        let own = |roots: &mut Self, range: Range<usize>| {
            roots.owned.push(Owned { start: range.start, end: range.end, thread })
        };
        let live_from = match caller {
            Caller::Stack(address) => address,
            Caller::Signal(context) => {
                let machine = &context.uc_mcontext;
                let general = machine.gregs[..libc::REG_RIP as usize].as_ptr_range();
                // Compilers keep pointers in xmm registers too.
                // SAFETY: the kernel saved the vector state there, if anywhere.
                let vector = unsafe { machine.fpregs.as_ref() }.map(|state| state._xmm.as_ptr_range());
                for range in [
                    Some(general.start as usize..general.end as usize),
                    vector.map(|xmm| xmm.start as usize..xmm.end as usize),
                ]
                .into_iter()
                .flatten()
                {
                    own(self, range.clone());
                    self.add(range, Kind::Registers);
                }
                machine.gregs[libc::REG_RSP as usize] as usize - RED_ZONE
            }
        };
        if let Some(alternate) = stack::around(live_from) {
            self.add(live_from..alternate.end, Kind::Private);
        }
        // A thread on some other stack may come back to any part of its own.
        let stack = thread::stack_of(descriptor).unwrap_or_else(thread::main_stack);
        if stack.contains(&live_from) && !runs_on_inner_stack(caller) {
            self.skip(stack.start..live_from);
        }
        own(self, stack);
        own(self, descriptor.saturating_sub(PAGE)..descriptor + PAGE);
    }
}

/// Whether the thread is on an alternate signal stack, which the program may have carved out of its own.
fn runs_on_inner_stack(caller: Caller) -> bool {
    matches!(caller, Caller::Signal(context) if context.uc_stack.ss_flags & libc::SS_ONSTACK != 0)
}

/// glibc keeps the stacks of ended threads for reuse. Returns the dead part of one: all but the descriptor on top,
/// which starts with a pointer to itself.
fn ended_thread(mapping: &Range<usize>, is_running: impl Fn(usize) -> bool) -> Option<Range<usize>> {
    let top_page = mapping.end - PAGE;
    walk::is_readable(top_page).then_some(())?;
    // SAFETY: the page was just found readable.
    let points_to_itself = |&address: &usize| {
        [0, 16].iter().all(|offset| unsafe { ((address + offset) as *const usize).read() } == address)
    };
    let descriptor = (top_page..mapping.end - 2112)
        .step_by(64)
        .find(points_to_itself)
        .filter(|&descriptor| !is_running(descriptor))?;
    thread::stack_of(descriptor).map(|stack| stack.start..descriptor)
}
