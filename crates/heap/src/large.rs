//! Blocks that have a span to themselves.

use core::ops::Range;

use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::Usize;
use heapwarden_sys::{PAGE, memory, syscall};

use crate::block::{self, CANARY, CANARY_BYTES};
use crate::pages::WantedPages;
use crate::region::{DENSE, SPARSE};
use crate::{Block, Heap, Observer, Span, SpanKind, State, Tag, class};

/// Longer blocks lie apart, where they can grow in place and be unmapped.
const SPARSE_FROM: usize = 4 << 20;
/// From here on, the kernel clears or moves pages faster than we can write them.
const BY_KERNEL_FROM: usize = 4 << 20;

const REMEMBERED: usize = 256;

/// Records of the last large blocks to leave the quarantine, to explain a second free of one.
pub(crate) struct Released {
    spans: Area<Span>,
    count: Usize,
}

impl Released {
    pub const fn new() -> Self {
        // SAFETY: a span is made of integers.
        Self { spans: unsafe { Area::new() }, count: Usize::new(0) }
    }

    pub fn place(&self, window: &mut Window) {
        self.spans.place(window, REMEMBERED);
    }
}

/// A move across several mappings can fail midway: some pages have left zeroes behind, and part of the destination is
/// unmapped. The destination began as zeroes, so copying the pages that are not zero completes it.
///
/// # Safety
/// Both ranges are page-aligned and the caller's.
#[cold]
unsafe fn finish_move(from: usize, to: usize, bytes: usize) {
    let whole = memory::map_at(to..to + bytes, memory::READ_WRITE).is_ok();
    for offset in (0..bytes).step_by(PAGE) {
        if !whole {
            // Fails, harmlessly, where the page is still mapped.
            let _ = memory::map_at(to + offset..to + offset + PAGE, memory::READ_WRITE);
        }
        // SAFETY: the source stays mapped through a move, and the destination's page now is.
        unsafe {
            let page = &*((from + offset) as *const [u64; PAGE / 8]);
            if page.iter().any(|&word| word != 0) {
                core::ptr::copy_nonoverlapping(page, (to + offset) as *mut [u64; PAGE / 8], 1);
            }
        }
    }
}

impl Heap {
    pub(crate) fn release_large(&self, block: &Block) {
        let mut pages = self.pages.lock();
        let count = self.released.count.get();
        if let Some(record) = self.released.spans.get_or_grow(count % REMEMBERED) {
            record.start.set(block.start);
            describe_only_block(record, 0, block.size, block.tag.with_state(State::Free));
            self.released.count.set(count + 1);
        }
        pages.give(self, block.span, true);
    }

    /// The large block that last started at this address, if it was released not long ago.
    pub fn released_block(&self, start: usize) -> Option<Block<'_>> {
        let newest_first = (0..self.released.count.get()).rev().take(REMEMBERED);
        let mut records = newest_first.map(|count| &self.released.spans.as_slice()[count % REMEMBERED]);
        records.find(|record| record.start.get() == start).map(|record| self.block(record, 0))
    }

    pub(crate) fn released_records(&self) -> &[Span] {
        self.released.spans.as_slice()
    }

    fn large_bytes(&self, size: usize) -> Option<usize> {
        size.checked_add(self.padding.get())?.checked_next_multiple_of(PAGE)
    }

    pub fn allocate_large(
        &self,
        size: usize,
        alignment: usize,
        tag: Tag,
        zeroed: bool,
        observer: &impl Observer,
    ) -> Option<usize> {
        let bytes = self.large_bytes(size)?;
        let region = if bytes.max(alignment) <= SPARSE_FROM || self.checked.get() { DENSE } else { SPARSE };
        let span = self.pages.lock().take(self, WantedPages { region, bytes, alignment, for_slots: false })?;
        if zeroed {
            clear(span.dirty());
        }
        let start = span.start.get();
        // SAFETY: the bytes past the size are in the span just taken.
        unsafe { block::fill(start + size..start + bytes.min(size + CANARY_BYTES), CANARY) };
        describe_only_block(span, 0, size, tag);
        span.kind.set(SpanKind::Large as u8);
        observer.held(tag.site(), bytes as isize);
        Some(start)
    }

    /// Gives a live large block a new size and tag where it lies, if it stays large and there is room.
    ///
    /// # Safety
    /// The block is this heap's as it is now, and the caller's to change.
    pub unsafe fn resize_large(&self, block: &Block, size: usize, tag: Tag, observer: &impl Observer) -> bool {
        let span = block.span;
        let Some(bytes) = self.large_bytes(size).filter(|_| self.class_for(size) == class::LARGE) else { return false };
        let stays_in_region =
            bytes <= SPARSE_FROM || self.checked.get() || block.start >= self.regions[SPARSE].base.get();
        if bytes > block.room && (!stays_in_region || self.pages.lock().extend(self, span, bytes).is_none()) {
            return false;
        }
        // A scan that interrupts then follows the block's pointers and does not look for its canary.
        // SAFETY: the block is the caller's.
        unsafe { self.set_state(block, State::Excused) };
        span.size.set(size);
        if bytes < block.room {
            self.pages.lock().shorten(self, span, bytes, true);
        }
        let resized = self.block(span, 0);
        // SAFETY: the bytes past the new size are in the caller's span.
        unsafe { block::fill(resized.canary(), CANARY) };
        span.tag.set(tag.0);
        if (block.tag.site(), block.room) != (tag.site(), resized.room) {
            observer.held(block.tag.site(), -(block.room as isize));
            observer.held(tag.site(), resized.room as isize);
        }
        true
    }

    /// Copies the first `bytes` of a block that is about to be freed into a new one. Returns true if the kernel moved
    /// the pages and left zeroes behind, which keeps an untouched page untouched and needs no memory for a second copy.
    ///
    /// # Safety
    /// `to` is a live block of at least `bytes` that only the caller knows of.
    pub unsafe fn move_contents(&self, from: &Block, to: usize, bytes: usize) -> bool {
        let whole_pages = bytes / PAGE * PAGE;
        let is_large = |address| self.span_at(address).is_some_and(|span| span.is(SpanKind::Large));
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
        // SAFETY: both ranges are the caller's, and both are mapped again before anything else can use them.
        unsafe {
            let by_kernel = bytes >= BY_KERNEL_FROM
                && is_large(from.start)
                && is_large(to)
                && !self.checked.get()
                && memory::advise(to..to + whole_pages, libc::MADV_DONTNEED).is_ok();
            let moved = if by_kernel { whole_pages } else { 0 };
            let failed = by_kernel && syscall!(SYS_mremap, from.start, whole_pages, whole_pages, flags, to).is_err();
            if failed {
                finish_move(from.start, to, whole_pages);
            }
            core::ptr::copy_nonoverlapping((from.start + moved) as *const u8, (to + moved) as *mut u8, bytes - moved);
            by_kernel && !failed
        }
    }

    /// Readies a large block for the quarantine. Only its poisoned first page waits there.
    ///
    /// # Safety
    /// The block is this heap's as it is now, and the caller's to change.
    pub(crate) unsafe fn retire_large(&self, block: &Block, moved: bool, observer: &impl Observer) {
        // SAFETY: the block is the caller's.
        unsafe { self.set_state(block, State::Quarantined) };
        observer.held(block.tag.site(), -(block.room as isize));
        if !self.checked.get() {
            // SAFETY: the program has given the block up.
            unsafe { block::write_poison(block.start, block.room) };
            let rest = block.start + PAGE..block.start + block.room;
            // A move leaves the source cut into several mappings, which a fresh one joins again.
            // SAFETY: the program has given the block up.
            let clean = moved && unsafe { memory::replace(rest) }.is_ok();
            self.pages.lock().shorten(self, block.span, PAGE, !clean);
        }
    }
}

pub(crate) fn describe_only_block(span: &Span, offset: usize, size: usize, tag: Tag) {
    span.reciprocal.set(0);
    span.slot_size.set(0);
    span.touched.set(1);
    span.hole_count.set(0);
    span.group.set(class::LARGE as u16);
    span.offset.set(offset as u32);
    span.size.set(size);
    span.tag.set(tag.0);
}

fn clear(range: Range<usize>) {
    // SAFETY: the range is part of a span that was just taken.
    unsafe {
        if range.len() < BY_KERNEL_FROM || memory::advise(range.clone(), libc::MADV_DONTNEED).is_err() {
            block::fill(range, 0);
        }
    }
}
