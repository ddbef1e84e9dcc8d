//! Findings and figures, on their way to the runtime.

use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use heapwarden_protocol::{Access, ErrorKind, Message};
use heapwarden_runtime::checker::{self, Origin};
use heapwarden_translator::Registers;
use heapwarden_translator::asm::{RBP, RSP};

use crate::shadow::{self, Shadow};
use crate::{inject, origins, settings, strings};

/// Who made an access.
#[derive(Clone, Copy)]
pub struct Blame {
    /// Zero for the string function that `detail` names, which is looked up only when there is something to report.
    pub pc: u64,
    pub sp: u64,
    pub bp: u64,
    pub detail: &'static str,
}

impl Blame {
    pub fn instruction(pc: u64, registers: &Registers) -> Self {
        Self { pc, sp: registers.general[RSP as usize], bp: registers.general[RBP as usize], detail: "" }
    }

    pub fn origin(&self) -> Origin {
        let pc = if self.pc == 0 { strings::original(self.detail) } else { self.pc };
        Origin { ip: pc as usize, sp: self.sp as usize, bp: self.bp as usize }
    }

    fn report(&self, kind: Option<ErrorKind>, address: u64, access: Option<Access>, detail: &str) {
        let (detail, end) = inject::detected(address).unwrap_or((detail, None));
        let end = end.map(|end| end as usize);
        checker::report_ending_at(end, kind, address as usize, access, &self.origin(), detail.as_bytes());
    }

    /// The stack names a string function already.
    fn note(&self) -> &'static str {
        if self.pc == 0 { "" } else { self.detail }
    }
}

/// `address` is the first byte without access.
#[cold]
pub fn bad_access(address: u64, size: u64, write: bool, blame: &Blame) {
    let inside = |block: checker::BlockView| block.live && (address as usize).wrapping_sub(block.start) < block.size;
    let (kind, detail) = match (checker::describe(address as usize).is_some_and(inside), Shadow::of(address, 1)) {
        (true, Some(shadow)) if shadow.get(0) == shadow::FREED_PART => {
            (Some(ErrorKind::UseAfterFree), "the program's own allocator had freed this part of the block")
        }
        (true, _) => (Some(ErrorKind::Overflow), "the program had marked this part of the block as inaccessible"),
        (false, _) if matches!(blame.detail, "branch" | "address") => {
            (None, "an aligned load went past the block, and the bytes outside were used here")
        }
        (false, _) => (None, blame.note()),
    };
    blame.report(kind, address, Some(Access { write, size }), detail);
}

#[cold]
pub fn uninitialised(address: u64, blame: &Blame) {
    if settings::tracks_uninitialised() {
        let detail = if blame.pc == 0 { "branch" } else { blame.detail };
        blame.report(Some(ErrorKind::Uninitialized), origins::trace(address), None, detail);
    }
}

pub fn count(name: &str, value: u64) {
    if value != 0 {
        checker::send(&Message::Statistic { name: name.as_bytes(), value });
    }
}

/// A reason why a process is checked less than usual. The command explains each by its name.
#[derive(Clone, Copy)]
pub enum Gap {
    NotStarted,
    LostTrack,
    AsynchronousIo,
    StackInHeap,
    TooManyStates,
}

const GAP_NAMES: [&str; 5] = ["not_translated", "lost_track", "asynchronous_io", "stacks_in_heap", "too_many_states"];
static GAPS_NOTED: [AtomicBool; GAP_NAMES.len()] = [const { AtomicBool::new(false) }; GAP_NAMES.len()];

pub fn note_once(gap: Gap) {
    if !GAPS_NOTED[gap as usize].swap(true, Relaxed) {
        count(GAP_NAMES[gap as usize], 1);
    }
}

/// Something that may happen often.
pub struct Counter(&'static str, AtomicU64);

pub static UNMODELLED_CALLS: Counter = Counter("unmodelled_system_calls", AtomicU64::new(0));
pub static IGNORED_REQUESTS: Counter = Counter("ignored_client_requests", AtomicU64::new(0));

impl Counter {
    /// The first is sent at once, in case the process never exits in good order.
    pub fn add_one(&self) {
        if self.1.fetch_add(1, Relaxed) == 0 {
            count(self.0, 1);
        }
    }
}

pub fn send_totals() {
    for Counter(name, value) in [&UNMODELLED_CALLS, &IGNORED_REQUESTS] {
        count(name, value.swap(0, Relaxed).saturating_sub(1));
    }
}

pub fn forked() {
    [&UNMODELLED_CALLS, &IGNORED_REQUESTS].iter().for_each(|counter| counter.1.store(0, Relaxed));
}
