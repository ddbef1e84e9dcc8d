//! A thread's own part of the heap: slots to hand out, and a quarantine for the blocks that it frees.

use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use core::ops::Range;

use crate::region::DENSE;
use crate::{Block, Heap, MAX_GROUPS, Observer, Span, SpanKind, State, Tag, block};

/// What a large block's remaining page counts for in the quarantine, where it keeps free pages from merging.
const LARGE_WEIGHT: usize = 32 << 10;
const RELEASE_BATCH: usize = 64;
const FIRST_RING_LENGTH: usize = 256;

/// Up to 64 slots of one span that a thread may hand out.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Cursor {
    bits: u64,
    first_slot: usize,
    first_tag: usize,
    slot_size: u32,
    span: u32,
}

impl Cursor {
    pub(crate) fn new(span: &Span, first: usize, bits: u64, lean: bool) -> Self {
        Self {
            bits,
            first_slot: span.start.get() + first * span.slot_size(),
            first_tag: span.tags.get() + first * if lean { 2 } else { 4 },
            slot_size: span.slot_size.get(),
            span: span.id(),
        }
    }
}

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

/// All zero, then [`Self::start`], makes one.
#[repr(C)]
pub struct Local {
    ring: *mut Quarantined,
    /// Covers the part of the ring that is in use, which doubles whenever it is full.
    ring_mask: usize,
    /// Positions in the ring, which only ever rise.
    newest_end: usize,
    oldest: usize,
    /// How much more the quarantine may take; negative when it is over its limit.
    spare_bytes: isize,
    byte_limit: usize,
    ring_length: usize,
    arena: u8,
    cursors: [Cursor; MAX_GROUPS],
}

impl Local {
    /// `ring` has a power-of-two length.
    pub fn start(&mut self, arena: u8, ring: &'static mut [Quarantined], byte_limit: usize) {
        assert!(ring.len().is_power_of_two());
        (self.arena, self.ring_length, self.ring) = (arena, ring.len(), ring.as_mut_ptr());
        self.ring_mask = ring.len().min(FIRST_RING_LENGTH) - 1;
        self.limit_quarantine(byte_limit);
    }

    pub fn limit_quarantine(&mut self, bytes: usize) {
        self.spare_bytes += bytes as isize - self.byte_limit as isize;
        self.byte_limit = bytes;
    }

    /// Allocates from the group's cursor, unless that is empty. `size` belongs in the group's class.
    ///
    /// Here and below, `lean` must be [`Heap::is_lean`]. Passing it lets a caller that knows it drop the test.
    #[inline(always)]
    pub fn take(&mut self, lean: bool, group: u16, size: usize, tag: Tag) -> Option<usize> {
        let cursor = &mut self.cursors[usize::from(group) % MAX_GROUPS];
        if cursor.bits == 0 {
            return None;
        }
        let (index, room) = (cursor.bits.trailing_zeros() as usize, cursor.slot_size as usize);
        cursor.bits &= cursor.bits - 1;
        let start = cursor.first_slot + index * room;
        debug_assert!((1..=Tag::MAX_SLACK).contains(&(room - size)));
        // SAFETY: the cursor owned this slot and its tag. The canary comes first, in case a scan interrupts.
        unsafe {
            block::write_canary(start, size, room);
            // Sites take turns, so the processor does not see where each is heading.
            _mm_prefetch::<_MM_HINT_T0>((start + 3 * room) as *const i8);
            tag.store_new(cursor.first_tag, index, lean, start, room - size);
            core::hint::assert_unchecked(start != 0);
        }
        Some(start)
    }

    /// As [`Self::take`] in a checked heap, which needs no canary. Returns the slot, and one that will soon follow.
    #[inline(always)]
    pub fn take_checked(&mut self, group: u16, size: usize, tag: Tag) -> Option<(Range<usize>, usize)> {
        let cursor = &mut self.cursors[usize::from(group) % MAX_GROUPS];
        if cursor.bits == 0 {
            return None;
        }
        let (index, room) = (cursor.bits.trailing_zeros() as usize, cursor.slot_size as usize);
        cursor.bits &= cursor.bits - 1;
        let after_next = match cursor.bits & cursor.bits.wrapping_sub(1) {
            0 => index + 2,
            later => later.trailing_zeros() as usize,
        };
        let start = cursor.first_slot + index * room;
        // SAFETY: the cursor owned this slot and its tag.
        unsafe { tag.store_new(cursor.first_tag, index, false, start, room - size) };
        Some((start..start + room, cursor.first_slot + after_next * room))
    }

    /// Refills the group's empty cursor, and returns by how many bytes the group grew.
    pub fn refill(&mut self, heap: &Heap, group: u16, observer: &impl Observer) -> Option<usize> {
        heap.refill(self.arena, group, &mut self.cursors[usize::from(group)], observer)
    }

    /// The block that starts at `address`, if it is small, of this family and undamaged: nearly every one is.
    #[inline(always)]
    pub fn ordinary_block(heap: &Heap, lean: bool, address: usize, family: State) -> Option<Block<'_>> {
        // SAFETY: the slot is mapped, and a live tag's slack is within it.
        let whole = |block: &Block| unsafe { block::canary_is_whole(address, block.tag.slack(), block.room) };
        Self::small_block(heap, lean, address, family).filter(whole)
    }

    /// As [`Self::ordinary_block`], without touching the block.
    #[inline(always)]
    pub fn small_block(heap: &Heap, lean: bool, address: usize, family: State) -> Option<Block<'_>> {
        let span = heap.span(heap.regions[DENSE].fine_entry(address)?);
        let offset = address.wrapping_sub(span.start.get());
        if offset >= span.fast_bytes.get() as usize {
            return None;
        }
        let reciprocal = span.reciprocal.get();
        let (scaled, room) = (offset * reciprocal as usize, span.slot_size());
        // The quotient's fraction is this small only for a multiple of the slot's size.
        let (index, fraction) = (scaled >> 32, scaled as u32);
        if fraction >= reciprocal {
            return None;
        }
        // SAFETY: below `fast_bytes` lie only slots that have tags.
        let tag = unsafe { Tag::load(span.tags.get(), index, lean) };
        tag.is(family).then(|| Block { span, index, start: address, size: room - tag.slack(), room, tag })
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
            (self.ring, self.ring_mask, heap.spans.as_ptr(), heap.clock.get().wrapping_add(1));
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

    /// The blocks in quarantine, newest first, each with what was given to `free` with it.
    pub fn quarantined<'a>(&'a self, heap: &'a Heap) -> impl Iterator<Item = (Block<'a>, usize)> {
        let entries =
            (self.oldest..self.newest_end).rev().take(self.ring_mask + 1).map(|position| self.entry(position));
        entries.filter_map(|entry| Some((quarantined_block(heap, entry)?, entry.freed_by())))
    }

    /// The small slots that this thread occupies without the program using them.
    pub fn idle_bytes(&self, heap: &Heap) -> usize {
        let claimed = self.cursors[..heap.group_count()]
            .iter()
            .map(|cursor| cursor.bits.count_ones() as usize * cursor.slot_size as usize);
        claimed.chain(self.quarantined(heap).map(|(block, _)| block.span.slot_size())).sum()
    }

    /// Gives back the slots that this thread has not handed out.
    pub fn return_slots(&mut self, heap: &Heap, observer: &impl Observer) {
        for cursor in self.cursors[..heap.group_count()].iter_mut().filter(|cursor| cursor.bits != 0) {
            let span = heap.span(cursor.span);
            let first = span.slot_at(cursor.first_slot);
            let bits = u128::from(core::mem::take(&mut cursor.bits)) << (first % 64);
            let mut pools = heap.lock_arena(span.arena.get());
            for (word, bits) in (first / 64..).zip([bits as u64, (bits >> 64) as u64]).filter(|&(_, bits)| bits != 0) {
                heap.add_holes(&mut pools, span, word, bits, bits.count_ones() as u16, observer);
            }
        }
    }

    /// Forgets those slots, without touching their spans: in a forked child they lie among inherited blocks.
    pub fn abandon_slots(&mut self, heap: &Heap) {
        self.cursors[..heap.group_count()]
            .iter_mut()
            .filter(|cursor| cursor.bits != 0)
            .for_each(|cursor| cursor.bits = 0);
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
