//! An address range that grows upward, and the map from its pages to spans.

use heapwarden_sys::PAGE;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{U32, Usize};
use heapwarden_sys::memory::HUGE_PAGE;

use crate::Span;

pub const STRIDE: usize = 1 << 41;
pub const REGIONS: usize = 3;
/// Small spans and modest blocks.
pub const DENSE: usize = 0;
/// Big blocks, which programs often use only in part.
pub const SPARSE: usize = 1;
/// Guarded blocks. Its free pages are inaccessible.
pub const GUARDED: usize = 2;

/// Entries are never cleared, so whoever reads one checks it against the span that it names.
pub struct Region {
    pub base: Usize,
    pub mapped: Usize,
    /// One entry a page. A long span sets only its first and last ones.
    fine: Area<U32>,
    /// The long span that covers each huge-page boundary.
    coarse: Area<U32>,
}

impl Region {
    pub const fn new() -> Self {
        // SAFETY: zero is a valid entry.
        unsafe { Self { base: Usize::new(0), mapped: Usize::new(0), fine: Area::new(), coarse: Area::new() } }
    }

    pub fn place(&self, base: usize, window: &mut Window) {
        self.base.set(base);
        self.fine.place(window, STRIDE / PAGE);
        self.coarse.place(window, STRIDE / HUGE_PAGE);
    }

    pub fn top(&self) -> usize {
        self.base.get() + self.mapped.get()
    }

    /// Makes room in the maps for a region of this size.
    pub fn prepare(&self, bytes: usize) -> Option<()> {
        self.fine.grow(bytes / PAGE)?;
        if bytes > HUGE_PAGE { self.coarse.grow(bytes / HUGE_PAGE + 1) } else { Some(()) }
    }

    #[inline(always)]
    pub fn fine_entry(&self, address: usize) -> Option<u32> {
        let offset = address.wrapping_sub(self.base.get());
        // SAFETY: the map was grown to cover `mapped` before that was raised, and never shrinks.
        (offset < self.mapped.get()).then(|| unsafe { (*self.fine.as_ptr().add(offset / PAGE)).get() })
    }

    pub fn coarse_entry(&self, address: usize) -> Option<u32> {
        self.coarse.as_slice().get((address - self.base.get()) / HUGE_PAGE).map(U32::get)
    }

    /// Enough for a neighbour to find the span.
    pub fn map_ends(&self, span: &Span) {
        for address in [span.range().start, span.range().end - 1] {
            self.fine.as_slice()[(address - self.base.get()) / PAGE].set(span.id());
        }
    }

    /// Enough to find the span from any address in it.
    pub fn map_all(&self, span: &Span) {
        let (start, end) = (span.range().start - self.base.get(), span.range().end - self.base.get());
        let fine_end = if end - start > HUGE_PAGE { start.next_multiple_of(HUGE_PAGE) } else { end };
        let id = span.id();
        self.fine.as_slice()[start / PAGE..fine_end / PAGE].iter().for_each(|entry| entry.set(id));
        if fine_end < end {
            self.coarse.as_slice()[fine_end / HUGE_PAGE..end.div_ceil(HUGE_PAGE)]
                .iter()
                .for_each(|entry| entry.set(id));
            self.map_ends(span);
        }
    }
}
