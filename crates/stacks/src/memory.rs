//! Reads stack words that may not be there.

use core::ops::Range;

use heapwarden_sys::PAGE;
use heapwarden_sys::memory::is_readable;
use heapwarden_unwind::{self as unwind, Use};

/// The process's memory. Outside `trusted`, each page is tested before it is read: the last frame of a coroutine, or
/// a smashed one, can point anywhere.
pub struct Memory {
    trusted: Range<usize>,
    tested_page: usize,
}

impl Memory {
    pub const UNTRUSTED: Self = Self { trusted: 0..0, tested_page: 0 };

    /// For a walk from `sp` by the thread whose stack is `stack`.
    ///
    /// # Safety
    /// The stack is mapped from `sp` up for as long as this is used.
    pub unsafe fn of_thread(stack: &Range<usize>, sp: usize) -> Self {
        Self {
            trusted: sp..if stack.contains(&sp) { stack.end } else { (sp + 1).next_multiple_of(PAGE) },
            tested_page: 0,
        }
    }
}

impl unwind::Stack for Memory {
    #[inline(always)]
    fn read(&mut self, address: usize, _: Use) -> Option<usize> {
        if !address.is_multiple_of(8) {
            return None;
        }
        if !self.trusted.contains(&address) && self.tested_page != address | (PAGE - 1) {
            is_readable(address).then_some(())?;
            self.tested_page = address | (PAGE - 1);
        }
        // SAFETY: the word is on this thread's stack, or on a page just found readable.
        Some(unsafe { (address as *const usize).read_volatile() })
    }
}
