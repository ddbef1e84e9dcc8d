//! Going over spans while other threads allocate.

use core::ops::Range;

use heapwarden_sys::{PAGE, memory};

use crate::{Block, Heap, Span, SpanKind, Tag};

impl Heap {
    /// Gives back the pages of a small span in which no slot is occupied.
    pub fn give_back_empty_pages(&self, span: &Span) {
        self.with_small_span(span, || {
            self.forget_frees(span);
            let (range, size) = (span.range(), span.slot_size());
            let is_used = |page: &usize| {
                let offset = page - range.start;
                (offset / size..(offset + PAGE).div_ceil(size)).any(|slot| span.is_occupied(slot))
            };
            let mut empty_from = range.start;
            for page in range.clone().step_by(PAGE).filter(is_used).chain([range.end]) {
                // SAFETY: no block, and no slot that a thread has claimed, lies in these pages; the arena is locked.
                let _ = (empty_from < page).then(|| unsafe { memory::advise(empty_from..page, libc::MADV_DONTNEED) });
                empty_from = page + PAGE;
            }
        });
    }

    /// Visits the slots of a span, if it is small.
    pub fn for_each_slot(&self, span: &Span, mut visit: impl FnMut(Block)) {
        self.with_small_span(span, || self.blocks(span).for_each(&mut visit));
    }

    /// The only block of a large or guarded span, if it is live: its addresses and its site.
    pub fn lone_block(&self, span: &Span) -> Option<(Range<usize>, u32)> {
        let (start, tag) = (span.start.get() + span.offset.get() as usize, Tag(span.tag.get()));
        let is_live = tag.is_live() && (span.is(SpanKind::Large) || span.is(SpanKind::Guarded));
        is_live.then(|| (start..start.saturating_add(span.size.get()), tag.site()))
    }

    /// Visits the site in every tag, those of freed blocks too. The heap must not be lean.
    pub fn for_each_tagged_site(&self, mut visit: impl FnMut(u32)) {
        self.spans().for_each(|span| self.for_each_slot(span, |block| visit(block.tag.site())));
        let alone = self.spans().filter(|span| !span.is(SpanKind::Small)).chain(self.released_records());
        alone.for_each(|span| visit(Tag(span.tag.get()).site()));
    }
}
