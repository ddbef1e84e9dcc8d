//! A sample of an interpreter's pooled objects lives in our heap in the object's place, so freeing it needs no hook.
//! Its size says how much it stands for.

use heapwarden_policy::sampling::{LEVELS, weight};

/// The pools round every size up to this.
const GRAIN: usize = 16;
const _: () = assert!((LEVELS as usize) < GRAIN);

pub fn block_size(object_size: usize, level: u32) -> usize {
    object_size.next_multiple_of(GRAIN) + level as usize
}

/// Bytes and objects.
pub(super) fn stands_for(block_size: usize) -> (i64, i64) {
    let bytes = weight((block_size % GRAIN) as u32) as i64;
    (bytes, bytes / (block_size / GRAIN * GRAIN).max(GRAIN) as i64)
}
