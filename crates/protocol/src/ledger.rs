//! What each site holds right now, kept where the monitor can read it at any time and after a SIGKILL.
//!
//! Heap figures are renewed by a survey: about once a second while the program allocates, whenever the heap has grown by
//! an eighth, and before a snapshot. The others change as they happen, once there has been a survey.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::*};

use crate::wire::{Wire, Writer, wire_enum};

// Every process maps every slot, and that counts towards a limit on its address space.
pub const ACCOUNTS: usize = 512;
pub const LISTED_BLOCKS: usize = 160;
pub const LISTED_MAPPINGS: usize = 512;
pub const OWN_RANGES: usize = 12;

wire_enum! {
    pub enum Resource {
        Heap,
        /// From `mmap`, `mremap`, `brk` or `sbrk`.
        Mapping,
        /// Running, or ended and not joined. It has a count and no bytes.
        Thread,
        /// Likewise. The lowest few numbers are not counted.
        Descriptor,
        /// An estimate, from samples, of the small objects in an interpreter's own pools. They are not in the heap.
        ScriptObjects,
        /// The mappings of those pools. They are no cause of their own: `ScriptObjects` says what fills them.
        ScriptPools,
    }
}

/// One site's holdings. It means nothing until a [`Message::Account`](crate::Message::Account) with its serial number.
#[repr(C)]
pub struct Account {
    /// Changes when the place is given to another site.
    pub serial: AtomicU32,
    /// Written by the monitor: the serial number, while the site is thought to grow. The process then takes deeper
    /// stacks there, which become accounts of their own, tests the blocks for use, and says in scans what keeps them.
    pub suspect: AtomicU32,
    /// Apart from its [`Extent`]s. A small block counts as its slot.
    pub bytes: AtomicU64,
    /// Extents included.
    pub count: AtomicU64,
    /// Of a sample of a suspect's pages: those that are untouched since they were first watched, for how long in wall
    /// time the oldest has been, and those that were lately found touched.
    pub idle_bytes: AtomicU64,
    pub idle_millis: AtomicU64,
    pub touched_bytes: AtomicU64,
}

/// A large block or a mapping, of which only the resident pages count. It may be a vast reservation.
#[repr(C)]
pub struct Extent {
    pub start: AtomicU64,
    /// Zero for an empty place.
    pub length: AtomicU64,
    pub account: AtomicU64,
}

#[repr(C)]
pub struct Totals {
    /// Raised before and after each survey, so odd during one. Zero before the first.
    pub surveys: AtomicU32,
    pub accounts: AtomicU32,
    pub blocks: AtomicU32,
    pub mappings: AtomicU32,
    /// Of the whole heap, extents at their full length.
    pub live_bytes: AtomicU64,
    /// The most that a survey has found.
    pub peak_bytes: AtomicU64,
    pub allocations: AtomicU64,
    /// Written by the monitor before it asks for a snapshot, in place of the process's own option. Zero leaves that.
    pub stale_after_millis: AtomicU64,
    /// Start and end.
    pub heap: [AtomicU64; 2],
    /// Our tables, our library, this segment and a checker's shadow. Unused ones are empty.
    pub own: [[AtomicU64; 2]; OWN_RANGES],
}

/// [`Totals`] says how much of each table is in use. The rest may hold anything, and reading it costs memory.
#[repr(C)]
pub struct Ledger {
    pub accounts: [Account; ACCOUNTS],
    /// Rewritten by each survey.
    pub blocks: [Extent; LISTED_BLOCKS],
    pub mappings: [Extent; LISTED_MAPPINGS],
}

impl Extent {
    pub fn set(&self, range: core::ops::Range<usize>, account: usize) {
        self.length.store(0, Relaxed);
        self.start.store(range.start as u64, Release);
        self.account.store(account as u64, Release);
        self.length.store(range.len() as u64, Release);
    }
}

impl Totals {
    pub(crate) fn reset(&self) {
        [&self.surveys, &self.accounts, &self.blocks, &self.mappings].iter().for_each(|word| word.store(0, Relaxed));
        let words = [&self.live_bytes, &self.peak_bytes, &self.allocations, &self.stale_after_millis];
        words.into_iter().chain(&self.heap).chain(self.own.as_flattened()).for_each(|word| word.store(0, Relaxed));
    }
}
