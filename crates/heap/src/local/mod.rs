//! A thread's own part of the heap: slots to hand out, and a quarantine for the blocks that it frees.

mod quarantine;

use core::cell::Cell;
use core::ops::Range;

use heapwarden_sys::area::Bump;
use heapwarden_sys::cell::{U32, U64, Usize};

use crate::cursor::Cursor;
use crate::region::DENSE;
use crate::{Block, Heap, MAX_GROUPS, Observer, Span, State, Tag, block};

const FIRST_RING_LENGTH: usize = 256;

/// All zero, then [`Self::start`], makes one. It stays with one thread at a time; others get a [`LocalView`].
#[repr(C)]
pub struct Local {
    /// The quarantine is a ring in two arrays. The first has what was given to `free`, a number of up to 48 bits, above
    /// the slot's index; the second has the span.
    ring_slots: Usize,
    ring_spans: Usize,
    /// Covers the part of the ring that is in use, which doubles whenever it is full.
    ring_mask: Usize,
    /// Positions in the ring, which only ever rise.
    newest_end: Usize,
    oldest: Usize,
    /// How much more the quarantine may take; negative when it is over its limit.
    spare_bytes: Cell<isize>,
    byte_limit: Cell<usize>,
    ring_length: usize,
    arena: u8,
    /// Slots that the cursors have had and not given back, and blocks that are alone in their spans.
    taken: U64,
    cursors: [Cursor; MAX_GROUPS],
}

/// What may be read of a [`Local`] while its thread runs. The answers may be out of date.
#[derive(Clone, Copy)]
pub struct LocalView<'a>(&'a Local);

// SAFETY: a view reads only atomics.
unsafe impl Send for LocalView<'_> {}

impl Local {
    /// The quarantine holds up to `blocks`, a power of two.
    pub fn start(&mut self, arena: u8, memory: &'static Bump, blocks: usize, byte_limit: usize) -> Option<()> {
        assert!(blocks.is_power_of_two());
        let ring = memory.take(blocks * (size_of::<U64>() + size_of::<U32>()))? as usize;
        self.ring_slots.set(ring);
        self.ring_spans.set(ring + blocks * size_of::<U64>());
        (self.arena, self.ring_length) = (arena, blocks);
        self.ring_mask.set(blocks.min(FIRST_RING_LENGTH) - 1);
        self.limit_quarantine(byte_limit);
        Some(())
    }

    pub fn view(&self) -> LocalView<'_> {
        LocalView(self)
    }

    /// Allocates from the group's cursor, unless that is empty.
    /// Here and below, passing `lean` lets a caller that knows it drop the test.
    ///
    /// # Safety
    /// `size` belongs in the group's class, and `lean` is [`Heap::is_lean`].
    #[inline(always)]
    pub unsafe fn take(&self, lean: bool, group: u16, size: usize, tag: Tag) -> Option<usize> {
        let cursor = &self.cursors[usize::from(group) % MAX_GROUPS];
        let ((index, _), room) = (cursor.pop()?, cursor.slot_size.get() as usize);
        let start = cursor.first_slot.get() + index * room;
        debug_assert!((1..=Tag::MAX_SLACK).contains(&(room - size)));
        // SAFETY: the cursor owned this slot and its tag. The canary comes first, in case a scan interrupts.
        unsafe {
            block::write_canary(start, size, room);
            // Sites take turns, so the processor does not see where each is heading.
            heapwarden_arch::prefetch(start + 3 * room);
            tag.store_new(cursor.first_tag.get(), index, lean, start, room - size);
            core::hint::assert_unchecked(start != 0);
        }
        Some(start)
    }

    /// As [`Self::take`] in a checked heap, which needs no canary. Returns the slot, and one that will soon follow.
    ///
    /// # Safety
    /// `size` belongs in the group's class, and the heap is not lean.
    #[inline(always)]
    pub unsafe fn take_checked(&self, group: u16, size: usize, tag: Tag) -> Option<(Range<usize>, usize)> {
        let cursor = &self.cursors[usize::from(group) % MAX_GROUPS];
        let ((index, left), room) = (cursor.pop()?, cursor.slot_size.get() as usize);
        let after_next = match left & left.wrapping_sub(1) {
            0 => index + 2,
            later => later.trailing_zeros() as usize,
        };
        let start = cursor.first_slot.get() + index * room;
        // SAFETY: the cursor owned this slot and its tag.
        unsafe { tag.store_new(cursor.first_tag.get(), index, false, start, room - size) };
        Some((start..start + room, cursor.first_slot.get() + after_next * room))
    }

    /// Refills the group's empty cursor, and returns by how many bytes the group grew.
    pub fn refill(&self, heap: &Heap, group: u16, observer: &impl Observer) -> Option<usize> {
        let cursor = &self.cursors[usize::from(group)];
        heap.refill(self.arena, group, cursor, observer).inspect(|_| self.count(cursor.bits.get().count_ones().into()))
    }

    /// For blocks that do not come through a cursor.
    pub fn count(&self, allocations: i64) {
        self.taken.set(self.taken.get().wrapping_add_signed(allocations));
    }

    fn empty(&self, cursor: &Cursor) {
        self.count(-i64::from(cursor.bits.get().count_ones()));
        cursor.bits.set(0);
    }

    /// The block that starts at `address`, if it is small, of this family and undamaged: nearly every one is.
    ///
    /// # Safety
    /// `lean` is [`Heap::is_lean`].
    #[inline(always)]
    pub unsafe fn ordinary_block(heap: &Heap, lean: bool, address: usize, family: State) -> Option<Block<'_>> {
        // SAFETY: the slot is mapped, and a live tag's slack is within it.
        let whole = |block: &Block| unsafe { block::canary_is_whole(address, block.tag.slack(), block.room) };
        // SAFETY: passed on to the caller.
        unsafe { Self::small_block(heap, lean, address, family) }.filter(whole)
    }

    /// As [`Self::ordinary_block`], without touching the block.
    ///
    /// # Safety
    /// `lean` is [`Heap::is_lean`].
    #[inline(always)]
    pub unsafe fn small_block(heap: &Heap, lean: bool, address: usize, family: State) -> Option<Block<'_>> {
        // SAFETY: the id comes from the region's map.
        let span = unsafe { heap.span_unchecked(heap.regions[DENSE].fine_entry(address)?) };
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

    /// Gives back the slots that this thread has not handed out.
    pub fn return_slots(&self, heap: &Heap, observer: &impl Observer) {
        for cursor in self.cursors[..heap.group_count()].iter().filter(|cursor| cursor.bits.get() != 0) {
            let span = heap.span(cursor.span.get());
            let first = span.slot_at(cursor.first_slot.get());
            let bits = u128::from(cursor.bits.get()) << (first % 64);
            self.empty(cursor);
            let mut pools = heap.lock_arena(span.arena.get());
            for (word, bits) in (first / 64..).zip([bits as u64, (bits >> 64) as u64]).filter(|&(_, bits)| bits != 0) {
                heap.add_holes(&mut pools, span, word, bits, bits.count_ones() as u16, observer);
            }
        }
    }

    /// Forgets those slots, without touching their spans: in a forked child they lie among inherited blocks.
    pub fn abandon_slots(&self, heap: &Heap) {
        self.cursors[..heap.group_count()]
            .iter()
            .filter(|cursor| cursor.bits.get() != 0)
            .for_each(|cursor| self.empty(cursor));
    }
}

impl LocalView<'_> {
    /// Visits the small slots that the thread occupies without the program using them: a span, and how many of its.
    /// Returns how many blocks the thread has allocated.
    pub fn for_each_idle(self, heap: &Heap, mut visit: impl FnMut(&Span, usize)) -> u64 {
        let mut allocations = self.0.taken.get();
        for cursor in &self.0.cursors[..heap.group_count()] {
            if let slots @ 1.. = cursor.bits.get().count_ones() {
                allocations = allocations.saturating_sub(slots.into());
                visit(heap.span(cursor.span.get()), slots as usize);
            }
        }
        self.quarantined_spans(heap).for_each(|span| visit(span, 1));
        allocations
    }

    pub fn idle_bytes(self, heap: &Heap) -> usize {
        let mut bytes = 0;
        self.for_each_idle(heap, |span, slots| bytes += slots * span.slot_size());
        bytes
    }
}
