//! HeapMon's bug injection. A fault changes what the checker is told, and never the program's data, so the program
//! goes on to its end. A fault is undone when it is first reported.

use core::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::counters;
use crate::notes::containing;
use crate::shadow::{FREED_PART, NO_ACCESS, ShadowMap, UNINITIALISED};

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

    fn end(&self, kind: u8) {
        let written = kind != SKIP_INIT && self.contents() != self.checksum.load(Relaxed);
        self.state.fetch_or(if written { REACHED } else { 0 }, Relaxed);
        self.state.fetch_and(!ACTIVE, Relaxed);
    }
}

pub struct Injector {
    kind: AtomicU8,
    seed: AtomicU64,
    candidates: AtomicU64,
    count: AtomicUsize,
    /// The block that is freed early at the next allocation.
    doomed: AtomicU64,
    faults: [Fault; MAX_FAULTS],
}

impl Injector {
    pub const fn new() -> Self {
        let faults = [const {
            Fault {
                block: AtomicU64::new(0),
                start: AtomicU64::new(0),
                length: AtomicU64::new(0),
                checksum: AtomicU64::new(0),
                state: AtomicU8::new(0),
            }
        }; MAX_FAULTS];
        let (seed, candidates, doomed) = (AtomicU64::new(0), AtomicU64::new(0), AtomicU64::new(0));
        Self { kind: AtomicU8::new(NONE), seed, candidates, count: AtomicUsize::new(0), doomed, faults }
    }

    /// Takes the values of `--inject` and `--seed`.
    pub fn start(&self, bug: Option<&str>, seed: u64) {
        let asked = |name: &&str| name.strip_prefix("injected ").is_some_and(|kind| Some(kind) == bug);
        self.kind.store(NAMES.iter().position(asked).unwrap_or(0) as u8, Relaxed);
        self.seed.store(seed, Relaxed);
    }

    fn faults(&self) -> impl Iterator<Item = &Fault> {
        self.faults.iter().take(self.count.load(Relaxed))
    }

    /// A random number for a chosen block. The chance falls as the run goes on, so long runs get faults throughout.
    fn choose(&self, size: u64) -> Option<u64> {
        let number = self.candidates.fetch_add(1, Relaxed);
        let mixed =
            (number ^ self.seed.load(Relaxed).rotate_left(32)).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let random = (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 16;
        let chosen = (2..=LARGEST_BLOCK).contains(&size) && (random >> 8).is_multiple_of(4 + number / 16);
        (chosen && self.count.load(Relaxed) < MAX_FAULTS / 2).then_some(random)
    }

    #[inline(always)]
    pub fn allocated(&self, map: &ShadowMap, start: u64, size: u64, zeroed: bool) {
        if self.kind.load(Relaxed) != NONE {
            self.consider(map, start, size, zeroed);
        }
    }

    #[cold]
    fn consider(&self, map: &ShadowMap, start: u64, size: u64, zeroed: bool) {
        match self.kind.load(Relaxed) {
            SHORT_ALLOC => {
                if let Some(cut) = self.choose(size).map(|random| 1 + random % (size - 1).min(8)) {
                    self.begin(start, start + size - cut, cut);
                    map.fill(start + size - cut, cut, NO_ACCESS);
                }
            }
            EARLY_FREE => {
                if let block @ 1.. = self.doomed.swap(0, Relaxed) {
                    let size = containing(block).map_or(0, |block| block.size as u64);
                    self.begin(block, block, size);
                    map.fill(block, size, FREED_PART);
                }
                if self.choose(size).is_some() {
                    self.doomed.store(start, Relaxed);
                }
            }
            SKIP_INIT if zeroed && self.choose(size).is_some() => {
                self.begin(start, start, size);
                map.fill(start, size, UNINITIALISED);
            }
            _ => {}
        }
    }

    fn begin(&self, block: u64, start: u64, length: u64) {
        let Some(fault) = self.faults.get(self.count.fetch_add(1, Relaxed)) else { return };
        fault.block.store(block, Relaxed);
        fault.start.store(start, Relaxed);
        fault.length.store(length, Relaxed);
        fault.checksum.store(fault.contents(), Relaxed);
        fault.state.store(ACTIVE, Relaxed);
    }

    fn active_at(&self, address: u64) -> Option<&Fault> {
        self.faults().find(|fault| fault.is_active() && fault.range().contains(&address))
    }

    #[inline(always)]
    pub fn freed(&self, block: u64) {
        if self.kind.load(Relaxed) != NONE {
            self.end_faults(block);
        }
    }

    #[cold]
    #[inline(never)]
    fn end_faults(&self, block: u64) {
        _ = self.doomed.compare_exchange(block, 0, Relaxed, Relaxed);
        self.faults()
            .filter(|fault| fault.is_active() && fault.block.load(Relaxed) == block)
            .for_each(|fault| fault.end(self.kind.load(Relaxed)));
    }

    /// `realloc` has filled the block, which is no write of the program's.
    pub fn refilled(&self, block: u64) {
        for fault in self.faults().filter(|fault| fault.is_active() && fault.block.load(Relaxed) == block) {
            fault.checksum.store(fault.contents(), Relaxed);
        }
    }

    /// Uninitialised bytes are being read. Returns whether we want to hear of every such load.
    pub fn loaded_fresh(&self, address: u64) -> bool {
        let wanted = self.kind.load(Relaxed) == SKIP_INIT;
        if wanted && let Some(fault) = self.active_at(address) {
            fault.state.fetch_or(REACHED, Relaxed);
        }
        wanted
    }

    /// An error at `address` is being reported. If we caused it, returns its label, and where the block seemed to end.
    pub fn detected(&self, map: &ShadowMap, address: u64) -> Option<(&'static str, Option<u64>)> {
        let fault = self.active_at(address)?;
        fault.state.store(REACHED | DETECTED, Relaxed);
        map.fill(fault.start.load(Relaxed), fault.length.load(Relaxed), 0);
        let kind = self.kind.load(Relaxed);
        Some((NAMES[usize::from(kind)], (kind == SHORT_ALLOC).then(|| fault.range().start)))
    }

    pub fn send_totals(&self) {
        self.faults().filter(|fault| fault.is_active()).for_each(|fault| fault.end(self.kind.load(Relaxed)));
        let having = |bits: u8| self.faults().filter(|fault| fault.state.load(Relaxed) & bits == bits).count() as u64;
        heapwarden_protocol::INJECTION_STATISTICS
            .into_iter()
            .zip([0, REACHED, DETECTED])
            .for_each(|(name, bits)| counters::count(name, having(bits)));
    }

    /// The parent counts the faults that it made.
    pub fn forked(&self, map: &ShadowMap) {
        for fault in self.faults().filter(|fault| fault.is_active()) {
            map.fill(fault.start.load(Relaxed), fault.length.load(Relaxed), 0);
        }
        self.count.store(0, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::*;

    #[test]
    fn the_seed_decides_which_blocks_are_chosen() {
        let chosen = |seed| {
            let injector = Injector::new();
            injector.start(Some("short-alloc"), seed);
            (0..500).filter(|_| injector.choose(64).is_some()).collect::<Vec<_>>()
        };
        assert!(chosen(1).len() > 10 && chosen(1) == chosen(1) && chosen(1) != chosen(2));
    }
}
