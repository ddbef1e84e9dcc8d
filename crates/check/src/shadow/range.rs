//! The shadow of one range of memory.

use core::arch::x86_64::*;
use core::mem::transmute;
use core::ops::Range;
use core::sync::atomic::{AtomicU8, AtomicU64, Ordering};

use super::states::{NO_ACCESS, SPECIAL, WATCHED, is_forbidden, is_uninitialised};

#[derive(Clone, Copy)]
pub struct Shadow {
    start: *mut u8,
    length: usize,
}

impl Shadow {
    /// # Safety
    /// The bytes are part of the shadow.
    #[inline(always)]
    pub(super) unsafe fn new(start: u64, length: u64) -> Self {
        Self { start: start as *mut u8, length: length as usize }
    }

    #[inline(always)]
    pub fn length(self) -> u64 {
        self.length as u64
    }

    /// Where the shadow itself lies.
    #[inline(always)]
    pub fn range(self) -> Range<usize> {
        self.start.addr()..self.start.addr() + self.length
    }

    pub fn part(self, offsets: Range<usize>) -> Self {
        assert!(offsets.end <= self.length);
        Self { start: self.start.wrapping_add(offsets.start), length: offsets.len() }
    }

    /// The part that lies at these addresses of [`Self::range`].
    pub fn at(self, addresses: Range<usize>) -> Self {
        self.part(addresses.start - self.start.addr()..addresses.end - self.start.addr())
    }

    /// Other threads write these bytes too, as they do the program's own, so no reference is ever made.
    ///
    /// # Safety
    /// The value lies inside the range.
    #[inline(always)]
    unsafe fn read<T>(self, offset: usize) -> T {
        debug_assert!(offset + size_of::<T>() <= self.length);
        // SAFETY: passed on to the caller.
        unsafe { self.start.add(offset).cast::<T>().read_unaligned() }
    }

    #[inline(always)]
    pub fn get(self, offset: usize) -> u8 {
        assert!(offset < self.length);
        // SAFETY: just checked.
        unsafe { self.read(offset) }
    }

    #[inline(always)]
    pub fn set(self, offset: usize, state: u8) {
        assert!(offset < self.length);
        // SAFETY: inside the shadow.
        unsafe { self.start.add(offset).write(state) }
    }

    /// Every bit that is set in some byte. It may stop early, once a top bit is set.
    #[inline(always)]
    pub fn summary(self) -> u8 {
        let length = self.length;
        // SAFETY: each case reads inside the range.
        let word = unsafe {
            match length {
                0 => 0,
                1..4 => u64::from(self.get(0) | self.get(length / 2) | self.get(length - 1)),
                4..8 => u64::from(self.read::<u32>(0) | self.read::<u32>(length - 4)),
                8..=16 => self.read::<u64>(0) | self.read::<u64>(length - 8),
                _ => self.long_summary(),
            }
        };
        let half = (word | word >> 32) as u32;
        let quarter = half | half >> 16;
        (quarter | quarter >> 8) as u8
    }

    #[inline(always)]
    fn long_summary(self) -> u64 {
        // SAFETY: SSE2 is part of x86-64, and the loads are inside the range.
        unsafe {
            let load = |offset: usize| _mm_loadu_si128(self.start.add(offset).cast());
            let (mut all, mut offset) = (_mm_setzero_si128(), 0);
            while offset + 64 <= self.length && _mm_movemask_epi8(all) == 0 {
                let (first, second) =
                    (_mm_or_si128(load(offset), load(offset + 16)), _mm_or_si128(load(offset + 32), load(offset + 48)));
                all = _mm_or_si128(all, _mm_or_si128(first, second));
                offset += 64;
            }
            for offset in [offset, offset + 16, offset + 32, self.length] {
                all = _mm_or_si128(all, load(offset.min(self.length - 16)));
            }
            let [low, high] = transmute::<__m128i, [u64; 2]>(all);
            low | high
        }
    }

    /// Whether no byte is without access or watched, which is when the two top bits of each are the same.
    #[inline(always)]
    pub fn is_ordinary(self) -> bool {
        if self.length < 16 {
            return (0..self.length).all(|offset| (self.get(offset) ^ self.get(offset) << 1) & 0x80 == 0);
        }
        // SAFETY: SSE2 is part of x86-64, and the loads are inside the range.
        (0..self.length).step_by(16).all(|offset| unsafe {
            let states = _mm_loadu_si128(self.start.add(offset.min(self.length - 16)).cast());
            _mm_movemask_epi8(_mm_xor_si128(states, _mm_add_epi8(states, states))) == 0
        })
    }

    /// Up to eight states, padded with zeros.
    #[inline(always)]
    pub fn word(self, offset: usize) -> u64 {
        // SAFETY: each case reads inside the range.
        unsafe {
            match self.length.saturating_sub(offset) {
                8.. => self.read(offset),
                4 => self.read::<u32>(offset).into(),
                rest => (0..rest).rfold(0, |word, byte| word << 8 | u64::from(self.get(offset + byte))),
            }
        }
    }

    /// Sets as many of eight states as lie in the range.
    #[inline(always)]
    pub fn set_word(self, offset: usize, word: u64) {
        // SAFETY: each case writes inside the range.
        unsafe {
            match self.length.saturating_sub(offset) {
                8.. => self.start.add(offset).cast::<u64>().write_unaligned(word),
                4 => self.start.add(offset).cast::<u32>().write_unaligned(word as u32),
                rest => {
                    (0..rest).for_each(|byte| self.start.add(offset + byte).write_volatile((word >> (8 * byte)) as u8))
                }
            }
        }
    }

    /// The states of a range of at most 16 bytes, padded with zeros. None if any is without access or watched.
    #[inline(always)]
    pub fn ordinary_pair(self) -> Option<[u64; 2]> {
        // SAFETY: each case reads inside the range, and SSE2 is part of x86-64.
        unsafe {
            let states = match self.length {
                16 => self.read(0),
                8 => _mm_cvtsi64_si128(self.read(0)),
                4 => _mm_cvtsi32_si128(self.read(0)),
                1 => _mm_cvtsi32_si128(self.read::<u8>(0).into()),
                _ => _mm_set_epi64x(self.word(8) as i64, self.word(0) as i64),
            };
            (_mm_movemask_epi8(_mm_xor_si128(states, _mm_add_epi8(states, states))) == 0)
                .then(|| transmute::<__m128i, _>(states))
        }
    }

    /// Sets as many of 16 states as lie in the range.
    #[inline(always)]
    pub fn set_pair(self, states: [u64; 2]) {
        if self.length == 16 {
            // SAFETY: the write covers the range.
            return unsafe { self.start.cast::<__m128i>().write_unaligned(transmute::<[u64; 2], __m128i>(states)) };
        }
        self.set_word(0, states[0]);
        if self.length > 8 {
            self.set_word(8, states[1]);
        }
    }

    /// The offset of the first byte without access.
    pub fn first_forbidden(self) -> Option<u64> {
        (0..self.length).find(|&offset| is_forbidden(self.get(offset))).map(|offset| offset as u64)
    }

    #[inline(always)]
    pub fn first_nonzero(self) -> Option<u64> {
        let mut words = (0..self.length).step_by(8).map(|offset| (offset as u64, self.word(offset)));
        words.find(|word| word.1 != 0).map(|(offset, word)| offset + u64::from(word.trailing_zeros() / 8))
    }

    pub fn first_uninitialised(self) -> Option<u64> {
        (0..self.length).find(|&offset| is_uninitialised(self.get(offset))).map(|offset| offset as u64)
    }

    /// A bit for each of at most 64 bytes.
    pub fn mask(self, wanted: impl Fn(u8) -> bool) -> u64 {
        (0..self.length.min(64)).fold(0, |mask, offset| mask | u64::from(wanted(self.get(offset))) << offset)
    }

    #[inline(always)]
    pub fn fill(self, state: u8) {
        // SAFETY: inside the shadow.
        unsafe { crate::memory::fill(self.start, state, self.length) }
    }

    /// Marks the accessible bytes as initialised.
    pub fn define(self) {
        match self.summary() {
            0 => {}
            summary if summary & SPECIAL == 0 || self.is_ordinary() => self.fill(0),
            _ => (0..self.length).for_each(|offset| match self.get(offset) {
                state if is_forbidden(state) => {}
                state => self.set(offset, if state & SPECIAL == WATCHED { WATCHED } else { 0 }),
            }),
        }
    }

    /// Both ranges must be accessible throughout, and as long as each other.
    pub fn copy_from(self, source: Self) {
        // SAFETY: both are inside the shadow.
        unsafe { crate::memory::copy(self.start, source.start, self.length.min(source.length)) }
    }

    /// Changes the spare bits of a byte, unless it has become accessible meanwhile.
    pub fn annotate(self, offset: usize, bits: u8) {
        assert!(offset < self.length);
        // SAFETY: inside the shadow.
        let byte = unsafe { AtomicU8::from_ptr(self.start.add(offset)) };
        _ = byte.try_update(Ordering::Relaxed, Ordering::Relaxed, |old| {
            is_forbidden(old).then_some(NO_ACCESS | bits & !SPECIAL)
        });
    }

    /// Sets or clears [`WATCHED`] without losing what another thread stores meanwhile. States with the top bit stay.
    pub fn set_watched(self, watched: bool) {
        let change = |states: u64| {
            let bits = (!states & u64::from_ne_bytes([0x80; 8])) >> 1;
            if watched { states | bits } else { states & !bits }
        };
        let mut offset = 0;
        while offset < self.length {
            // SAFETY: inside the shadow, and aligned as tested.
            unsafe {
                let at = self.start.add(offset);
                if at.addr().is_multiple_of(8) && offset + 8 <= self.length {
                    let word = AtomicU64::from_ptr(at.cast());
                    _ = word.try_update(Ordering::Relaxed, Ordering::Relaxed, |old| Some(change(old)));
                    offset += 8;
                } else {
                    let byte = AtomicU8::from_ptr(at);
                    _ = byte.try_update(Ordering::Relaxed, Ordering::Relaxed, |old| Some(change(old.into()) as u8));
                    offset += 1;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::states::{UNINITIALISED, VACANT};
    use super::*;

    #[test]
    fn a_summary_sees_each_byte_of_its_range_and_no_other() {
        for (length, dirty) in (0..200).flat_map(|length| (0..202).map(move |dirty| (length, dirty))) {
            let mut bytes = [0; 256];
            bytes[dirty] = UNINITIALISED;
            let summary = Shadow { start: bytes[1..].as_mut_ptr(), length }.summary();
            assert_eq!(summary != 0, (1..=length).contains(&dirty), "byte {dirty} of {length}");
            bytes.fill(VACANT);
            bytes[dirty] = [NO_ACCESS, WATCHED][dirty % 2];
            let ordinary = Shadow { start: bytes[1..].as_mut_ptr(), length }.is_ordinary();
            assert_eq!(!ordinary, (1..=length).contains(&dirty), "byte {dirty} of {length}");
        }
    }
}
