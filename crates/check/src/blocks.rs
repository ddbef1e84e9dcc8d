//! Keeping the shadow in step with the heap.

use crate::blame::Blame;
use crate::checker::Checker;
use crate::host_call::as_host;
use crate::layout::in_heap;
use crate::notes::{Note, RED_ZONE, containing};
use crate::shadow::{NO_ACCESS, SPECIAL, UNINITIALISED, is_forbidden, large};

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
        if !self.shadow.claim_heap(start, slot_end) && !self.shadow.is_wide() {
            self.widen_from_guest();
        }
        if size < large::FROM {
            self.shadow.of_heap(start, size).fill(state);
            self.fence(start + size, slot_end);
        } else {
            self.paint_large(start, size, slot_end, state);
        }
    }

    #[cold]
    #[inline(never)]
    fn widen_from_guest(&self) {
        as_host(|| self.widen());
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
        // The slot before has a red zone there, unless it has never been used.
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
