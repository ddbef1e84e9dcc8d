//! Blocks for a signal handler that allocates after interrupting a holder of our locks. That is undefined behaviour,
//! but it mostly works with glibc, and must not deadlock here. They are never reused.

use core::ops::Range;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::*;

use heapwarden_sys::memory;

use super::BlockSpec;
use crate::rivals::RIVALS;

const BYTES: usize = 64 << 20;
const HEADER: usize = 16;

static START: AtomicUsize = AtomicUsize::new(0);
static USED: AtomicUsize = AtomicUsize::new(0);

/// An ordinary mapping, so leak scans take its blocks for roots.
fn range() -> Range<usize> {
    let start = START.load(Acquire);
    start..start + if start == 0 { 0 } else { BYTES }
}

#[cold]
pub fn allocate(spec: &BlockSpec) -> Option<usize> {
    if range().is_empty() {
        RIVALS.have_emergency_blocks();
        let fresh = memory::map(BYTES, memory::PRIVATE | libc::MAP_NORESERVE).ok()?;
        let _ = START.compare_exchange(0, fresh, AcqRel, Acquire);
    }
    let room = spec.size.checked_add(HEADER + spec.alignment).filter(|&room| room < BYTES)?;
    let offset = USED.fetch_update(Relaxed, Relaxed, |used| Some(used + room).filter(|&end| end <= BYTES)).ok()?;
    let start = (range().start + offset + HEADER).next_multiple_of(spec.alignment);
    // SAFETY: the header lies in the room just taken.
    unsafe { ((start - HEADER) as *mut usize).write(spec.size) };
    Some(start)
}

#[inline]
pub fn size_of(address: usize) -> Option<usize> {
    // SAFETY: the word before an address past the first header lies in the mapping.
    (range().contains(&address) && address >= range().start + HEADER)
        .then(|| unsafe { ((address - HEADER) as *const usize).read_unaligned() })
}
