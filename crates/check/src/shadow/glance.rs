//! A quick look at the shadow of a short range, which is most of what string functions are given.

use core::arch::x86_64::*;

use super::range::Shadow;

/// Longer ranges are worth finding the owner of.
pub const LONGEST: u64 = 1024;

/// As in translated code, the states may be another owner's. Zeroes serve any address, and clearing can only lose a report.
#[derive(Clone, Copy)]
pub struct Glance(Shadow);

impl Glance {
    /// # Safety
    /// The 16 bytes after the range can be read too.
    #[inline(always)]
    pub(super) unsafe fn new(shadow: Shadow) -> Self {
        Self(shadow)
    }

    /// Whether `pick` gives a set top bit for any state.
    #[inline(always)]
    fn any(self, pick: impl Fn(__m128i) -> __m128i) -> bool {
        let (start, length, mut offset) = (self.0.range().start, self.0.length() as usize, 0);
        loop {
            // SAFETY: SSE2 is part of x86-64, and the load ends at most 16 bytes after the range.
            let picked = unsafe { _mm_movemask_epi8(pick(_mm_loadu_si128((start + offset) as *const _))) };
            // The extra bit stands for the next 16 bytes, and spares a branch on what lies after the range.
            let first = (picked | 1 << 16).trailing_zeros() as usize;
            if offset + first >= length {
                return false;
            }
            if first < 16 {
                return true;
            }
            offset += 16;
        }
    }

    /// Whether every byte is accessible and initialised.
    #[inline(always)]
    pub fn is_clear(self) -> bool {
        // SAFETY: SSE2 is part of x86-64.
        !self.any(|states| unsafe { _mm_adds_epu8(states, _mm_set1_epi8(0x7f)) })
    }

    /// Makes the bytes initialised, unless any is without access or watched. Returns whether they are now.
    #[inline(always)]
    pub fn define(self) -> bool {
        if self.is_clear() {
            return true;
        }
        // SAFETY: SSE2 is part of x86-64.
        let is_ordinary = !self.any(|states| unsafe { _mm_xor_si128(states, _mm_add_epi8(states, states)) });
        if is_ordinary {
            self.0.fill(0);
        }
        is_ordinary
    }
}

#[cfg(test)]
mod tests {
    use crate::layout::WINDOW;
    use crate::shadow::{NO_ACCESS, ShadowMap, UNINITIALISED, VACANT, WATCHED};

    #[test]
    fn a_glance_sees_each_byte_of_its_range_and_no_other() {
        let map = ShadowMap::for_test();
        let around = map.of(WINDOW + 100, 100).unwrap();
        for (length, dirty) in (0..70).flat_map(|length| (0..90).map(move |dirty| (length, dirty))) {
            for (state, is_ordinary) in [(UNINITIALISED, true), (VACANT, true), (NO_ACCESS, false), (WATCHED, false)] {
                around.fill(0);
                around.set(dirty, state);
                let (glance, is_inside) =
                    (map.glance(WINDOW + 101, length as u64).unwrap(), (1..=length).contains(&dirty));
                assert_eq!((glance.is_clear(), glance.define()), (!is_inside, !is_inside || is_ordinary));
                assert_eq!(around.get(dirty), if is_inside && is_ordinary { 0 } else { state });
            }
        }
    }
}
