//! Large mappings that cost nothing until they are touched.

use core::ops::Range;

use crate::memory::{self, Hint, PRIVATE};
use crate::{Result, syscall};

/// Maps zeroed memory, at `address` unless that is zero.
pub fn reserve(address: usize, length: usize, protection: i32) -> Result<usize> {
    let flags = PRIVATE | libc::MAP_NORESERVE | if address == 0 { 0 } else { libc::MAP_FIXED_NOREPLACE };
    // SAFETY: replaces no mapping.
    unsafe { syscall!(SYS_mmap, address, length, protection, flags, usize::MAX, 0) }
}

/// Asks for huge pages, also for memory that is in use already (Linux 6.1).
pub fn collapse(range: Range<usize>) {
    const MADV_COLLAPSE: i32 = 25;
    let _ = memory::hint(range.clone(), Hint::HugePages);
    // SAFETY: leaves the contents alone.
    let _ = unsafe { memory::advise(range, MADV_COLLAPSE) };
}
