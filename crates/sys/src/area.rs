//! Memory at a fixed address that is mapped as it is needed.
//!
//! Nothing is reserved ahead, so an address-space limit counts only what is used; and nothing ever moves, so readers
//! need no lock.

use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::*;

use crate::PAGE;
use crate::cell::Usize;
use crate::lock::Lock;
use crate::memory::{self, Hint, READ_WRITE};
pub use crate::scratch::Scratch;

const LEAST_GROWTH: usize = 256 << 10;

/// The innermost of all locks.
pub static GROWING: Lock<()> = Lock::new(());

/// Too short for a huge page.
const NURSERY_BYTES: usize = memory::HUGE_PAGE - PAGE;
/// Ranges of this length would part the others by a whole level of page tables.
const VAST: usize = 1 << 37;

/// Hands out vacant address ranges.
///
/// Each range that is used costs a mapping and two or three pages of page tables, to make, copy at each fork and tear
/// down. So what every process needs lies together in the nursery, one mapping at the window's start.
pub struct Window {
    vacant: Range<usize>,
    nursery: Range<usize>,
}

impl Window {
    pub fn new(range: Range<usize>) -> Self {
        let nursery = range.start..range.start + NURSERY_BYTES;
        let nursery = if memory::map_at(nursery.clone(), READ_WRITE).is_ok() { nursery } else { 0..0 };
        Self { vacant: range.start + memory::HUGE_PAGE..range.end, nursery }
    }

    pub fn take(&mut self, length: usize) -> Range<usize> {
        let room = length.next_multiple_of(memory::HUGE_PAGE);
        assert!(room <= self.vacant.len());
        let start = if length >= VAST {
            self.vacant.end -= room;
            self.vacant.end
        } else {
            self.vacant.start += room;
            self.vacant.start - room
        };
        start..start + length
    }

    /// Zeroed memory in the nursery, aligned to a cache line; empty if there is no room. Short pieces share pages.
    pub fn take_mapped(&mut self, length: usize) -> Range<usize> {
        let room = length.next_multiple_of(if length < PAGE { 64 } else { PAGE });
        let start = if room > self.nursery.len() {
            return 0..0;
        } else if length < PAGE {
            self.nursery.start += room;
            self.nursery.start - room
        } else {
            self.nursery.end -= room;
            self.nursery.end
        };
        start..start + length
    }
}

/// A growing array. Its elements start as zero bytes, which must be a valid `T`.
pub struct Area<T> {
    start: AtomicUsize,
    limit: AtomicUsize,
    mapped: AtomicUsize,
    element: PhantomData<T>,
}

impl<T> Area<T> {
    /// # Safety
    /// All-zero bytes are a valid `T`.
    pub const unsafe fn new() -> Self {
        let (start, limit, mapped) = (AtomicUsize::new(0), AtomicUsize::new(0), AtomicUsize::new(0));
        Self { start, limit, mapped, element: PhantomData }
    }

    /// Gives the area its address. Called once, before any other use.
    pub fn place(&self, window: &mut Window, most_elements: usize) {
        assert!(self.start.load(Relaxed) == 0);
        let range = window.take(most_elements * size_of::<T>());
        self.start.store(range.start, Relaxed);
        self.limit.store(range.len().next_multiple_of(LEAST_GROWTH), Relaxed);
    }

    /// As [`Self::place`], for a small area that every process uses. All its elements may exist at once.
    pub fn place_in_nursery(&self, window: &mut Window, most_elements: usize) {
        assert!(self.start.load(Relaxed) == 0);
        let range = window.take_mapped(most_elements * size_of::<T>());
        if range.is_empty() {
            return self.place(window, most_elements);
        }
        self.start.store(range.start, Relaxed);
        self.limit.store(range.len(), Relaxed);
        self.mapped.store(range.len(), Release);
    }

    /// Makes the first `count` elements exist.
    #[inline]
    pub fn grow(&self, count: usize) -> Option<()> {
        let needed = count.checked_mul(size_of::<T>())?;
        if needed <= self.mapped.load(Acquire) { Some(()) } else { self.map_up_to(needed) }
    }

    #[cold]
    fn map_up_to(&self, needed: usize) -> Option<()> {
        let _growing = GROWING.lock();
        let (start, mapped, limit) = (self.start.load(Relaxed), self.mapped.load(Relaxed), self.limit.load(Relaxed));
        if needed > mapped {
            let wanted = (needed <= limit).then(|| (needed + mapped / 8).next_multiple_of(LEAST_GROWTH).min(limit))?;
            memory::map_at(start + mapped..start + wanted, READ_WRITE).ok()?;
            if wanted >= memory::HUGE_PAGE {
                // Tables are touched sparsely; a system that always uses huge pages would fill them in.
                let _ = memory::hint(start..start + wanted, Hint::NoHugePages);
            }
            self.mapped.store(wanted, Release);
        }
        Some(())
    }

    #[inline(always)]
    pub fn as_slice(&self) -> &[T] {
        match self.mapped.load(Acquire) / size_of::<T>() {
            0 => &[],
            // SAFETY: that many elements are mapped for good, and zero bytes are valid by `new`'s contract.
            length => unsafe { core::slice::from_raw_parts(self.as_ptr(), length) },
        }
    }

    #[inline(always)]
    pub fn as_ptr(&self) -> *mut T {
        self.start.load(Relaxed) as *mut T
    }

    pub fn get_or_grow(&self, index: usize) -> Option<&T> {
        self.grow(index + 1)?;
        self.as_slice().get(index)
    }
}

/// An area handed out piece by piece and never taken back.
pub struct Bump {
    /// Stands in for the area's first bytes.
    first: Usize,
    first_length: Usize,
    bytes: Area<u8>,
    used: AtomicUsize,
}

impl Default for Bump {
    fn default() -> Self {
        Self::new()
    }
}

impl Bump {
    pub const fn new() -> Self {
        // SAFETY: zero is a valid byte.
        let bytes = unsafe { Area::new() };
        Self { first: Usize::new(0), first_length: Usize::new(0), bytes, used: AtomicUsize::new(0) }
    }

    /// The `first_bytes` lie in the nursery.
    pub fn place(&self, window: &mut Window, first_bytes: usize, most_bytes: usize) {
        let first = window.take_mapped(first_bytes);
        self.first.set(first.start);
        self.first_length.set(first.len());
        self.bytes.place(window, most_bytes);
    }

    /// Returns zeroed memory aligned to a cache line.
    pub fn take(&self, bytes: usize) -> Option<*mut u8> {
        let bytes = bytes.next_multiple_of(64);
        let offset = self.used.fetch_add(bytes, Relaxed);
        if offset + bytes < self.first_length.get() {
            return Some((self.first.get() + offset) as *mut u8);
        }
        self.bytes.grow(offset + bytes)?;
        Some(self.bytes.as_ptr().wrapping_add(offset))
    }

    /// # Safety
    /// All-zero bytes are a valid `T`.
    pub unsafe fn take_slice<T>(&self, count: usize) -> Option<&'static mut [T]> {
        // SAFETY: the memory is fresh, aligned and never unmapped; the caller vouches for zero bytes.
        Some(unsafe { core::slice::from_raw_parts_mut(self.take(count * size_of::<T>())?.cast(), count) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }
}
