//! Findings and figures, on their way to the runtime.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use heapwarden_protocol::Gap;
use heapwarden_protocol::{Access, ErrorKind, Message, Note};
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

/// The report's statistics count the processes with each of these gaps.
const GAP_STATISTICS: [(Gap, &str); 5] = [
    (Gap::NotTranslated, "not_translated"),
    (Gap::LostTrack, "lost_track"),
    (Gap::AsynchronousIo, "asynchronous_io"),
    (Gap::StackInHeap, "stacks_in_heap"),
    (Gap::TooManyStates, "too_many_states"),
];

pub fn note_once(gap: Gap) {
    if checker::note_gap(gap) {
        GAP_STATISTICS.iter().filter(|(counted, _)| *counted == gap).for_each(|(_, name)| count(name, 1));
    }
}

/// Something that may happen often, and how to send a number of occurrences.
pub struct Counter(fn(u64), AtomicU64);

pub static UNMODELLED_CALLS: Counter = Counter(send_unmodelled_calls, AtomicU64::new(0));
pub static IGNORED_REQUESTS: Counter = Counter(send_ignored_requests, AtomicU64::new(0));

fn send_unmodelled_calls(calls: u64) {
    checker::send(&Message::Note { note: Note::UnmodelledCalls { count: calls, number: None } });
    count("unmodelled_system_calls", calls);
}

pub fn name_unmodelled_call(number: u64) {
    checker::send(&Message::Note { note: Note::UnmodelledCalls { count: 0, number: Some(number) } });
    let mut name = *b"unmodelled_call_000";
    name.iter_mut().rev().zip([1, 10, 100]).for_each(|(digit, place)| *digit += (number / place % 10) as u8);
    count(str::from_utf8(&name).unwrap_or_default(), 1);
}

fn send_ignored_requests(requests: u64) {
    note_once(Gap::IgnoredRequests);
    count("ignored_client_requests", requests);
}

impl Counter {
    /// The first is sent at once, in case the process never exits in good order.
    pub fn add_one(&self) {
        if self.1.fetch_add(1, Relaxed) == 0 {
            self.0(1);
        }
    }
}

pub fn send_totals() {
    for Counter(send, value) in [&UNMODELLED_CALLS, &IGNORED_REQUESTS] {
        if let rest @ 1.. = value.swap(0, Relaxed).saturating_sub(1) {
            send(rest);
        }
    }
}

pub fn forked() {
    [&UNMODELLED_CALLS, &IGNORED_REQUESTS].iter().for_each(|counter| counter.1.store(0, Relaxed));
}
