//! Hands out runs of pages, merges those that come back, and returns idle ones to the system.

mod bins;
mod filling;
mod returning;
mod store;

use core::ops::Range;

use heapwarden_policy::tide::{Churn, Tide};
use heapwarden_sys::PAGE;
use heapwarden_sys::area::Window;
use heapwarden_sys::memory::{self, HUGE_PAGE, Hint};

use crate::region::{DENSE, GUARDED, REGIONS, SPARSE, STRIDE};
use crate::span::List;
use crate::{Footprint, Heap, Span, SpanKind};
use bins::Bins;
use filling::Filling;
use returning::discard;
use store::Store;

/// Up to this length, a span is taken to be used in full. It is where glibc starts to map blocks apart, so that
/// programs count on the untouched pages of longer ones being free of charge.
const FULLY_USED_UP_TO: usize = 128 << 10;
/// Free memory that may stay resident: beyond the heap's greatest need so far, and at any time. Each grows with the heap.
const DIRTY_WHILE_GROWING: usize = 512 << 10;
const DIRTY_AT_MOST: usize = 32 << 20;

pub struct Pages {
    bins: [Bins; REGIONS],
    unused_spans: List,
    pub store: Store,
    filling: Filling,
    in_spans: usize,
    most_in_spans: usize,
    dirty: usize,
    /// The least that `dirty` has been since the last decay: memory that nobody wanted.
    least_dirty: usize,
    tide: Tide,
    churn: Churn,
}

pub struct WantedPages {
    pub region: usize,
    pub bytes: usize,
    /// Of the start; in the guarded region, of the page after it.
    pub alignment: usize,
    pub for_slots: bool,
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    a.start.max(b.start)..a.end.min(b.end)
}

impl Pages {
    pub const fn new() -> Self {
        let bins = [const { Bins::new() }; REGIONS];
        Self {
            bins,
            unused_spans: List(0),
            store: Store::new(),
            filling: Filling::new(),
            most_in_spans: 0,
            in_spans: 0,
            dirty: 0,
            least_dirty: 0,
            tide: Tide::new(),
            churn: Churn::new(),
        }
    }

    pub fn start(&mut self, huge_pages: bool, shadow_offset: Option<usize>, window: &mut Window) {
        (self.filling.huge_pages, self.filling.shadow_offset) = (huge_pages, shadow_offset);
        self.store.place(window);
    }

    pub fn footprint(&self) -> Footprint {
        Footprint { mapped: 0, in_spans: self.in_spans, dirty: self.dirty, metadata: self.store.in_use() }
    }

    /// Returns a mapped span of kind `Unused`. Its dirty range says what is not zero.
    pub fn take<'a>(&mut self, heap: &'a Heap, wanted: WantedPages) -> Option<&'a Span> {
        let WantedPages { region, bytes, alignment, for_slots } = wanted;
        let (lead, fill) =
            (if region == GUARDED { PAGE } else { 0 }, region == DENSE && (for_slots || bytes <= FULLY_USED_UP_TO));
        let needed = bytes.checked_add(alignment.max(PAGE) - PAGE).filter(|&needed| needed < STRIDE)?;
        self.stock_spans(heap)?;
        if self.bins[region].find(heap, needed).is_none() {
            self.grow(heap, region, needed, fill)?;
        }
        let mut span = self.bins[region].find(heap, needed)?;
        self.unlist(heap, span);
        let skipped = (span.range().start + lead).next_multiple_of(alignment) - lead - span.range().start;
        if skipped != 0 {
            let before = span;
            span = self.split(heap, before, skipped);
            self.list(heap, before);
        }
        let taken = span.range().start..span.range().start + bytes;
        let was_dirty = overlap(&span.dirty(), &taken).len();
        if fill && was_dirty < bytes {
            self.fill(span, bytes);
        }
        self.keep_front(heap, span, bytes);
        heap.regions[region].map_all(span);
        span.generation.set(heap.generation.get());
        span.born.set(heap.now());
        span.filled_at.set(heap.now());
        span.freed_at.set(0);
        span.watch.set(0);
        span.frozen.set(false);
        self.note_taken(heap, region, bytes, was_dirty);
        Some(span)
    }

    /// Faults in the first `bytes` of a free span, and some more.
    fn fill(&mut self, span: &Span, bytes: usize) {
        let (range, dirty, ahead) = (span.range(), span.dirty(), Filling::ahead(self.in_spans));
        if ahead > 0 && (dirty.is_empty() || dirty.start == range.start) {
            let end = range.end.min(range.start + bytes + ahead);
            self.filling.fill(range.start + dirty.len()..end);
            span.set_dirty(range.start..end);
        }
    }

    /// Lengthens a span into the free pages after it.
    pub fn extend(&mut self, heap: &Heap, span: &Span, bytes: usize) -> Option<()> {
        let (region, end, more) = (region_of(heap, span), span.range().end, bytes - span.range().len());
        self.stock_spans(heap)?;
        let room = free_from(heap, region, end).map_or(0, |next| next.range().len());
        if room < more {
            (end + room == heap.regions[region].top()).then_some(())?;
            self.grow(heap, region, more, false)?;
        }
        let next = free_from(heap, region, end)?;
        self.unlist(heap, next);
        self.keep_front(heap, next, more);
        self.unused_spans.push(heap, next);
        span.pages.set((bytes / PAGE) as u32);
        heap.regions[region].map_all(span);
        self.note_taken(heap, region, more, next.dirty().len());
        Some(())
    }

    /// Gives back all of a span but its first `bytes`.
    pub fn shorten(&mut self, heap: &Heap, span: &Span, bytes: usize, dirty: bool) {
        if bytes < span.range().len() && self.stock_spans(heap).is_some() {
            let rest = self.split(heap, span, bytes);
            heap.regions[region_of(heap, span)].map_all(span);
            self.give(heap, rest, dirty);
        }
    }

    pub fn give(&mut self, heap: &Heap, span: &Span, dirty: bool) {
        span.fast_bytes.set(0);
        span.kind.set(SpanKind::Unused as u8);
        span.set_dirty(if dirty { span.range() } else { 0..0 });
        self.in_spans -= span.range().len();
        heap.in_spans.set(self.in_spans);
        let (before, most) = (self.dirty + span.dirty().len(), DIRTY_AT_MOST + self.tide.swing());
        if span.range().len() >= most {
            discard(span, usize::MAX);
        }
        self.merge(heap, span);
        self.unmap_top(heap, span);
        let allowed = most + self.in_spans / 4;
        if self.dirty > allowed {
            self.purge(heap, allowed - (DIRTY_AT_MOST + self.in_spans / 4) / 2);
        }
        if self.dirty < before {
            self.tide.returned(before - self.dirty, self.in_spans);
        }
    }

    fn note_taken(&mut self, heap: &Heap, region: usize, bytes: usize, dirty_bytes: usize) {
        self.in_spans += bytes;
        heap.in_spans.set(self.in_spans);
        self.tide.grew_to(self.in_spans);
        self.least_dirty = self.least_dirty.min(self.dirty);
        self.most_in_spans = self.most_in_spans.max(self.in_spans);
        let allowed =
            self.most_in_spans - self.in_spans + DIRTY_WHILE_GROWING + self.most_in_spans / 32 + self.churn.slack();
        if dirty_bytes < bytes && self.dirty > allowed && region != GUARDED {
            let before = self.dirty;
            self.purge(heap, allowed - DIRTY_WHILE_GROWING / 2);
            self.churn.returned(before - self.dirty, self.most_in_spans);
        }
    }

    /// Maps enough for a free run of `bytes` at the top of the region.
    fn grow(&mut self, heap: &Heap, index: usize, bytes: usize, fill: bool) -> Option<()> {
        let region = &heap.regions[index];
        let top = region.top();
        let room = free_until(heap, index, top).map_or(0, |last| last.range().len());
        // The first page stays unused, so that an access just before the first block is no crash.
        let lead = if region.mapped.get() == 0 { PAGE } else { 0 };
        let fresh = top..top + (lead + bytes.saturating_sub(room).max(1)).next_multiple_of(HUGE_PAGE);
        let total = Some(region.mapped.get() + fresh.len()).filter(|&total| total <= STRIDE)?;
        if index == GUARDED {
            heap.guards.map_inaccessible(fresh.clone())?;
        } else {
            memory::map_at(fresh.clone(), memory::READ_WRITE).ok()?;
        }
        if region.prepare(total).is_none() {
            // SAFETY: the range was mapped just now and nothing refers to it.
            unsafe { memory::unmap(fresh) };
            return None;
        }
        let filled = fill && self.filling.try_huge_page(&fresh, self.in_spans);
        if index != SPARSE {
            // A huge page stays huge, but the kernel will not fill in again the parts that are later given back.
            let _ = memory::hint(fresh.clone(), Hint::NoHugePages);
        }
        region.mapped.set(total);
        let span = self.new_span(heap, fresh.start + lead..fresh.end);
        span.set_dirty(if filled { span.range() } else { 0..0 });
        self.merge(heap, span);
        Some(())
    }

    /// Lists a span as free, grown over its free neighbours.
    fn merge(&mut self, heap: &Heap, span: &Span) {
        let (region, range) = (region_of(heap, span), span.range());
        for neighbour in
            [free_until(heap, region, range.start), free_from(heap, region, range.end)].into_iter().flatten()
        {
            self.unlist(heap, neighbour);
            let (ours, theirs) = (span.dirty(), neighbour.dirty());
            span.set_dirty(match (ours.is_empty(), theirs.is_empty()) {
                (true, _) => theirs,
                (_, true) => ours,
                _ => ours.start.min(theirs.start)..ours.end.max(theirs.end),
            });
            span.start.set(span.start.get().min(neighbour.start.get()));
            span.pages.set(span.pages.get() + neighbour.pages.get());
            self.unused_spans.push(heap, neighbour);
        }
        self.list(heap, span);
    }

    /// Cuts an unlisted free span down to `bytes`, and lists the rest.
    fn keep_front(&mut self, heap: &Heap, span: &Span, bytes: usize) {
        if bytes < span.range().len() {
            let rest = self.split(heap, span, bytes);
            self.list(heap, rest);
        }
    }

    /// Returns the part from `offset` on.
    fn split<'a>(&mut self, heap: &'a Heap, span: &Span, offset: usize) -> &'a Span {
        let (range, dirty) = (span.range(), span.dirty());
        let rest = self.new_span(heap, range.start + offset..range.end);
        span.pages.set((offset / PAGE) as u32);
        for part in [span, rest] {
            part.set_dirty(overlap(&dirty, &part.range()));
        }
        rest
    }

    fn list(&mut self, heap: &Heap, span: &Span) {
        let region = region_of(heap, span);
        span.kind.set(SpanKind::Free as u8);
        heap.regions[region].map_ends(span);
        self.bins[region].insert(heap, span);
        self.dirty += span.dirty().len();
    }

    fn unlist(&mut self, heap: &Heap, span: &Span) {
        span.kind.set(SpanKind::Unused as u8);
        self.bins[region_of(heap, span)].remove(heap, span);
        self.dirty -= span.dirty().len();
    }

    /// Makes sure of as many records as any one operation needs, so that it cannot fail half way.
    fn stock_spans(&mut self, heap: &Heap) -> Option<()> {
        heap.spans.grow(heap.span_count() + 3)
    }

    fn new_span<'a>(&mut self, heap: &'a Heap, range: Range<usize>) -> &'a Span {
        let span = match self.unused_spans.first(heap) {
            Some(span) => {
                self.unused_spans.remove(heap, span);
                span
            }
            None => {
                let id = heap.span_count.get();
                heap.span_count.set(id + 1);
                heap.span(id).id.set(id);
                heap.span(id)
            }
        };
        span.start.set(range.start);
        span.pages.set((range.len() / PAGE) as u32);
        span.set_dirty(0..0);
        span
    }
}

fn region_of(heap: &Heap, span: &Span) -> usize {
    (span.start.get() - heap.regions[0].base.get()) / STRIDE
}

fn free_from(heap: &Heap, region: usize, start: usize) -> Option<&Span> {
    let span = heap.span(heap.regions[region].fine_entry(start)?);
    (span.is(SpanKind::Free) && span.range().start == start).then_some(span)
}

fn free_until(heap: &Heap, region: usize, end: usize) -> Option<&Span> {
    let span = heap.span(heap.regions[region].fine_entry(end - 1)?);
    (span.is(SpanKind::Free) && span.range().end == end).then_some(span)
}
