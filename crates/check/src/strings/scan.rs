//! Searching and comparing, sixteen bytes at a time. A load may pass the end of a string but never that of its page.
//!
//! # Safety
//! Each unsafe function here reads what the string function that it serves may read, and needs no more than that.
#![allow(unsafe_op_in_unsafe_fn)]

use core::arch::asm;
use core::arch::x86_64::*;

use heapwarden_translator::guest::PAGE;

/// # Safety
/// The sixteen bytes must lie in a page that the caller of the string function lets us read.
#[inline(always)]
unsafe fn chunk(address: u64) -> __m128i {
    let value;
    // SAFETY: the caller's promise; in assembly, since Rust would not allow reading past an object.
    unsafe {
        asm!("movdqu {}, [{}]", out(xmm_reg) value, in(reg) address, options(nostack, readonly, pure, preserves_flags))
    };
    value
}

/// `char` or `wchar_t`.
pub trait Character: Copy + PartialEq {
    const SIZE: u64 = size_of::<Self>() as u64;
    fn from_argument(value: u64) -> Self;
    /// What a comparison returns for two different characters.
    fn difference(self, other: Self) -> i32;
    /// A bit for each byte of each equal character.
    fn matches(self, chunk: __m128i) -> u32;

    #[inline(always)]
    unsafe fn at(start: u64, index: u64) -> Self {
        // SAFETY: the program asked for this read, and faults here if it would have in the C library.
        unsafe { (start.wrapping_add(index * Self::SIZE) as *const Self).read_unaligned() }
    }
}

impl Character for u8 {
    fn from_argument(value: u64) -> Self {
        value as u8
    }

    fn difference(self, other: Self) -> i32 {
        i32::from(self) - i32::from(other)
    }

    #[inline(always)]
    fn matches(self, chunk: __m128i) -> u32 {
        // SAFETY: SSE2 is part of x86-64.
        unsafe { _mm_movemask_epi8(_mm_cmpeq_epi8(chunk, _mm_set1_epi8(self as i8))) as u32 }
    }
}

impl Character for i32 {
    fn from_argument(value: u64) -> Self {
        value as i32
    }

    fn difference(self, other: Self) -> i32 {
        self.cmp(&other) as i32
    }

    #[inline(always)]
    fn matches(self, chunk: __m128i) -> u32 {
        // SAFETY: SSE2 is part of x86-64.
        unsafe { _mm_movemask_epi8(_mm_cmpeq_epi32(chunk, _mm_set1_epi32(self))) as u32 }
    }
}

/// The index of the first character that is one of `wanted`, or `limit`.
#[inline(always)]
pub unsafe fn find<C: Character, const N: usize>(start: u64, limit: u64, wanted: [C; N]) -> u64 {
    if limit == 0 || !start.is_multiple_of(C::SIZE) {
        return (0..limit).find(|&index| wanted.contains(&C::at(start, index))).unwrap_or(limit);
    }
    // SAFETY: an aligned chunk that holds a character to be read.
    let hits = |address| wanted.iter().fold(0, |hits, character| hits | character.matches(unsafe { chunk(address) }));
    let (mut mask, mut offset) = (hits(start & !15) >> (start & 15), 0);
    while mask == 0 {
        offset = ((start + offset) | 15) + 1 - start;
        if offset / C::SIZE >= limit {
            return limit;
        }
        mask = hits(start + offset);
    }
    ((offset + u64::from(mask.trailing_zeros())) / C::SIZE).min(limit)
}

/// The index of the first difference, or of the terminator of strings, or `limit`.
#[inline(always)]
pub unsafe fn mismatch<C: Character>(left: u64, right: u64, limit: u64, strings: bool) -> u64 {
    let (mut index, zero) = (0, C::from_argument(0));
    while index < limit {
        let [a, b] = [left, right].map(|start| start + index * C::SIZE);
        if a % PAGE <= PAGE - 16 && b % PAGE <= PAGE - 16 {
            // SAFETY: neither chunk leaves the page of a character to be read.
            let (a, equal) = unsafe { (chunk(a), _mm_movemask_epi8(_mm_cmpeq_epi8(chunk(a), chunk(b))) as u32) };
            let stops = equal ^ 0xffff | if strings { zero.matches(a) } else { 0 };
            if stops != 0 {
                return (index + u64::from(stops.trailing_zeros()) / C::SIZE).min(limit);
            }
            index += 16 / C::SIZE;
        } else if C::at(a, 0) != C::at(b, 0) || strings && C::at(a, 0) == zero {
            return index;
        } else {
            index += 1;
        }
    }
    limit
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scans_stop_at_the_first_hit_or_the_limit_from_any_alignment() {
        for (start, hit, limit) in
            (0..20).flat_map(|start| (0..40).flat_map(move |hit| [0, 7, 33, 64].map(|limit| (start, hit, limit))))
        {
            let (plain, mut marked) = ([1u8; 128], [1u8; 128]);
            marked[start + hit] = 2;
            let [plain, marked] = [&plain, &marked].map(|bytes| core::hint::black_box(bytes)[start..].as_ptr() as u64);
            // SAFETY: both arrays are longer than any limit.
            let found = unsafe { [find(marked, limit, [2u8]), mismatch::<u8>(plain, marked, limit, true)] };
            assert_eq!(found, [limit.min(hit as u64); 2]);
        }
    }
}
