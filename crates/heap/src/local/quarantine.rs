//! Freeing: a block waits in its thread's ring until newer ones push it out.

use super::Local;
use crate::{Block, Heap, Observer, Span, SpanKind, State, Tag, block};

/// What a large block's remaining page counts for in the quarantine, where it keeps free pages from merging.
const LARGE_WEIGHT: usize = 32 << 10;
const RELEASE_BATCH: usize = 64;

/// Twelve bytes, since a checker's quarantine has many.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub struct Quarantined {
    /// What was given to `free`, a number of up to 48 bits, above the slot's index.
    freed_by_and_index: usize,
    span: u32,
}

impl Quarantined {
    #[inline(always)]
    fn index(self) -> usize {
        self.freed_by_and_index & 0xffff
    }

    fn freed_by(self) -> usize {
        self.freed_by_and_index >> 16
    }
}

impl Local {
    pub fn limit_quarantine(&mut self, bytes: usize) {
        self.spare_bytes += bytes as isize - self.byte_limit as isize;
        self.byte_limit = bytes;
    }

    /// Frees a live small block. If this returns true, call [`Self::drain`] before the next free.
    #[inline(always)]
    #[must_use]
    pub fn free_small(&mut self, lean: bool, block: &Block, freed_by: usize) -> bool {
        // SAFETY: the program has given the slot up. The tag comes first, as the poison may cover the canary.
        unsafe {
            block.tag.with_state(State::Quarantined).store(block.span.tags.get(), block.index, lean);
            block::write_poison(block.start, block.room);
        }
        self.enqueue(block, block.room, freed_by)
    }

    /// As [`Self::free_small`], with no poison: a checker sees every access, and a program that reads on finds what it
    /// would have. A checked heap is never lean.
    #[inline(always)]
    #[must_use]
    pub fn free_checked(&mut self, block: &Block, freed_by: usize) -> bool {
        // SAFETY: the index is that of a block in this span.
        unsafe { block.tag.with_state(State::Quarantined).store(block.span.tags.get(), block.index, false) };
        self.enqueue(block, block.room, freed_by)
    }

    /// Frees a live block that is not guarded. `moved` says that its pages are gone already.
    pub fn free(&mut self, heap: &Heap, block: &Block, freed_by: usize, moved: bool, observer: &impl Observer) {
        let full = if block.span.is(SpanKind::Small) && heap.checked.get() {
            self.free_checked(block, freed_by)
        } else if block.span.is(SpanKind::Small) {
            self.free_small(heap.is_lean(), block, freed_by)
        } else {
            heap.retire_large(block, moved, observer);
            self.enqueue(block, weight(block.span), freed_by)
        };
        if full {
            self.drain(heap, observer);
        }
    }

    #[inline(always)]
    fn enqueue(&mut self, block: &Block, weight: usize, freed_by: usize) -> bool {
        let entry = Quarantined { freed_by_and_index: freed_by << 16 | block.index, span: block.span.id() };
        // SAFETY: the mask keeps the position within the ring, which this value owns.
        unsafe { self.ring.add(self.newest_end & self.ring_mask).write(entry) };
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::Release);
        self.newest_end += 1;
        self.spare_bytes -= weight as isize;
        self.spare_bytes < 0 || self.newest_end - self.oldest > self.ring_mask
    }

    #[inline(always)]
    fn entry(&self, position: usize) -> Quarantined {
        // SAFETY: the mask keeps the position within the ring, which this value owns.
        unsafe { self.ring.add(position & self.ring_mask).read() }
    }

    /// Lets the oldest blocks out of a full quarantine, to be used again. The newest always stays.
    #[inline(never)]
    pub fn drain(&mut self, heap: &Heap, observer: &impl Observer) {
        if self.ring_mask + 1 < self.ring_length && self.newest_end - self.oldest + RELEASE_BATCH > self.ring_mask {
            self.double_ring();
        }
        let batch = ((self.ring_mask + 1) / 4).min(RELEASE_BATCH);
        self.release_until((self.newest_end + batch).saturating_sub(self.ring_mask + 1), heap, observer);
        while self.spare_bytes < 0 && self.oldest + 1 < self.newest_end {
            let waiting = self.newest_end - self.oldest;
            self.release_until(self.oldest + (waiting / 8).clamp(1, batch), heap, observer);
        }
    }

    #[cold]
    fn double_ring(&mut self) {
        let length = self.ring_mask + 1;
        // SAFETY: the ring has room for twice the length. With both halves alike, either mask finds the same entries.
        unsafe { core::ptr::copy_nonoverlapping(self.ring, self.ring.add(length), length) };
        core::sync::atomic::compiler_fence(core::sync::atomic::Ordering::Release);
        self.ring_mask = 2 * length - 1;
    }

    /// Empties the quarantine.
    pub fn drain_all(&mut self, heap: &Heap, observer: &impl Observer) {
        self.release_until(self.newest_end, heap, observer);
    }

    fn release_until(&mut self, end: usize, heap: &Heap, observer: &impl Observer) {
        while self.oldest < end {
            let before = self.oldest;
            if heap.is_lean() {
                self.release_run::<true>(end, heap, observer)
            } else {
                self.release_run::<false>(end, heap, observer)
            }
            if self.oldest == before {
                self.release_unusual(heap, observer);
            }
        }
    }

    /// Releases blocks for as long as they are small, undamaged and of one arena.
    #[inline(always)]
    fn release_run<const LEAN: bool>(&mut self, end: usize, heap: &Heap, observer: &impl Observer) {
        let arena = heap.span(self.entry(self.oldest).span).arena.get();
        let mut pools = heap.lock_arena(arena);
        let (ring, mask, spans, freed_at) =
            (self.ring, self.ring_mask, heap.spans.as_ptr(), heap.now().wrapping_add(1));
        let (mut position, mut bytes, checked) = (self.oldest, 0, heap.checked.get());
        while position < end {
            // SAFETY: the mask keeps the position within the ring. A quarantined block keeps its span, and so its slot
            // and tag, in place; the span's kind is checked for the one exception, a block that was queued twice.
            unsafe {
                let entry = ring.add(position & mask).read();
                let (span, index) = (&*spans.add(entry.span as usize), entry.index());
                if !span.is(SpanKind::Small) || span.arena.get() != arena {
                    break;
                }
                let (tags, room) = (span.tags.get(), span.slot_size());
                let tag = Tag::load(tags, index, LEAN);
                if !tag.is(State::Quarantined)
                    || !(checked || block::poison_is_whole(span.start.get() + index * room, room))
                {
                    break;
                }
                tag.with_state(State::Free).store(tags, index, LEAN);
                span.freed_at.set(freed_at);
                (position, bytes) = (position + 1, bytes + room);
                heap.add_holes(&mut pools, span, index / 64, 1 << (index % 64), 1, observer);
            }
        }
        self.oldest = position;
        self.spare_bytes += bytes as isize;
    }

    /// Releases the oldest block when it is large or damaged.
    #[inline(never)]
    fn release_unusual(&mut self, heap: &Heap, observer: &impl Observer) {
        let entry = self.entry(self.oldest);
        let span = heap.span(entry.span);
        let block = quarantined_block(heap, entry);
        block.inspect(|block| heap.inspect(block, || entry.freed_by(), observer));
        self.oldest += 1;
        self.spare_bytes += weight(span) as isize;
        match block {
            Some(block) if span.is(SpanKind::Small) => {
                heap.set_state(&block, State::Free);
                heap.add_holes(
                    &mut heap.lock_arena(span.arena.get()),
                    span,
                    block.index / 64,
                    1 << (block.index % 64),
                    1,
                    observer,
                );
            }
            Some(block) => heap.release_large(&block),
            None => {}
        }
    }

    /// The blocks in quarantine, newest first, each with what was given to `free` with it. The owner must be stopped.
    pub fn quarantined<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = (Block<'a>, usize)> {
        self.entries().filter_map(|entry| Some((quarantined_block(heap, entry)?, entry.freed_by())))
    }

    /// What was given to `free` with a block, if it waits here. The owner may be running.
    pub fn freed_by(&self, block: &Block) -> Option<usize> {
        let is_its = |entry: &Quarantined| (entry.span, entry.index()) == (block.span.id(), block.index);
        self.entries().find(is_its).map(Quarantined::freed_by)
    }

    /// The small slots in quarantine. The owner may be running.
    pub(super) fn quarantined_bytes(&self, heap: &Heap) -> usize {
        self.entries().map(|entry| heap.span(entry.span).slot_size()).sum()
    }

    /// While the owner runs, an entry may be out of date, and its span may have changed hands.
    fn entries(&self) -> impl Iterator<Item = Quarantined> {
        (self.oldest..self.newest_end).rev().take(self.ring_mask + 1).map(|position| self.entry(position))
    }
}

fn weight(span: &Span) -> usize {
    if span.is(SpanKind::Small) { span.slot_size() } else { span.range().len().max(LARGE_WEIGHT) }
}

/// None if two threads freed the block at the same instant, and the other's entry has released it.
fn quarantined_block(heap: &Heap, entry: Quarantined) -> Option<Block<'_>> {
    let (span, index) = (heap.span(entry.span), entry.index());
    (span.holds_blocks() && index < span.touched_slots())
        .then(|| heap.block(span, index))
        .filter(|block| block.tag.is(State::Quarantined))
}
