//! Faults pages in ahead of the small blocks that will fill them, which is much quicker than one fault a page.

use core::ops::Range;

use heapwarden_sys::memory::{self, HUGE_PAGE, Hint};
use heapwarden_sys::time::ticks;
use heapwarden_sys::{PAGE, sparse};

/// Memory that is faulted in early may stay unused, so each step is small against the heap.
const SHARE_OF_HEAP: usize = 32;
const LEAST_AHEAD: usize = 32 << 10;
const MOST_AHEAD: usize = 256 << 10;
const MOST_SKIPS: u32 = 64;

/// A huge page is normally the cheapest memory there is. But the kernel may have to compact memory to find one, and a
/// hypervisor may have taken it back; so they are timed against small pages, and avoided for a while when they lose.
pub struct Filling {
    pub huge_pages: bool,
    /// From a page to a checker's record of it, which is filled along with it.
    pub shadow_offset: Option<usize>,
    ticks_per_small_page: u64,
    skips_left: u32,
    skips_after_next_loss: u32,
}

fn ticks_to(work: impl FnOnce()) -> u64 {
    let began = ticks();
    work();
    ticks().wrapping_sub(began)
}

impl Filling {
    pub const fn new() -> Self {
        Self {
            huge_pages: false,
            shadow_offset: None,
            ticks_per_small_page: 0,
            skips_left: 0,
            skips_after_next_loss: 4,
        }
    }

    /// How far past a new span to fault pages in.
    pub fn ahead(heap_bytes: usize) -> usize {
        Some((heap_bytes / SHARE_OF_HEAP / PAGE * PAGE).min(MOST_AHEAD))
            .filter(|&bytes| bytes >= LEAST_AHEAD)
            .unwrap_or(0)
    }

    pub fn fill(&mut self, range: Range<usize>) {
        let ticks = ticks_to(|| _ = memory::hint(range.clone(), Hint::Populate));
        self.ticks_per_small_page = (self.ticks_per_small_page * 7 + ticks / (range.len() / PAGE) as u64) / 8;
        if let Some(start) = self.shadow_offset.map(|offset| range.start.wrapping_add(offset) / PAGE * PAGE) {
            let _ = memory::hint(start..start + range.len(), Hint::Populate);
        }
    }

    /// Returns whether a fresh range, which must be one huge page long, was filled.
    pub fn try_huge_page(&mut self, fresh: &Range<usize>, heap_bytes: usize) -> bool {
        let filled = self.try_own_huge_page(fresh, heap_bytes);
        if let Some(start) = self.shadow_offset.map(|offset| fresh.start.wrapping_add(offset) / HUGE_PAGE * HUGE_PAGE) {
            if filled && self.skips_left == 0 {
                sparse::collapse(start..start + HUGE_PAGE);
            }
            // The shadow is not aligned as the heap is, and so ends in the next huge page.
            let _ = memory::hint(start..start + fresh.len() + HUGE_PAGE, Hint::NoHugePages);
        }
        filled
    }

    fn try_own_huge_page(&mut self, fresh: &Range<usize>, heap_bytes: usize) -> bool {
        if !self.huge_pages || fresh.len() != HUGE_PAGE || heap_bytes / SHARE_OF_HEAP < HUGE_PAGE {
            return false;
        }
        if self.skips_left > 0 {
            self.skips_left -= 1;
            return false;
        }
        let fill = || {
            _ = memory::hint(fresh.clone(), Hint::HugePages).and_then(|()| memory::hint(fresh.clone(), Hint::Populate))
        };
        if ticks_to(fill) > 2 * self.ticks_per_small_page * (HUGE_PAGE / PAGE) as u64 {
            self.skips_left = self.skips_after_next_loss;
            self.skips_after_next_loss = (self.skips_after_next_loss * 4).min(MOST_SKIPS);
        }
        true
    }
}
