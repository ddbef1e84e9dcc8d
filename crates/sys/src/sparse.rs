//! Large mappings that cost nothing until they are touched.

use core::ops::Range;

use crate::memory::{self, Hint, PRIVATE};
use crate::{PAGE, Result, syscall};

/// Maps zeroed memory, at `address` unless that is zero.
pub fn reserve(address: usize, length: usize, protection: i32) -> Result<usize> {
    let flags = PRIVATE | libc::MAP_NORESERVE | if address == 0 { 0 } else { libc::MAP_FIXED_NOREPLACE };
    // SAFETY: replaces no mapping.
    unsafe { syscall!(SYS_mmap, address, length, protection, flags, usize::MAX, 0) }
}

/// Faults memory in ahead of a position that only rises, which is much quicker than one fault a page.
pub struct Frontier {
    ready: u64,
    step: u64,
}

impl Frontier {
    /// `step` is a number of whole pages, in bytes.
    pub const fn new(start: u64, step: u64) -> Self {
        Self { ready: start, step }
    }

    #[inline]
    pub fn reach(&mut self, position: u64) {
        if position >= self.ready {
            let start = (position & !(PAGE as u64 - 1)).max(self.ready);
            self.ready = start + self.step;
            let _ = memory::hint(start as usize..self.ready as usize, Hint::Populate);
        }
    }
}

/// Asks for huge pages, also for memory that is in use already (Linux 6.1).
pub fn collapse(range: Range<usize>) {
    const MADV_COLLAPSE: i32 = 25;
    let _ = memory::hint(range.clone(), Hint::HugePages);
    // SAFETY: leaves the contents alone.
    let _ = unsafe { memory::advise(range, MADV_COLLAPSE) };
}
