//! Where the heap and the checker's own memory lie.

use core::ops::Range;

use heapwarden_translator::guest::PAGE;

pub const WIDE_BITS: u32 = 40;
/// The heap lies somewhere in this window.
pub const WINDOW: u64 = 0x1800_0000_0000;
pub const WINDOW_BYTES: u64 = 1 << WIDE_BITS;
/// The shadow of [`WINDOW`], and the `gs` base. The odd offset keeps a byte and its shadow out of the same cache set.
pub const SHADOW: u64 = 0x1200_0001_8840;

pub const ARENA: u64 = 0x11f0_0000_0000;
pub const ARENA_BYTES: u64 = 32 << 30;
pub const STALE_TABLE: Range<u64> = ARENA + ARENA_BYTES..ARENA + ARENA_BYTES + (1 << 30);
/// The arena, the translator's tables and the shadow, as one mapping.
pub const OWN_MEMORY: Range<u64> = ARENA..(SHADOW + WINDOW_BYTES + PAGE).next_multiple_of(PAGE);

const _: () = assert!(STALE_TABLE.end <= SHADOW - heapwarden_translator::TABLE_BYTES);

#[inline(always)]
pub fn in_heap(address: u64) -> bool {
    address.wrapping_sub(WINDOW) < WINDOW_BYTES
}
