//! One byte of state for each byte of the heap. Zero is allocated and initialised, and so is all other memory.
//!
//! Translated code reaches the shadow through `gs`, with the address cut to 32 bits. Other memory can alias the heap
//! that way, so the heap is placed in the widest gap that the process leaves in the low 32 bits, and slow paths look
//! at the whole address. Once the heap outgrows its 4 GiB, code is translated again with a 40-bit cut.

pub mod large;

use core::arch::x86_64::{__m128i, _mm_loadu_si128, _mm_or_si128, _mm_setzero_si128};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};

use crate::layout::{SHADOW, WINDOW, WINDOW_BYTES};

pub const UNINITIALISED: u8 = 0x01;
/// Not touched since the last sweep for stale blocks.
pub const WATCHED: u8 = 0x40;
/// Just past a block, the other bits of such a byte hold [`crate::notes::Note`]s.
pub const NO_ACCESS: u8 = 0x80;
/// Inside a live block: freed by the program's own allocator.
pub const FREED_PART: u8 = NO_ACCESS | 0x02;

pub const NARROW_END: u64 = WINDOW + (1 << 32);

/// Finds the shadow of an address.
pub struct ShadowMap {
    base: u64,
    wide: AtomicBool,
    pub large: large::LargeRanges,
}

impl ShadowMap {
    /// # Safety
    /// [`crate::layout::OWN_MEMORY`] is mapped before the map is used.
    pub const unsafe fn new() -> Self {
        Self { base: SHADOW, wide: AtomicBool::new(false), large: large::LargeRanges::new() }
    }

    #[cfg(test)]
    pub fn for_test() -> Self {
        let base = heapwarden_sys::sparse::reserve(0, WINDOW_BYTES as usize, heapwarden_sys::memory::READ_WRITE);
        Self {
            base: base.expect("address space") as u64,
            wide: AtomicBool::new(false),
            large: large::LargeRanges::new(),
        }
    }

    pub fn is_wide(&self) -> bool {
        self.wide.load(Ordering::Relaxed)
    }

    /// Returns whether it was narrow until now.
    pub fn widen(&self) -> bool {
        !self.wide.swap(true, Ordering::Relaxed)
    }

    /// None for memory that has no shadow.
    #[inline(always)]
    pub fn of(&self, address: u64, length: u64) -> Option<Shadow> {
        let (offset, base) = (address.wrapping_sub(WINDOW), if cfg!(test) { self.base } else { SHADOW });
        (offset < WINDOW_BYTES)
            .then(|| Shadow { start: (base + offset) as *mut u8, length: length.min(WINDOW_BYTES - offset) as usize })
    }

    #[inline(always)]
    pub fn fill(&self, address: u64, length: u64, state: u8) {
        if let Some(shadow) = self.of(address, length) {
            shadow.fill(state);
        }
    }

    /// Marks the accessible bytes as initialised.
    pub fn define(&self, address: u64, length: u64) {
        if let Some(shadow) = self.of(address, length) {
            self.large.prepare_to_define(shadow);
            shadow.define();
        }
    }
}

/// Where in the window the heap has most room before it aliases memory in use. Those in `growing_down` are the tops
/// of the stack and of the libraries, which get some room of their own.
pub fn heap_base(growing_up: &[u64], growing_down: &[u64]) -> u64 {
    const STEP: u64 = 32 << 20;
    const MARGIN: u64 = 256 << 20;
    let taken = |offset: u64| {
        let after = |start: u64, length| u64::from(offset.wrapping_sub(start) as u32) < length;
        growing_up.iter().any(|&start| after(start.wrapping_sub(STEP), MARGIN))
            || growing_down.iter().any(|&top| after(top.wrapping_sub(MARGIN), MARGIN + STEP))
    };
    let room = |&start: &u64| (start..1 << 32).step_by(STEP as usize).take_while(|&offset| !taken(offset)).count();
    WINDOW + (0..1 << 32).step_by(STEP as usize).max_by_key(room).unwrap_or(0)
}

/// The shadow of a range that starts in the heap.
#[derive(Clone, Copy)]
pub struct Shadow {
    start: *mut u8,
    length: usize,
}

impl Shadow {
    /// Where the shadow itself lies.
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

    /// Every bit that is set in some byte. It may stop early at a byte without access.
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
            while offset + 64 <= self.length && core::arch::x86_64::_mm_movemask_epi8(all) == 0 {
                let (first, second) =
                    (_mm_or_si128(load(offset), load(offset + 16)), _mm_or_si128(load(offset + 32), load(offset + 48)));
                all = _mm_or_si128(all, _mm_or_si128(first, second));
                offset += 64;
            }
            for offset in [offset, offset + 16, offset + 32, self.length] {
                all = _mm_or_si128(all, load(offset.min(self.length - 16)));
            }
            let [low, high] = core::mem::transmute::<__m128i, [u64; 2]>(all);
            low | high
        }
    }

    /// The offset of the first byte without access.
    pub fn first_forbidden(self) -> Option<u64> {
        (0..self.length).find(|&offset| self.get(offset) & NO_ACCESS != 0).map(|offset| offset as u64)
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
            UNINITIALISED => self.fill(0),
            _ => (0..self.length)
                .filter(|&offset| is_uninitialised(self.get(offset)))
                .for_each(|offset| self.set(offset, self.get(offset) & !UNINITIALISED)),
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
        _ = byte
            .try_update(Ordering::Relaxed, Ordering::Relaxed, |old| (old & NO_ACCESS != 0).then_some(NO_ACCESS | bits));
    }

    /// Sets or clears [`WATCHED`] without losing what another thread stores meanwhile.
    pub fn set_watched(self, watched: bool) {
        let mut offset = 0;
        while offset < self.length {
            // SAFETY: inside the shadow, and aligned as tested.
            unsafe {
                let at = self.start.add(offset);
                if at.addr().is_multiple_of(8) && offset + 8 <= self.length {
                    let (word, bits) = (AtomicU64::from_ptr(at.cast()), u64::from_ne_bytes([WATCHED; 8]));
                    _ = if watched {
                        word.fetch_or(bits, Ordering::Relaxed)
                    } else {
                        word.fetch_and(!bits, Ordering::Relaxed)
                    };
                    offset += 8;
                } else {
                    let byte = AtomicU8::from_ptr(at);
                    _ = if watched {
                        byte.fetch_or(WATCHED, Ordering::Relaxed)
                    } else {
                        byte.fetch_and(!WATCHED, Ordering::Relaxed)
                    };
                    offset += 1;
                }
            }
        }
    }
}

pub fn is_uninitialised(state: u8) -> bool {
    state & (NO_ACCESS | UNINITIALISED) == UNINITIALISED
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_sees_each_byte_of_its_range_and_no_other() {
        for (length, dirty) in (0..200).flat_map(|length| (0..202).map(move |dirty| (length, dirty))) {
            let mut bytes = [0; 256];
            bytes[dirty] = UNINITIALISED;
            let summary = Shadow { start: bytes[1..].as_mut_ptr(), length }.summary();
            assert_eq!(summary != 0, (1..=length).contains(&dirty), "byte {dirty} of {length}");
        }
    }

    #[test]
    fn the_heap_starts_in_the_widest_gap() {
        let base = heap_base(&[0x40_0000, 0x5555_3000_0000], &[0x7f00_e000_0000]) - WINDOW;
        assert!((0x3000_0000..0x5000_0000).contains(&base), "{base:#x}");
    }
}
