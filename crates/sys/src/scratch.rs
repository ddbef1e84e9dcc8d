//! Temporary memory.

use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::cell::Usize;
use crate::memory;

/// Temporary zeroed memory with a stack's interface.
pub struct Scratch<T: Copy> {
    start: *mut T,
    capacity: usize,
    length: usize,
    mapped_bytes: usize,
}

// SAFETY: the mapping is this value's alone.
unsafe impl<T: Copy + Send> Send for Scratch<T> {}

impl<T: Copy> Scratch<T> {
    pub fn with_capacity(capacity: usize) -> Option<Self> {
        let bytes = capacity.checked_mul(size_of::<T>())?;
        let start = match bytes {
            0 => core::ptr::dangling_mut(),
            _ => memory::map(bytes, memory::PRIVATE | libc::MAP_NORESERVE).ok()? as *mut T,
        };
        Some(Self { start, capacity, length: 0, mapped_bytes: bytes.next_multiple_of(crate::PAGE) })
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

    /// What was mapped for it, if anything.
    pub fn range(&self) -> Range<usize> {
        self.start as usize..self.start as usize + self.mapped_bytes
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
        if self.mapped_bytes != 0 {
            // SAFETY: the mapping is this value's alone.
            unsafe { memory::unmap(self.range()) };
        }
    }
}

/// Mapped memory for the first few small scratch tables, which is all that most processes need. Each part is used once.
#[derive(Default)]
pub struct Spare {
    next: AtomicUsize,
    end: Usize,
}

impl Spare {
    pub const fn new() -> Self {
        Self { next: AtomicUsize::new(0), end: Usize::new(0) }
    }

    /// # Safety
    /// The range is zeroed, aligned to a cache line, mapped for good and used for nothing else. No other call is under way.
    pub unsafe fn stock(&self, range: Range<usize>) {
        self.next.store(range.start, Relaxed);
        self.end.set(range.end);
    }

    pub fn with_capacity<T: Copy>(&self, capacity: usize) -> Option<Scratch<T>> {
        const { assert!(align_of::<T>() <= 64) };
        let bytes = capacity.checked_mul(size_of::<T>())?.checked_next_multiple_of(64)?;
        let take = |next: usize| next.checked_add(bytes).filter(|&after| after < self.end.get());
        match self.next.fetch_update(Relaxed, Relaxed, take) {
            Ok(start) => Some(Scratch { start: start as *mut T, capacity, length: 0, mapped_bytes: 0 }),
            Err(_) => Scratch::with_capacity(capacity),
        }
    }

    /// # Safety
    /// All-zero bytes are a valid `T`.
    pub unsafe fn zeroed<T: Copy>(&self, length: usize) -> Option<Scratch<T>> {
        let mut scratch = self.with_capacity(length)?;
        scratch.length = length;
        Some(scratch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spare_memory_is_used_once_and_then_memory_is_mapped() {
        let (spare, start) = (Spare::new(), memory::map(4096, memory::PRIVATE).unwrap());
        // SAFETY: the page is new, and zero is a valid word.
        let zeroed = unsafe {
            spare.stock(start..start + 4096);
            || spare.zeroed::<u64>(200).unwrap()
        };
        for is_spare in [true, true, false] {
            let mut words = zeroed();
            assert_eq!(*words, [0; 200]);
            assert_eq!((start..start + 4096).contains(&words.as_ptr().addr()), is_spare);
            assert_eq!(words.range().is_empty(), is_spare);
            words.fill(1);
        }
        assert!(!Scratch::with_capacity(0).unwrap().push(1));
    }
}
