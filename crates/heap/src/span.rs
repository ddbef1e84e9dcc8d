//! A run of pages, and lists of them.

use core::ops::Range;

use heapwarden_sys::PAGE;
use heapwarden_sys::cell::{Flag, U8, U16, U32, U64, Usize};

use crate::Heap;
use crate::clock::elapsed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum SpanKind {
    /// The record describes no pages, or pages that are changing hands.
    Unused,
    Free,
    Small,
    Large,
    Guarded,
}

/// The fields that `free` reads come first, within one cache line.
#[repr(C, align(128))]
pub struct Span {
    pub(crate) start: Usize,
    pub(crate) tags: Usize,
    /// `free` takes its fast path only below this offset.
    pub(crate) fast_bytes: U32,
    /// 2^32 / `slot_size`, rounded up; zero for a span of one block.
    pub(crate) reciprocal: U32,
    pub(crate) slot_size: U32,
    pub(crate) id: U32,
    /// Words with a bit for each slot that was used and is free again.
    pub(crate) holes: Usize,
    pub(crate) pages: U32,
    /// One more than the heap's clock when a block last came back; zero if none has.
    pub freed_at: U32,
    pub(crate) slots: U16,
    /// Slots from here on have never been used, and their tags mean nothing.
    pub(crate) touched: U16,
    pub(crate) hole_count: U16,
    pub(crate) next_word: U16,
    pub(crate) group: U16,
    pub(crate) generation: U16,
    pub(crate) kind: U8,
    pub(crate) arena: U8,
    pub(crate) standing: U8,
    /// A frozen span takes no new blocks.
    pub frozen: Flag,

    pub(crate) previous: U32,
    pub(crate) next: U32,
    pub born: U32,
    /// When a thread last took slots.
    pub filled_at: U32,
    /// For the heap's owner; zero in a new span.
    pub watch: U32,
    /// The tag, offset and size of a large or guarded block.
    pub(crate) tag: U32,
    pub(crate) offset: U32,
    /// The site that freed a guarded block.
    pub freed_site: U32,
    pub(crate) size: Usize,
    /// Where a freed guarded block's contents were saved.
    pub(crate) saved_at: U64,
    /// In a free span, addresses outside this range hold zero and are not resident.
    pub(crate) dirty_start: Usize,
    pub(crate) dirty_end: Usize,
}

const _: () = assert!(size_of::<Span>() == 128);

impl Span {
    pub fn id(&self) -> u32 {
        self.id.get()
    }

    #[inline(always)]
    pub fn is(&self, kind: SpanKind) -> bool {
        self.kind.get() == kind as u8
    }

    #[inline(always)]
    pub(crate) fn holds_blocks(&self) -> bool {
        self.kind.get() >= SpanKind::Small as u8
    }

    #[inline(always)]
    pub fn range(&self) -> Range<usize> {
        let start = self.start.get();
        start..start + self.pages.get() as usize * PAGE
    }

    /// The index of the slot that covers an address in the span.
    #[inline(always)]
    pub(crate) fn slot_at(&self, address: usize) -> usize {
        address.wrapping_sub(self.start.get()).wrapping_mul(self.reciprocal.get() as usize) >> 32
    }

    pub fn group(&self) -> u16 {
        self.group.get()
    }

    /// One more than the time from its last filling to its last free; zero if it has had no free.
    pub fn life_bound(&self) -> u32 {
        let freed_at = self.freed_at.get();
        if freed_at == 0 { 0 } else { elapsed(self.filled_at.get(), freed_at).max(1) }
    }

    /// Zero unless the span is small.
    pub fn slot_size(&self) -> usize {
        self.slot_size.get() as usize
    }

    pub fn touched_slots(&self) -> usize {
        self.touched.get().into()
    }

    /// Slots that are live, in quarantine, or about to be used by a thread.
    pub fn occupied_slots(&self) -> usize {
        self.touched.get().saturating_sub(self.hole_count.get()).into()
    }

    /// Whether a slot of a small span is occupied. Its arena must be locked.
    pub fn is_occupied(&self, index: usize) -> bool {
        index < self.touched_slots() && self.hole_words()[index / 64].get() >> (index % 64) & 1 == 0
    }

    #[inline(always)]
    pub(crate) fn hole_words(&self) -> &[U64] {
        // SAFETY: a small span's metadata starts with this many words, in memory that is never unmapped.
        unsafe {
            core::slice::from_raw_parts(self.holes.get() as *const U64, usize::from(self.slots.get()).div_ceil(64))
        }
    }

    /// Makes every free in the span take the slow path, or lets it be fast again. Only for [`Heap::divert_frees`].
    pub(crate) fn set_fast_frees(&self, fast: bool) {
        self.fast_bytes.set(if fast { u32::from(self.touched.get()) * self.slot_size.get() } else { 0 });
    }

    pub(crate) fn dirty(&self) -> Range<usize> {
        self.dirty_start.get()..self.dirty_end.get()
    }

    pub(crate) fn set_dirty(&self, range: Range<usize>) {
        let range = if range.is_empty() { 0..0 } else { range };
        self.dirty_start.set(range.start);
        self.dirty_end.set(range.end);
    }
}

/// Spans linked by id, newest first.
#[derive(Clone, Copy)]
pub(crate) struct List(pub u32);

impl List {
    pub fn first(self, heap: &Heap) -> Option<&Span> {
        (self.0 != 0).then(|| heap.span(self.0))
    }

    pub fn iter(self, heap: &Heap) -> impl Iterator<Item = &Span> {
        core::iter::successors(self.first(heap), |span| List(span.next.get()).first(heap))
    }

    pub fn push(&mut self, heap: &Heap, span: &Span) {
        span.previous.set(0);
        span.next.set(self.0);
        if let Some(first) = self.first(heap) {
            first.previous.set(span.id());
        }
        self.0 = span.id();
    }

    pub fn remove(&mut self, heap: &Heap, span: &Span) {
        let (previous, next) = (span.previous.get(), span.next.get());
        match previous {
            0 => self.0 = next,
            _ => heap.span(previous).next.set(next),
        }
        if next != 0 {
            heap.span(next).previous.set(previous);
        }
    }
}
