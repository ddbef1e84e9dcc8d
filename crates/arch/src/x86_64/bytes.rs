//! Compares sixteen bytes at a time.

use core::arch::x86_64::{__m128i, _mm_and_si128, _mm_cmpeq_epi8, _mm_movemask_epi8, _mm_set1_epi8};

/// # Safety
/// Sixteen bytes at `address` are readable.
#[inline(always)]
unsafe fn equal_bytes(address: usize, byte: u8) -> __m128i {
    // SAFETY: passed on to the caller; every x86-64 has SSE2.
    unsafe { _mm_cmpeq_epi8((address as *const __m128i).read_unaligned(), _mm_set1_epi8(byte as i8)) }
}

/// A bit for each of the sixteen bytes that equals `byte`, the first lowest.
///
/// # Safety
/// Sixteen bytes at `address` are readable.
#[inline(always)]
pub unsafe fn equal_mask(address: usize, byte: u8) -> u32 {
    // SAFETY: passed on to the caller; every x86-64 has SSE2.
    unsafe { _mm_movemask_epi8(equal_bytes(address, byte)) as u32 }
}

/// # Safety
/// Sixteen bytes at each address are readable.
#[inline(always)]
pub unsafe fn all_equal(addresses: [usize; 4], byte: u8) -> bool {
    // SAFETY: passed on to the caller; every x86-64 has SSE2.
    unsafe {
        let [a, b, c, d] = addresses.map(|address| equal_bytes(address, byte));
        _mm_movemask_epi8(_mm_and_si128(_mm_and_si128(a, b), _mm_and_si128(c, d))) == 0xffff
    }
}
