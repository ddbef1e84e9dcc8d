//! Returns free pages to the system.

use heapwarden_sys::memory::{self, HUGE_PAGE};
use heapwarden_sys::{PAGE, process};

use super::{DIRTY_WHILE_GROWING, Pages, overlap, region_of};
use crate::region::{DENSE, SPARSE};
use crate::{Heap, Span};

/// A free run this long at the top of a region is unmapped, which matters under an address-space limit.
const UNMAP_FROM: usize = 64 << 20;

impl Pages {
    /// Returns half of the memory that has lain free since the last call.
    pub fn decay(&mut self, heap: &Heap) {
        if self.least_dirty > DIRTY_WHILE_GROWING {
            self.purge(heap, self.dirty - self.least_dirty.min(self.dirty) / 2);
        }
        self.least_dirty = self.dirty;
        self.tide.fade();
        self.churn.fade();
    }

    /// Returns free memory to the system, long runs first, until at most `target` bytes are resident.
    pub fn purge(&mut self, heap: &Heap, target: usize) {
        let [dense, sparse] = [DENSE, SPARSE].map(|region| self.bins[region].longest_first(heap));
        for span in sparse.chain(dense) {
            if self.dirty <= target {
                break;
            }
            self.dirty -= discard(span, self.dirty - target);
        }
        self.least_dirty = self.least_dirty.min(self.dirty);
        self.store.purge(target / 8);
    }

    pub(super) fn unmap_top(&mut self, heap: &Heap, span: &Span) {
        let index = region_of(heap, span);
        let (region, range) = (&heap.regions[index], span.range());
        let kept = range.start..(range.start + PAGE).next_multiple_of(HUGE_PAGE);
        let is_limited = || process::limit(libc::RLIMIT_AS).is_none_or(|limit| limit.rlim_cur != libc::RLIM_INFINITY);
        let is_long = || range.len() >= UNMAP_FROM && (range.len() >= UNMAP_FROM + self.tide.swing() || is_limited());
        // SAFETY: the pages are free.
        if range.end == region.top() && is_long() && unsafe { memory::unmap(kept.end..range.end) } {
            self.unlist(heap, span);
            region.mapped.set(kept.end - region.base.get());
            span.pages.set((kept.len() / PAGE) as u32);
            span.set_dirty(overlap(&span.dirty(), &kept));
            self.list(heap, span);
        }
    }
}

/// Gives up to `most` bytes of a free span's dirty pages to the system, from the end, and returns how many.
pub fn discard(span: &Span, most: usize) -> usize {
    let dirty = span.dirty();
    let start = dirty.end - dirty.len().min(most).next_multiple_of(PAGE);
    // SAFETY: the pages are free.
    if dirty.is_empty() || unsafe { memory::advise(start..dirty.end, libc::MADV_DONTNEED) }.is_err() {
        return 0;
    }
    span.set_dirty(dirty.start..start);
    dirty.end - start
}

impl Heap {
    /// Returns all free pages to the system, and says whether there were any.
    pub fn trim(&self) -> bool {
        let mut pages = self.pages.lock();
        let before = pages.dirty;
        pages.purge(self, 0);
        pages.dirty < before
    }

    /// To be called about once a second.
    pub fn decay(&self) {
        self.pages.lock().decay(self);
    }
}
