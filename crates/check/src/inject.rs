//! HeapMon's bug injection. A fault changes what the checker is told, and never the program's data, so the program
//! goes on to its end. A fault is undone when it is first reported.

use core::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use heapwarden_runtime::checker;

use crate::shadow::{self, FREED_PART, NO_ACCESS, UNINITIALISED};
use crate::{report, settings};

const NONE: u8 = 0;
/// The block counts as one to eight bytes shorter than it is.
const SHORT_ALLOC: u8 = 1;
/// The block counts as freed from the next allocation on.
const EARLY_FREE: u8 = 2;
/// The zeros of `calloc` count as never written.
const SKIP_INIT: u8 = 3;
const NAMES: [&str; 4] = ["", "injected short-alloc", "injected early-free", "injected skip-init"];

const MAX_FAULTS: usize = 512;
const LARGEST_BLOCK: u64 = 64 << 10;

const ACTIVE: u8 = 1;
const REACHED: u8 = 2;
const DETECTED: u8 = 4;

/// The bytes that a fault concerns.
struct Fault {
    block: AtomicU64,
    start: AtomicU64,
    length: AtomicU64,
    /// Of their contents when it began: a change shows a write, whatever the checker saw.
    checksum: AtomicU64,
    state: AtomicU8,
}

static KIND: AtomicU8 = AtomicU8::new(NONE);
static SEED: AtomicU64 = AtomicU64::new(0);
static CANDIDATES: AtomicU64 = AtomicU64::new(0);
static COUNT: AtomicUsize = AtomicUsize::new(0);
/// The block that is freed early at the next allocation.
static DOOMED: AtomicU64 = AtomicU64::new(0);
static FAULTS: [Fault; MAX_FAULTS] = [const {
    Fault {
        block: AtomicU64::new(0),
        start: AtomicU64::new(0),
        length: AtomicU64::new(0),
        checksum: AtomicU64::new(0),
        state: AtomicU8::new(0),
    }
}; MAX_FAULTS];

pub fn start() {
    let asked =
        |name: &&str| name.strip_prefix("injected ").is_some_and(|kind| Some(kind) == settings::option("inject"));
    KIND.store(NAMES.iter().position(asked).unwrap_or(0) as u8, Relaxed);
    SEED.store(checker::options().seed.unwrap_or(0), Relaxed);
}

fn faults() -> impl Iterator<Item = &'static Fault> {
    FAULTS.iter().take(COUNT.load(Relaxed))
}

/// A random number for a chosen block. The chance falls as the run goes on, so long runs get faults throughout.
fn choose(size: u64) -> Option<u64> {
    let number = CANDIDATES.fetch_add(1, Relaxed);
    let mixed = (number ^ SEED.load(Relaxed).rotate_left(32)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let random = (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16;
    let chosen = (2..=LARGEST_BLOCK).contains(&size) && (random >> 8).is_multiple_of(4 + number / 16);
    (chosen && COUNT.load(Relaxed) < MAX_FAULTS / 2).then_some(random)
}

#[inline(always)]
pub fn allocated(start: u64, size: u64, zeroed: bool) {
    if KIND.load(Relaxed) != NONE {
        consider(start, size, zeroed);
    }
}

#[cold]
fn consider(start: u64, size: u64, zeroed: bool) {
    match KIND.load(Relaxed) {
        SHORT_ALLOC => {
            if let Some(cut) = choose(size).map(|random| 1 + random % (size - 1).min(8)) {
                begin(start, start + size - cut, cut);
                shadow::fill(start + size - cut, cut, NO_ACCESS);
            }
        }
        EARLY_FREE => {
            if let block @ 1.. = DOOMED.swap(0, Relaxed) {
                let size = crate::blocks::containing(block).map_or(0, |block| block.size as u64);
                begin(block, block, size);
                shadow::fill(block, size, FREED_PART);
            }
            if choose(size).is_some() {
                DOOMED.store(start, Relaxed);
            }
        }
        SKIP_INIT if zeroed && choose(size).is_some() => {
            begin(start, start, size);
            shadow::fill(start, size, UNINITIALISED);
        }
        _ => {}
    }
}

fn begin(block: u64, start: u64, length: u64) {
    let Some(fault) = FAULTS.get(COUNT.fetch_add(1, Relaxed)) else { return };
    fault.block.store(block, Relaxed);
    fault.start.store(start, Relaxed);
    fault.length.store(length, Relaxed);
    fault.checksum.store(fault.contents(), Relaxed);
    fault.state.store(ACTIVE, Relaxed);
}

impl Fault {
    fn range(&self) -> core::ops::Range<u64> {
        self.start.load(Relaxed)..self.start.load(Relaxed) + self.length.load(Relaxed)
    }

    fn is_active(&self) -> bool {
        self.state.load(Relaxed) & ACTIVE != 0
    }

    fn contents(&self) -> u64 {
        // SAFETY: bytes of a slot that is in use.
        let byte = |address: u64| unsafe { (address as *const u8).read_volatile() };
        self.range().map(byte).fold(0, |sum: u64, byte| sum.wrapping_mul(257).wrapping_add(byte.into()))
    }

    fn end(&self) {
        let written = KIND.load(Relaxed) != SKIP_INIT && self.contents() != self.checksum.load(Relaxed);
        self.state.fetch_or(if written { REACHED } else { 0 }, Relaxed);
        self.state.fetch_and(!ACTIVE, Relaxed);
    }
}

fn active_at(address: u64) -> Option<&'static Fault> {
    faults().find(|fault| fault.is_active() && fault.range().contains(&address))
}

#[inline(always)]
pub fn freed(block: u64) {
    if KIND.load(Relaxed) != NONE {
        _ = DOOMED.compare_exchange(block, 0, Relaxed, Relaxed);
        faults().filter(|fault| fault.is_active() && fault.block.load(Relaxed) == block).for_each(Fault::end);
    }
}

/// `realloc` has filled the block, which is no write of the program's.
pub fn refilled(block: u64) {
    for fault in faults().filter(|fault| fault.is_active() && fault.block.load(Relaxed) == block) {
        fault.checksum.store(fault.contents(), Relaxed);
    }
}

/// Uninitialised bytes are being read. Returns whether we want to hear of every such load.
pub fn loaded_fresh(address: u64) -> bool {
    let wanted = KIND.load(Relaxed) == SKIP_INIT;
    if let Some(fault) = active_at(address).filter(|_| wanted) {
        fault.state.fetch_or(REACHED, Relaxed);
    }
    wanted
}

/// An error at `address` is being reported. If we caused it, returns its label, and where the block seemed to end.
pub fn detected(address: u64) -> Option<(&'static str, Option<u64>)> {
    let fault = active_at(address)?;
    fault.state.store(REACHED | DETECTED, Relaxed);
    shadow::fill(fault.start.load(Relaxed), fault.length.load(Relaxed), 0);
    let kind = KIND.load(Relaxed);
    Some((NAMES[usize::from(kind)], (kind == SHORT_ALLOC).then(|| fault.range().start)))
}

pub fn send_totals() {
    faults().filter(|fault| fault.is_active()).for_each(Fault::end);
    let having = |bits: u8| faults().filter(|fault| fault.state.load(Relaxed) & bits == bits).count() as u64;
    heapwarden_protocol::INJECTION_STATISTICS
        .into_iter()
        .zip([0, REACHED, DETECTED])
        .for_each(|(name, bits)| report::count(name, having(bits)));
}

/// The parent counts the faults that it made.
pub fn forked() {
    for fault in faults().filter(|fault| fault.is_active()) {
        shadow::fill(fault.start.load(Relaxed), fault.length.load(Relaxed), 0);
    }
    COUNT.store(0, Relaxed);
}
