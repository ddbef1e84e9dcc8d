//! Keeping the shadow in step with the heap.

use core::ops::Range;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use heapwarden_sys::memory::{self, Hint};
use heapwarden_translator::guest::PAGE;
use heapwarden_translator::{cache_range, exclusive};

use crate::blame::Blame;
use crate::checker::Checker;
use crate::host_call::as_host;
use crate::layout::in_heap;
use crate::notes::{Note, RED_ZONE, containing};
use crate::shadow::{NO_ACCESS, SPECIAL, UNINITIALISED, is_forbidden, large};

/// An access is caught at least this far past the highest block.
const LEAST_FENCE: u64 = 16 << 10;
const FIRST_FENCE: u64 = 384 << 10;

impl Checker {
    #[inline(always)]
    fn fresh(&self) -> u8 {
        if self.settings.tracks_uninitialised() { UNINITIALISED } else { 0 }
    }

    #[inline(always)]
    fn fence(&self, end: u64, slot_end: u64) {
        self.shadow.of_heap(end, slot_end - end).fill(NO_ACCESS);
    }

    /// Marks the bytes up to a block's end, and the red zone after them.
    #[inline(always)]
    fn paint_to_fence(&self, start: u64, size: u64, slot_end: u64, state: u8) {
        if slot_end + LEAST_FENCE > self.fenced_until.load(Acquire) {
            self.fence_new_ground(start, slot_end);
        }
        if size < large::FROM {
            self.shadow.of_heap(start, size).fill(state);
            self.fence(start + size, slot_end);
        } else {
            self.paint_large(start, size, slot_end, state);
        }
    }

    /// Before the first block, so that a short process need not go to the host for it.
    pub fn start_heap(&self, base: u64) {
        self.shadow.claim_heap(base, base + FIRST_FENCE);
        let shadow = self.shadow.of_heap(base, FIRST_FENCE).range();
        let _ = memory::hint(shadow.start & !(PAGE as usize - 1)..shadow.end, Hint::Populate);
        self.fenced_until.store(base, Relaxed);
        self.fence_around(base..base, base + FIRST_FENCE);
    }

    /// For a block that lies further up than any before. The host's lock keeps the marks off a block of another thread's,
    /// which is painted only once its thread has been here or has seen the new end.
    #[cold]
    #[inline(never)]
    fn fence_new_ground(&self, start: u64, slot_end: u64) {
        let end = (slot_end + 4 * LEAST_FENCE).next_multiple_of(PAGE);
        if cache_range().is_empty() {
            return self.fence_around(start..slot_end, end);
        }
        as_host(|| {
            if !self.shadow.claim_heap(start, end) && !self.shadow.is_wide() {
                self.widen();
            }
            exclusive(|_| self.fence_around(start..slot_end, end));
        });
    }

    fn fence_around(&self, slot: Range<u64>, end: u64) {
        let known = self.fenced_until.load(Relaxed);
        // A longer gap is a large block that is about to be painted.
        for range in [known.max(slot.start - large::FROM)..slot.start, known.max(slot.end)..end] {
            self.fence(range.start, range.end.max(range.start));
        }
        self.fenced_until.fetch_max(end, Release);
    }

    #[cold]
    #[inline(never)]
    fn paint_large(&self, start: u64, size: u64, slot_end: u64, state: u8) {
        let by_mapping = self.shadow.large.is_rare(size);
        self.shadow.of(start, size).inspect(|&shadow| self.shadow.large.paint(shadow, state, by_mapping));
        self.fence(start + size, slot_end);
        Note::Mapped.set_after(&self.shadow, start + size, by_mapping.into());
        if by_mapping && state != 0 {
            self.progress.follow(&self.shadow, start, size);
        }
    }

    #[inline(always)]
    pub fn allocated(&self, start: usize, size: usize, slot_end: usize, zeroed: bool) {
        let (start, size) = (start as u64, size as u64);
        // The slot before has a red zone there, unless it lies in the unmarked middle of a huge block that was freed.
        let before = self.shadow.of_heap(start - RED_ZONE, RED_ZONE);
        if !is_forbidden(before.get(RED_ZONE as usize - 1)) {
            before.fill(NO_ACCESS);
        }
        self.paint_to_fence(start, size, slot_end as u64, if zeroed { 0 } else { self.fresh() });
        self.injector.allocated(&self.shadow, start, size, zeroed);
        self.staleness.tick(&self.shadow);
    }

    #[inline(always)]
    pub fn freed(&self, start: usize, size: usize) {
        self.injector.freed(start as u64);
        self.staleness.freed(&self.shadow, start as u64);
        let (start, size) = (start as u64, size as u64);
        if size < large::FROM { self.shadow.of_heap(start, size).fill(NO_ACCESS) } else { self.free_large(start, size) }
    }

    #[cold]
    #[inline(never)]
    fn free_large(&self, start: u64, size: u64) {
        self.progress.stop_following(start..start + size);
        let by_mapping = self.shadow.large.is_rare(size) || Note::Mapped.get_after(&self.shadow, start + size) != 0;
        self.shadow.of(start, size).inspect(|&shadow| self.shadow.large.paint(shadow, NO_ACCESS, by_mapping));
        if by_mapping {
            // SAFETY: the block has just been freed.
            unsafe { large::discard_contents(start as usize..(start + size) as usize) };
        }
        self.shadow.large.note_free(size);
    }

    pub fn moved(&self, from: usize, to: usize, bytes: usize) {
        const PIECE: usize = 1 << 20;
        self.injector.freed(from as u64);
        self.injector.refilled(to as u64);
        // Piece by piece, so that the shadow of a large clean block stays untouched.
        for offset in (0..bytes).step_by(PIECE) {
            let piece = |start: usize| self.shadow.of((start + offset) as u64, (bytes - offset).min(PIECE) as u64);
            let Some((source, target)) = piece(from).zip(piece(to)) else { return };
            match source.summary() {
                0 => target.define(),
                UNINITIALISED => target.copy_from(source),
                summary if summary & SPECIAL == 0 => {
                    self.carry(((to + offset) as u64, target), ((from + offset) as u64, source), &Blame::NOWHERE)
                }
                _ => target.define(),
            }
        }
    }

    pub fn shrinking(&self, start: usize, old_size: usize, size: usize) {
        self.progress.stop_following(start as u64..(start + old_size) as u64);
        let (end, given_up) = ((start + size) as u64, (old_size - size) as u64);
        self.shadow
            .of(end, given_up)
            .inspect(|&shadow| self.shadow.large.paint(shadow, NO_ACCESS, self.shadow.large.is_rare(given_up)));
    }

    pub fn resized(&self, start: usize, old_size: usize, size: usize, slot_end: usize) {
        self.injector.freed(start as u64);
        let kept = old_size.min(size);
        self.paint_to_fence((start + kept) as u64, (size - kept) as u64, slot_end as u64, self.fresh());
    }

    /// Something that we cannot follow may have written from here to the end of the block, or of any likely structure.
    pub fn define_rest(&self, address: u64) {
        const LARGEST_STRUCTURE: u64 = 4096;
        match containing(address) {
            Some(block) => self.shadow.define(address, (block.start + block.size) as u64 - address),
            None if in_heap(address) => {}
            None => self.shadow.define(address, LARGEST_STRUCTURE),
        }
    }
}
