//! Changing and asking for the state of memory on the program's own word, as client requests do.

use core::sync::atomic::Ordering::Relaxed;

use crate::checker::Checker;
use crate::layout::in_heap;
use crate::notes::containing_live_or_freed;
use crate::origins::Source;
use crate::shadow::{FREED_PART, NO_ACCESS, Shadow, UNINITIALISED, is_forbidden};

#[derive(Clone, Copy)]
pub enum Mark {
    Defined,
    Undefined,
    NoAccess,
    /// No access, because the program's own allocator has freed it.
    Freed,
}

impl Checker {
    /// In the heap it changes what lies inside a block, even a freed one, and so never a red zone of ours.
    pub fn mark(&self, address: u64, length: u64, mark: Mark) {
        /// The rest of a huge reservation is left accessible, since marking it would cost its size.
        const MOST_MARKED: u64 = 64 << 20;
        let state = match mark {
            Mark::Undefined if self.settings.follows_values() => UNINITIALISED,
            Mark::Defined | Mark::Undefined => 0,
            Mark::NoAccess => NO_ACCESS,
            Mark::Freed => FREED_PART,
        };
        if let Some(block) = containing_live_or_freed(address) {
            // A pool may be destroyed after its arena has been freed, and a large one's shadow costs nothing so far.
            if block.live || !is_forbidden(state) || self.first_forbidden(address, 1).is_none() {
                self.shadow.fill(address, length.min((block.start + block.size) as u64 - address), state);
            }
        } else if !in_heap(address) {
            let marked = if state == 0 { 0 } else { length.min(MOST_MARKED) };
            self.shadow.clear(address.saturating_add(marked), length - marked);
            if marked != 0 {
                self.shadow.forbids_outside_heap.fetch_or(state != UNINITIALISED, Relaxed);
                if !self.shadow.claim(address, marked) && self.widen_if_crowded() {
                    self.shadow.claim(address, marked);
                }
                self.shadow.fill(address, marked, state);
            }
        }
    }

    fn first(&self, address: u64, length: u64, find: fn(Shadow) -> Option<u64>) -> Option<u64> {
        let mut found = None;
        self.shadow.for_each_part(address, length, |part, shadow| found = found.or_else(|| Some(part + find(shadow)?)));
        found
    }

    /// The address of the first byte without access.
    pub fn first_forbidden(&self, address: u64, length: u64) -> Option<u64> {
        self.first(address, length, Shadow::first_forbidden)
    }

    pub fn first_undefined(&self, address: u64, length: u64) -> Option<u64> {
        self.first(address, length, Shadow::first_uninitialised)
    }

    /// A set bit for each undefined bit of the byte. None if it has no access.
    pub fn undefined_bits(&self, address: u64) -> Option<u8> {
        let state = self.shadow.of(address, 1).map_or(0, |shadow| shadow.get(0));
        (!is_forbidden(state)).then(|| self.shadow.patterns.bits(state))
    }

    /// Leaves a byte without access alone.
    pub fn set_undefined_bits(&self, address: u64, bits: u8) {
        if self.first_forbidden(address, 1).is_some() {
            return;
        }
        self.mark(address, 1, if bits == 0 { Mark::Defined } else { Mark::Undefined });
        if !matches!(bits, 0 | u8::MAX) && self.settings.follows_values() {
            self.shadow.fill(address, 1, self.shadow.patterns.state(bits));
            self.origins.set(address, Source::Memory { address }.into());
        }
    }
}
