//! Marking large blocks without spending memory on the parts that the program leaves alone.
//!
//! Their shadow is made of private mappings of a pattern in this library's file, so a page costs nothing until it is
//! used. Page faults are slower than writing, so like glibc we stop doing this for a size once such a block is freed.

use core::ops::Range;
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed};

use heapwarden_sys::memory::{self, Hint};
use heapwarden_sys::{PAGE, syscall};

use super::range::Shadow;
use super::states::{NO_ACCESS, SPECIAL, UNINITIALISED};

/// Shorter ranges are always simply written.
pub const FROM: u64 = 256 << 10;
/// Longer ones never are.
const ALWAYS_FROM: usize = 32 << 20;
/// Of a huge block, only this much at each end is marked.
const MARKED_ENDS: usize = 8 << 20;
pub const PATTERN_BYTES: usize = 256 << 10;
/// Mappings count against the program's `vm.max_map_count`.
const MOST_MAPPINGS: usize = 2048;

#[repr(align(4096))]
struct Pattern([AtomicU8; PATTERN_BYTES]);

// Never written. They are atomic only so as to lie in a writable mapping.
static UNINITIALISED_PATTERN: Pattern = Pattern([const { AtomicU8::new(UNINITIALISED) }; PATTERN_BYTES]);
static NO_ACCESS_PATTERN: Pattern = Pattern([const { AtomicU8::new(NO_ACCESS) }; PATTERN_BYTES]);

/// Chooses between writing and mapping.
pub struct LargeRanges {
    mappings: AtomicUsize,
    largest_freed: AtomicUsize,
}

impl LargeRanges {
    pub const fn new() -> Self {
        Self { mappings: AtomicUsize::new(0), largest_freed: AtomicUsize::new(0) }
    }

    /// Whether a range of this size is better mapped than written.
    #[inline(always)]
    pub fn is_rare(&self, size: u64) -> bool {
        size >= FROM && size as usize > self.largest_freed.load(Relaxed)
    }

    pub fn note_free(&self, size: u64) {
        self.largest_freed.fetch_max((size as usize).min(ALWAYS_FROM - 1), Relaxed);
    }

    pub fn paint(&self, shadow: Shadow, state: u8, by_mapping: bool) {
        let length = shadow.range().len();
        if state == 0 {
            clear(shadow, by_mapping);
        } else if length > 2 * MARKED_ENDS {
            clear(shadow.part(MARKED_ENDS..length - MARKED_ENDS), true);
            self.paint(shadow.part(0..MARKED_ENDS), state, by_mapping);
            self.paint(shadow.part(length - MARKED_ENDS..length), state, by_mapping);
        } else {
            let pages = fill_around_pages(shadow, state);
            for start in pages.clone().step_by(PATTERN_BYTES) {
                let piece = start..pages.end.min(start + PATTERN_BYTES);
                if !(by_mapping && self.map_pattern(shadow.at(piece.clone()), state)) {
                    shadow.at(piece).fill(state);
                }
            }
        }
    }

    /// Does as much of [`Shadow::define`] as can be done with less memory.
    #[inline(always)]
    pub fn prepare_to_define(&self, shadow: Shadow) {
        if self.is_rare(shadow.range().len() as u64) {
            define_plain_start(shadow);
        }
    }

    /// Moving a mapping with `MREMAP_DONTUNMAP` (Linux 5.13) copies it, with no need for a descriptor.
    fn map_pattern(&self, shadow: Shadow, state: u8) -> bool {
        let pages = shadow.range();
        const COPY: i32 = libc::MREMAP_MAYMOVE | libc::MREMAP_DONTUNMAP;
        let pattern = if state == NO_ACCESS { &NO_ACCESS_PATTERN } else { &UNINITIALISED_PATTERN };
        let (pattern, length) = (pattern.0.as_ptr().addr(), pages.len());
        if self.mappings.fetch_add(1, Relaxed) >= MOST_MAPPINGS {
            return false;
        }
        // In two steps, because a kernel that refuses the first would already have unmapped a fixed destination.
        // SAFETY: the pattern stays as it is, and its copy replaces only the shadow that is to hold it.
        unsafe {
            let Ok(copy) = syscall!(SYS_mremap, pattern, length, length, COPY, 0) else {
                self.mappings.store(MOST_MAPPINGS, Relaxed);
                return false;
            };
            let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
            let moved = syscall!(SYS_mremap, copy, length, length, flags, pages.start).is_ok();
            if !moved {
                memory::unmap(copy..copy + length);
                map_zeroes(shadow);
            }
            moved
        }
    }
}

/// Defines the range, up to the first piece of it that holds anything but plain or uninitialised bytes.
#[cold]
fn define_plain_start(shadow: Shadow) {
    let length = shadow.range().len();
    // Piece by piece, since reading a pattern makes it resident.
    for start in (0..length).step_by(4 * PATTERN_BYTES) {
        let piece = shadow.part(start..length.min(start + 4 * PATTERN_BYTES));
        match piece.summary() {
            0 => {}
            summary if summary & SPECIAL == 0 => clear(piece, piece.range().len() >= PATTERN_BYTES),
            _ => return,
        }
    }
}

/// Gives back a freed block's pages, but for the first: that is where a stale pointer usually reads.
///
/// # Safety
/// The program has given the block up.
pub unsafe fn discard_contents(block: Range<usize>) {
    // SAFETY: passed on to the caller.
    let _ = unsafe { memory::advise(whole_pages(block.start + PAGE..block.end), libc::MADV_DONTNEED) };
}

fn whole_pages(range: Range<usize>) -> Range<usize> {
    let start = range.start.next_multiple_of(PAGE).min(range.end);
    start..(range.end / PAGE * PAGE).max(start)
}

/// Fills the two ends, and returns the whole pages between them.
fn fill_around_pages(shadow: Shadow, state: u8) -> Range<usize> {
    let (all, pages) = (shadow.range(), whole_pages(shadow.range()));
    shadow.at(all.start..pages.start).fill(state);
    shadow.at(pages.end..all.end).fill(state);
    pages
}

/// Clears shadow that holds no pattern, and gives its pages back.
pub fn discard(shadow: Shadow) {
    // SAFETY: the pages are the shadow's, and are to be zero.
    let emptied = |pages| unsafe { memory::advise(pages, libc::MADV_DONTNEED) }.is_ok();
    if shadow.length() >= FROM && emptied(fill_around_pages(shadow, 0)) {
        return;
    }
    if shadow.summary() != 0 {
        shadow.fill(0);
    }
}

fn clear(shadow: Shadow, by_mapping: bool) {
    let pages = fill_around_pages(shadow, 0);
    if !(by_mapping && map_zeroes(shadow.at(pages.clone()))) {
        shadow.at(pages).fill(0);
    }
}

/// `MADV_DONTNEED` would not do: it brings a pattern back.
pub fn map_zeroes(shadow: Shadow) -> bool {
    let pages = whole_pages(shadow.range());
    let flags = memory::PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE;
    // SAFETY: the pages are the shadow's, and are to be zero.
    let mapped = unsafe { syscall!(SYS_mmap, pages.start, pages.len(), memory::READ_WRITE, flags, usize::MAX, 0) };
    // With the same properties as the rest of the shadow, the mapping merges into it.
    for hint in [Hint::NoCoreDump, Hint::HugePages] {
        let _ = memory::hint(pages.clone(), hint);
    }
    mapped.is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::WINDOW;
    use crate::shadow::ShadowMap;

    #[test]
    fn a_mapped_pattern_covers_exactly_its_range_and_can_be_defined_again() {
        let (map, size) = (ShadowMap::for_test(), 3 * FROM + 77);
        let (block, around) = (map.of(WINDOW + 101, size).unwrap(), map.of(WINDOW + 100, size + 2).unwrap());
        map.large.paint(block, UNINITIALISED, true);
        assert!(
            (0..size as usize + 2).all(|offset| (around.get(offset) != 0) == (1..=size as usize).contains(&offset))
        );
        map.define(WINDOW + 101, size);
        assert_eq!(around.summary(), 0);
    }
}
