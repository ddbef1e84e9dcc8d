//! Freeing: a block waits in its thread's ring until newer ones push it out.

use heapwarden_sys::cell::{U32, U64};

use super::{Local, LocalView};
use crate::{Block, Heap, Observer, Span, SpanKind, State, Tag, block};

/// What a large block's remaining page counts for in the quarantine, where it keeps free pages from merging.
const LARGE_WEIGHT: usize = 32 << 10;
const RELEASE_BATCH: usize = 64;

#[derive(Clone, Copy)]
struct Quarantined {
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

/// The arrays are longer than the mask, and are never unmapped.
#[derive(Clone, Copy)]
struct Ring {
    mask: usize,
    slots: *const U64,
    spans: *const U32,
}

impl Ring {
    #[inline(always)]
    fn cells(self, position: usize) -> (&'static U64, &'static U32) {
        // SAFETY: the mask keeps the position within both arrays.
        unsafe { (&*self.slots.add(position & self.mask), &*self.spans.add(position & self.mask)) }
    }

    #[inline(always)]
    fn read(self, position: usize) -> Quarantined {
        let (slot, span) = self.cells(position);
        Quarantined { freed_by_and_index: slot.get() as usize, span: span.get() }
    }

    #[inline(always)]
    fn write(self, position: usize, entry: Quarantined) {
        let (slot, span) = self.cells(position);
        slot.set(entry.freed_by_and_index as u64);
        span.set(entry.span);
    }
}

impl Local {
    pub fn limit_quarantine(&self, bytes: usize) {
        self.add_spare(bytes as isize - self.byte_limit.replace(bytes) as isize);
    }

    #[inline(always)]
    fn add_spare(&self, bytes: isize) -> isize {
        let spare = self.spare_bytes.get() + bytes;
        self.spare_bytes.set(spare);
        spare
    }

    /// Frees a live small block. If this returns true, call [`Self::drain`] before the next free.
    ///
    /// # Safety
    /// The block is a live one of this heap's, which the program has given up. `lean` is [`Heap::is_lean`].
    #[inline(always)]
    #[must_use]
    pub unsafe fn free_small(&self, lean: bool, block: &Block, freed_by: usize) -> bool {
        // SAFETY: the program has given the slot up. The tag comes first, as the poison may cover the canary.
        unsafe {
            block.tag.with_state(State::Quarantined).store(block.span.tags.get(), block.index, lean);
            block::write_poison(block.start, block.room);
        }
        self.enqueue(block, block.room, freed_by)
    }

    /// As [`Self::free_small`], with no poison: a checker sees every access, and a program that reads on finds what it
    /// would have. A checked heap is never lean.
    ///
    /// # Safety
    /// The block is a live one of this heap's, which the program has given up.
    #[inline(always)]
    #[must_use]
    pub unsafe fn free_checked(&self, block: &Block, freed_by: usize) -> bool {
        // SAFETY: the index is that of a block in this span.
        unsafe { block.tag.with_state(State::Quarantined).store(block.span.tags.get(), block.index, false) };
        self.enqueue(block, block.room, freed_by)
    }

    /// Frees a live block that is not guarded. `moved` says that its pages are gone already.
    ///
    /// # Safety
    /// The block is a live one of this heap's, which the program has given up.
    pub unsafe fn free(&self, heap: &Heap, block: &Block, freed_by: usize, moved: bool, observer: &impl Observer) {
        // SAFETY: passed on to the caller.
        let full = unsafe {
            if block.span.is(SpanKind::Small) && heap.checked.get() {
                self.free_checked(block, freed_by)
            } else if block.span.is(SpanKind::Small) {
                self.free_small(heap.is_lean(), block, freed_by)
            } else {
                heap.retire_large(block, moved, observer);
                self.enqueue(block, weight(block.span), freed_by)
            }
        };
        if full {
            self.drain(heap, observer);
        }
    }

    #[inline(always)]
    fn enqueue(&self, block: &Block, weight: usize, freed_by: usize) -> bool {
        let (end, ring) = (self.newest_end.get(), self.ring());
        ring.write(end, Quarantined { freed_by_and_index: freed_by << 16 | block.index, span: block.span.id() });
        self.newest_end.set(end + 1);
        self.add_spare(-(weight as isize)) < 0 || end + 1 - self.oldest.get() > ring.mask
    }

    #[inline(always)]
    fn ring(&self) -> Ring {
        Ring { mask: self.ring_mask.get(), slots: self.ring_slots.get() as _, spans: self.ring_spans.get() as _ }
    }

    #[inline(always)]
    fn entry(&self, position: usize) -> Quarantined {
        self.ring().read(position)
    }

    /// Lets the oldest blocks out of a full quarantine, to be used again. The newest always stays.
    #[inline(never)]
    pub fn drain(&self, heap: &Heap, observer: &impl Observer) {
        let (end, length) = (self.newest_end.get(), || self.ring_mask.get() + 1);
        if length() < self.ring_length && end - self.oldest.get() + RELEASE_BATCH >= length() {
            self.double_ring();
        }
        let batch = (length() / 4).min(RELEASE_BATCH);
        self.release_until((end + batch).saturating_sub(length()), heap, observer);
        while self.spare_bytes.get() < 0 && self.oldest.get() + 1 < end {
            let waiting = end - self.oldest.get();
            self.release_until(self.oldest.get() + (waiting / 8).clamp(1, batch), heap, observer);
        }
    }

    /// With both halves alike, either mask finds the same entries.
    #[cold]
    fn double_ring(&self) {
        let old = self.ring();
        let new = Ring { mask: 2 * old.mask + 1, ..old };
        (old.mask + 1..=new.mask).for_each(|position| new.write(position, old.read(position)));
        self.ring_mask.set(new.mask);
    }

    /// Empties the quarantine.
    pub fn drain_all(&self, heap: &Heap, observer: &impl Observer) {
        self.release_until(self.newest_end.get(), heap, observer);
    }

    fn release_until(&self, end: usize, heap: &Heap, observer: &impl Observer) {
        while self.oldest.get() < end {
            let before = self.oldest.get();
            if heap.is_lean() {
                self.release_run::<true>(end, heap, observer)
            } else {
                self.release_run::<false>(end, heap, observer)
            }
            if self.oldest.get() == before {
                self.release_unusual(heap, observer);
            }
        }
    }

    /// Releases blocks for as long as they are small, undamaged and of one arena.
    #[inline(always)]
    fn release_run<const LEAN: bool>(&self, end: usize, heap: &Heap, observer: &impl Observer) {
        let arena = heap.span(self.entry(self.oldest.get()).span).arena.get();
        let mut pools = heap.lock_arena(arena);
        let (ring, spans, freed_at) = (self.ring(), heap.spans.as_ptr(), heap.now().wrapping_add(1));
        let (mut position, mut bytes, checked) = (self.oldest.get(), 0, heap.checked.get());
        while position < end {
            // SAFETY: a quarantined block keeps its span, and so its slot and tag, in place.
            // The span's kind is checked for the one exception, a block that was queued twice.
            unsafe {
                let entry = ring.read(position);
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
        self.oldest.set(position);
        self.add_spare(bytes as isize);
    }

    /// Releases the oldest block when it is large or damaged.
    #[inline(never)]
    fn release_unusual(&self, heap: &Heap, observer: &impl Observer) {
        let entry = self.entry(self.oldest.get());
        let span = heap.span(entry.span);
        let block = quarantined_block(heap, entry);
        // SAFETY: the quarantine owns the block.
        block.inspect(|block| unsafe { heap.inspect(block, || entry.freed_by(), observer) });
        self.oldest.set(self.oldest.get() + 1);
        self.add_spare(weight(span) as isize);
        match block {
            Some(block) if span.is(SpanKind::Small) => {
                // SAFETY: the quarantine owns the block.
                unsafe { heap.set_state(&block, State::Free) };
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
}

impl<'a> LocalView<'a> {
    /// The blocks in quarantine, newest first, each with what was given to `free` with it.
    ///
    /// # Safety
    /// The owner is stopped, or is the caller.
    pub unsafe fn quarantined(self, heap: &'a Heap) -> impl Iterator<Item = (Block<'a>, usize)> {
        self.entries().filter_map(|entry| Some((quarantined_block(heap, entry)?, entry.freed_by())))
    }

    /// What was given to `free` with a block, if it waits here.
    pub fn freed_by(self, block: &Block) -> Option<usize> {
        let is_its = |entry: &Quarantined| (entry.span, entry.index()) == (block.span.id(), block.index);
        self.entries().find(is_its).map(Quarantined::freed_by)
    }

    /// The span of each small slot in quarantine.
    pub(super) fn quarantined_spans(self, heap: &Heap) -> impl Iterator<Item = &Span> {
        self.entries().map(|entry| heap.span(entry.span)).filter(|span| span.is(SpanKind::Small))
    }

    /// An entry counts only if it still waits after it was read: the owner may have been writing another in its place.
    fn entries(self) -> impl Iterator<Item = Quarantined> {
        (0..self.0.newest_end.get()).rev().map_while(move |position| {
            let entry = self.0.entry(position);
            (position >= self.0.oldest.get()).then_some(entry)
        })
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
