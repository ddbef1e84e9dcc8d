//! Tells a copy of the process from the original with one load, however the copy was made.

use crate::cell::{Flag, Usize};
use crate::{PAGE, memory};

/// A flag in a page that the kernel zeroes in each copy.
#[derive(Default)]
pub struct ForkMark {
    page: Usize,
}

impl ForkMark {
    pub const fn new() -> Self {
        Self { page: Usize::new(0) }
    }

    #[inline]
    fn flag(&self) -> Option<&Flag> {
        // SAFETY: the word is zero, or a page that stays mapped and holds only the flag.
        unsafe { (self.page.get() as *const Flag).as_ref() }
    }

    /// Makes this process the original. No other thread may be doing the same.
    pub fn set(&self) {
        if self.page.get() == 0
            && let Ok(page) = memory::map(PAGE, memory::PRIVATE)
        {
            // SAFETY: the page is new.
            let _ = unsafe { memory::advise(page..page + PAGE, libc::MADV_WIPEONFORK) };
            self.page.set(page);
        }
        self.flag().inspect(|flag| flag.set(true));
    }

    #[inline]
    pub fn is_wiped(&self) -> bool {
        self.flag().is_some_and(|flag| !flag.get())
    }
}
