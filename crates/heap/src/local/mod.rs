//! A thread's own part of the heap: slots to hand out, and a quarantine for the blocks that it frees.

mod quarantine;

use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
use core::ops::Range;

use crate::region::DENSE;
use crate::{Block, Heap, MAX_GROUPS, Observer, Span, State, Tag, block};
pub use quarantine::Quarantined;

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

    /// The small slots that this thread occupies without the program using them.
    pub fn idle_bytes(&self, heap: &Heap) -> usize {
        let claimed = self.cursors[..heap.group_count()]
            .iter()
            .map(|cursor| cursor.bits.count_ones() as usize * cursor.slot_size as usize);
        claimed.sum::<usize>() + self.quarantined_bytes(heap)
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
