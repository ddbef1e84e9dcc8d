//! A growing array whose first elements lie in the nursery, so that a small process maps nothing for it.

use crate::area::{Area, Window};
use crate::cell::Usize;

/// As an [`Area`], but in two parts, and so without a slice of it all.
pub struct Table<T> {
    first: Usize,
    first_count: Usize,
    rest: Area<T>,
}

impl<T> Table<T> {
    /// # Safety
    /// All-zero bytes are a valid `T`, which is aligned to no more than a cache line.
    pub const unsafe fn new() -> Self {
        // SAFETY: passed on to the caller.
        Self { first: Usize::new(0), first_count: Usize::new(0), rest: unsafe { Area::new() } }
    }

    /// Called once, before any other use.
    pub fn place(&self, window: &mut Window, first_elements: usize, most_elements: usize) {
        let first = window.take_mapped(first_elements * size_of::<T>());
        self.first.set(first.start);
        self.first_count.set(first.len() / size_of::<T>());
        self.rest.place(window, most_elements);
    }

    /// Where an element lies or will lie. Those after it follow on, within its part.
    #[inline(always)]
    pub fn address_of(&self, index: usize) -> *mut T {
        match index.checked_sub(self.first_count.get()) {
            None => (self.first.get() as *mut T).wrapping_add(index),
            Some(index) => self.rest.as_ptr().wrapping_add(index),
        }
    }

    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        match index.checked_sub(self.first_count.get()) {
            // SAFETY: the first part is mapped for good, and zero bytes are valid by `new`'s contract.
            None => Some(unsafe { &*(self.first.get() as *const T).add(index) }),
            Some(index) => self.rest.as_slice().get(index),
        }
    }

    /// Makes the first `count` elements exist.
    pub fn grow(&self, count: usize) -> Option<()> {
        self.rest.grow(count.saturating_sub(self.first_count.get()))
    }

    #[inline]
    pub fn get_or_grow(&self, index: usize) -> Option<&T> {
        self.get(index).or_else(|| self.grow(index + 1).and_then(|()| self.get(index)))
    }

    /// The elements that exist.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        (0..).map_while(|index| self.get(index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::area::Bump;

    #[test]
    fn elements_keep_their_values_in_both_parts_and_with_a_full_nursery() {
        let mut window = Window::new(0x2c00_0000_0000..0x2d00_0000_0000);
        for first in [10, 1000, 1 << 20] {
            // SAFETY: zero is a valid word.
            let table = unsafe { Table::<Usize>::new() };
            table.place(&mut window, first, 1 << 21);
            assert!(table.get(1000).is_none());
            (0..2000).for_each(|index| table.get_or_grow(index).unwrap().set(index + first));
            assert!(table.iter().take(2000).map(Usize::get).eq(first..first + 2000));
            assert!(core::ptr::eq(table.address_of(1999), table.get(1999).unwrap()));
        }
    }

    #[test]
    fn pieces_of_a_bump_do_not_overlap_where_it_leaves_the_nursery() {
        let bump = Bump::new();
        bump.place(&mut Window::new(0x2d00_0000_0000..0x2e00_0000_0000), 8192, 1 << 38);
        // SAFETY: zero is a valid byte.
        let mut pieces = [(); 9].map(|()| unsafe { bump.take_slice::<u8>(3000) }.unwrap());
        pieces.iter_mut().zip(1..).for_each(|(piece, byte)| piece.fill(byte));
        assert!(pieces.iter().zip(1..).all(|(piece, byte)| **piece == [byte; 3000]));
    }
}
