//! Describes errors to the monitor. A repeat only raises a counter, so a flood costs no memory.

use core::sync::atomic::Ordering::Relaxed;

use heapwarden_heap::{Block, Damage, DamageKind, Observer, Span, SpanKind, State};
use heapwarden_policy::random::mix;
use heapwarden_protocol::{
    self as protocol, Access, COUNTERS, Detector, Error, ErrorKind, Gap, Message, Note, OnError, Place, Stack,
};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::{PAGE, memory, process, signal, syscall};
use heapwarden_unwind::Registers;

use crate::link::holders;
use crate::stacks::walk::{Frames, Memory};
use crate::stacks::{Call, modules, sites};
use crate::{HEAP, aging, boot, elf, guard, link, thread};

/// Marks what was given to the heap's `free` as a site, and not a return address.
const SITE_MARK: usize = 1 << 47;
const NULL_REACH: usize = 64 << 10;

/// The errors seen so far, as an open-addressed table of hashes, and each one's counter.
pub struct Seen {
    hashes: [u64; 2 * COUNTERS],
    counters: [u16; 2 * COUNTERS],
    count: usize,
}

pub static SEEN: Lock<Seen> = Lock::new(Seen { hashes: [0; 2 * COUNTERS], counters: [0; 2 * COUNTERS], count: 0 });

pub fn freed_by_site(site: u32) -> usize {
    SITE_MARK | site as usize
}

/// An error in one of the heap's blocks, or at an address that is in none.
#[derive(Clone, Copy)]
pub struct Incident<'a> {
    pub kind: ErrorKind,
    pub detector: Detector,
    pub address: usize,
    pub at: Option<Registers>,
    pub noticed: Option<Registers>,
    pub access: Option<Access>,
    pub block: Option<Block<'a>>,
    /// What the heap was given when the block was freed, if the caller knows.
    pub freed_by: Option<usize>,
    pub place: Option<Place>,
    pub fatal_signal: i32,
    pub detail: &'a [u8],
}

impl Incident<'_> {
    pub fn new(kind: ErrorKind, detector: Detector, address: usize, at: Option<Registers>) -> Self {
        Self {
            kind,
            detector,
            address,
            at,
            noticed: None,
            access: None,
            block: None,
            freed_by: None,
            place: None,
            fatal_signal: 0,
            detail: b"",
        }
    }
}

/// The kind of error that an access at `address` is, given the block whose slot it is in.
pub fn kind_of_access(block: &Block, address: usize) -> ErrorKind {
    if !block.tag.is_live() {
        ErrorKind::UseAfterFree
    } else if address < block.start {
        ErrorKind::Underflow
    } else {
        ErrorKind::Overflow
    }
}

/// What lies at an address that is in no block. `sp` is the stack pointer of the thread that used it.
pub fn place_of(address: usize, sp: usize) -> Place {
    let stack = thread::stack_of(heapwarden_sys::tls::thread_pointer()).unwrap_or_else(thread::main_stack);
    if address < NULL_REACH {
        Place::NearNull
    } else if HEAP.extent().contains(&address) {
        Place::Heap
    } else if elf::find(address).is_some() {
        Place::Module { address: modules::frame_at(address).0 }
    } else if !memory::is_mapped(address) {
        Place::Unmapped
    } else if stack.contains(&address) || address.abs_diff(sp) < PAGE {
        Place::Stack
    } else {
        Place::Unknown
    }
}

pub fn report(incident: &Incident) {
    let at = incident.at.map_or(Frames::NONE, |at| Frames::from_any_instruction(at, &mut { Memory::UNTRUSTED }));
    report_at(incident, at.as_stack());
}

/// For a stack that was taken earlier.
pub fn report_at(incident: &Incident, at: Stack) {
    let allocated = incident.block.map_or(&[][..], |block| sites::frames(HEAP.site_of(&block)));
    let fatal = incident.fatal_signal != 0;
    fold(incident.kind, incident.detector, fatal, at, allocated, incident.at, |send| {
        let freed = incident
            .block
            .filter(|block| !block.tag.is_live())
            .map_or(Frames::NONE, |block| freed_stack(&block, incident.freed_by));
        let noticed = incident.noticed.map_or(Frames::NONE, Frames::from);
        let place = || place_of(incident.address, incident.at.map_or(0, |at| at.sp));
        send(Error {
            kind: incident.kind,
            detector: incident.detector,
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
            at,
            allocated,
            freed: freed.as_stack(),
            noticed: noticed.as_stack(),
            detail: incident.detail,
        });
    });
}

/// Counts an error. The first time, has it described, and then halts or pauses if the user asked for that.
/// A `fatal` one is described however many came before it.
pub fn fold(
    kind: ErrorKind,
    detector: Detector,
    fatal: bool,
    at: Stack,
    allocated: Stack,
    stopped: Option<Registers>,
    describe: impl FnOnce(&mut dyn FnMut(Error)),
) {
    let Some(slot) = link::slot() else { return };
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
    };
    let hash = at
        .iter()
        .chain(&[0])
        .chain(allocated)
        .fold(u64::from(fatal) << 16 | number(kind) << 8 | detector as u64, |hash, &frame| mix(hash, frame))
        | 1;
    let (counter, first) = SEEN.lock().counter_for(hash);
    let is_past_limit = counter == COUNTERS - 1;
    if is_past_limit && !fatal {
        link::note_gap(Gap::TooManyErrors);
        return;
    }
    if !first && !is_past_limit {
        slot.repeats[counter].fetch_add(1, Relaxed);
        return;
    }
    slot.repeats[counter].store(0, Relaxed);
    if fatal {
        link::insist();
    }
    describe(&mut |error| {
        let place = if let Place::Module { address } = error.place { address } else { 0 };
        let stacks = [error.at, error.allocated, error.freed, error.noticed, &[place]];
        link::send_with_stacks(&stacks, &Message::Error { counter: counter as u32, error });
    });
    match boot::options().on_error {
        OnError::Halt if !fatal && link::ask_stop() => halt(),
        OnError::Pause if fatal || link::ask_stop() => pause(stopped),
        _ => {}
    }
}

impl Seen {
    /// The last counter stands for every error past the limit.
    fn counter_for(&mut self, hash: u64) -> (usize, bool) {
        let mut index = (hash >> 32) as usize % self.hashes.len();
        while self.hashes[index] != 0 && self.hashes[index] != hash {
            index = (index + 1) % self.hashes.len();
        }
        if self.hashes[index] == hash {
            return (self.counters[index].into(), false);
        }
        if self.count == COUNTERS {
            return (COUNTERS - 1, false);
        }
        (self.hashes[index], self.counters[index]) = (hash, self.count as u16);
        self.count += 1;
        (self.count - 1, true)
    }

    pub fn forget(&mut self) {
        if core::mem::take(&mut self.count) != 0 {
            self.hashes.fill(0);
        }
    }
}

fn halt() -> ! {
    link::note(Note::Halted);
    link::finish();
    signal::die_by(libc::SIGABRT)
}

fn pause(stopped: Option<Registers>) {
    let (instruction, stack_pointer) = stopped.map_or((0, 0), |at| (at.pc as u64, at.sp as u64));
    // SAFETY: only lets a debugger that is not our ancestor attach, where Yama would refuse it.
    let _ = unsafe { syscall!(SYS_prctl, libc::PR_SET_PTRACER, libc::PR_SET_PTRACER_ANY) };
    link::send(&Message::Paused { thread: process::thread_id(), instruction, stack_pointer });
    signal::raise(libc::SIGSTOP);
}

/// The stack that freed a block, as far as it is still known.
pub fn freed_stack(block: &Block, freed_by: Option<usize>) -> Frames {
    let in_quarantine = || thread::all().find_map(|thread| thread.local.freed_by(block));
    let freed_by = match block.span.is(SpanKind::Guarded) {
        true => Some(freed_by_site(block.span.freed_site.get())),
        false => freed_by.or_else(|| block.tag.is(State::Quarantined).then(in_quarantine)?),
    };
    let mut frames = Frames::NONE;
    match freed_by {
        Some(marked) if marked.wrapping_sub(SITE_MARK) < sites::count() => {
            sites::frames(marked as u32).iter().for_each(|&frame| frames.push(frame))
        }
        Some(return_address @ 1..) => frames.push(modules::frame_at(return_address - 1).0),
        _ => {}
    }
    frames
}

/// Hears from the heap, during one of the program's calls or during a scan.
pub struct Witness<'a>(Option<&'a Call>);

impl<'a> Witness<'a> {
    pub const NONE: Self = Self(None);

    #[inline(always)]
    pub fn during(call: &'a Call) -> Self {
        Self(Some(call))
    }
}

impl Observer for Witness<'_> {
    #[inline]
    fn held(&self, site: u32, bytes: isize) {
        holders::change(site, bytes);
    }

    #[cold]
    fn damaged(&self, damage: Damage) {
        // A child's copy of merged pages is from just before the fork, and so may be older than its tags.
        if damage.block.span.frozen.get() && HEAP.is_inherited(damage.block.span) {
            return;
        }
        let (kind, detector) = match damage.kind {
            DamageKind::Overflow => (ErrorKind::Overflow, Detector::Canary),
            DamageKind::Underflow => (ErrorKind::Underflow, Detector::Canary),
            DamageKind::WriteAfterFree => (ErrorKind::UseAfterFree, Detector::Poison),
        };
        report(&Incident {
            noticed: self.0.map(Call::caller),
            access: Some(Access { write: true, size: damage.bytes.len() as u64 }),
            block: Some(damage.block),
            freed_by: Some(damage.freed_by).filter(|&freed_by| freed_by != 0),
            ..Incident::new(kind, detector, damage.bytes.start, None)
        });
        guard::escalate(&damage);
    }

    fn thaw(&self, span: &Span) -> bool {
        aging::compaction::thaw(span)
    }
}
