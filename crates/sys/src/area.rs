//! Memory at a fixed address that is mapped as it is needed.
//!
//! Nothing is reserved ahead, so an address-space limit counts only what is used; and nothing ever moves, so readers
//! need no lock.

use core::marker::PhantomData;
use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::*;

use crate::lock::Lock;
use crate::memory::{self, Hint, READ_WRITE};

const LEAST_GROWTH: usize = 256 << 10;

/// The innermost of all locks.
pub static GROWING: Lock<()> = Lock::new(());

/// Hands out vacant address ranges, one after another.
pub struct Window(pub Range<usize>);

impl Window {
    pub fn take(&mut self, length: usize) -> Range<usize> {
        let start = self.0.start;
        self.0.start += length.next_multiple_of(memory::HUGE_PAGE);
        assert!(self.0.start <= self.0.end);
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

    /// Makes the first `count` elements exist.
    pub fn grow(&self, count: usize) -> Option<()> {
        let needed = count.checked_mul(size_of::<T>())?;
        if needed <= self.mapped.load(Acquire) {
            return Some(());
        }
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
        Self { bytes: unsafe { Area::new() }, used: AtomicUsize::new(0) }
    }

    pub fn place(&self, window: &mut Window, most_bytes: usize) {
        self.bytes.place(window, most_bytes);
    }

    /// Returns zeroed memory aligned to a cache line.
    pub fn take(&self, bytes: usize) -> Option<*mut u8> {
        let bytes = bytes.next_multiple_of(64);
        let offset = self.used.fetch_add(bytes, Relaxed);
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

/// Temporary zeroed memory with a stack's interface.
pub struct Scratch<T: Copy> {
    start: *mut T,
    capacity: usize,
    length: usize,
}

// SAFETY: the mapping is this value's alone.
unsafe impl<T: Copy + Send> Send for Scratch<T> {}

impl<T: Copy> Scratch<T> {
    pub fn with_capacity(capacity: usize) -> Option<Self> {
        let bytes = capacity.checked_mul(size_of::<T>())?.max(1);
        let start = memory::map(bytes, memory::PRIVATE | libc::MAP_NORESERVE).ok()? as *mut T;
        Some(Self { start, capacity, length: 0 })
    }

    /// # Safety
    /// All-zero bytes are a valid `T`.
    pub unsafe fn zeroed(length: usize) -> Option<Self> {
        let mut scratch = Self::with_capacity(length)?;
        scratch.length = length;
        Some(scratch)
    }

    /// Returns false when full.
    #[inline]
    pub fn push(&mut self, value: T) -> bool {
        if self.length == self.capacity {
            return false;
        }
        // SAFETY: the element is within the mapping.
        unsafe { self.start.add(self.length).write(value) };
        self.length += 1;
        true
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let last = *self.last()?;
        self.length -= 1;
        Some(last)
    }

    pub fn truncate(&mut self, length: usize) {
        self.length = self.length.min(length);
    }

    pub fn range(&self) -> Range<usize> {
        self.start as usize..self.start as usize + (self.capacity * size_of::<T>()).max(1).next_multiple_of(crate::PAGE)
    }
}

impl<T: Copy> core::ops::Deref for Scratch<T> {
    type Target = [T];
    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: the first `length` elements are mapped and initialised.
        unsafe { core::slice::from_raw_parts(self.start, self.length) }
    }
}

impl<T: Copy> core::ops::DerefMut for Scratch<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as for `deref`, and the mapping is this value's alone.
        unsafe { core::slice::from_raw_parts_mut(self.start, self.length) }
    }
}

impl<T: Copy> Drop for Scratch<T> {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's alone.
        unsafe { memory::unmap(self.range()) };
    }
}
