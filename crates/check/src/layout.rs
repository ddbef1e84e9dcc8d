//! Where the heap and the checker's own memory lie.

use core::ops::Range;

use heapwarden_translator::guest::PAGE;

/// The bits of an address that pick its shadow once 32 are too few. The two high ones keep the heap, the executable
/// and the kernel's choice of mappings apart.
pub const WIDE_MASK: u64 = (WINDOW_BYTES - 1) | 3 << 45;
pub const SHADOW_BYTES: u64 = 1 << WIDE_MASK.count_ones();
/// The heap lies somewhere in this window.
pub const WINDOW: u64 = 0x1800_0000_0000;
pub const WINDOW_BYTES: u64 = 1 << 40;
/// The start of the shadow, which is that of [`WINDOW`]. The odd offset keeps a byte and its shadow
/// out of the same cache set.
pub const SHADOW: u64 = 0x1200_0001_8840;

/// Added to the displacement of a shadow's operand, and taken from the `gs` base. AMD's processors guess that a load
/// reads an earlier store with the same register and displacement, whatever the segment, and a wrong guess is dear.
pub const SKEW: i32 = -120;
pub const GS_BASE: u64 = SHADOW.wrapping_sub(SKEW as u64);

pub const ARENA: u64 = 0x11f0_0000_0000;
pub const ARENA_BYTES: u64 = 32 << 30;
pub const STALE_TABLE: Range<u64> = ARENA + ARENA_BYTES..ARENA + ARENA_BYTES + (1 << 30);
pub const OWNER_TABLE: Range<u64> = STALE_TABLE.end..STALE_TABLE.end + (16 << 20);
pub const ORIGIN_TABLE: Range<u64> = OWNER_TABLE.end..OWNER_TABLE.end + (16 << 20);
/// The arena, the translator's tables and the shadow, as one mapping.
pub const OWN_MEMORY: Range<u64> = ARENA..(SHADOW + SHADOW_BYTES + PAGE).next_multiple_of(PAGE);

const _: () = assert!(ORIGIN_TABLE.end <= SHADOW - heapwarden_translator::TABLE_BYTES && WINDOW & WIDE_MASK == 0);

#[inline(always)]
pub fn in_heap(address: u64) -> bool {
    address.wrapping_sub(WINDOW) < WINDOW_BYTES
}
