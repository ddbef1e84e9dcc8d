//! What a byte of the shadow can say.
//!
//! | states | meaning |
//! |---|---|
//! | `0x00` | initialised |
//! | `0x01`-`0x3f` | wholly or partly uninitialised |
//! | `0x40`-`0x7f` | the same, and [`WATCHED`] |
//! | `0x80`-`0xbf` | no access |
//! | `0xff` | [`VACANT`] |

use core::arch::x86_64::*;
use core::mem::transmute;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};

/// Never written since its block was allocated, or since the program marked it so.
pub const UNINITIALISED: u8 = 0x01;
/// Holds an uninitialised value from elsewhere, whose origin is in a table. So do the partly set states after it.
pub const COPIED: u8 = 0x02;
/// Not touched since the last sweep for stale blocks.
pub const WATCHED: u8 = 0x40;
/// Just past a block, the low bits of such a byte hold [`crate::notes::Note`]s.
pub const NO_ACCESS: u8 = 0x80;
/// Inside a live block: freed by the program's own allocator.
pub const FREED_PART: u8 = NO_ACCESS | 0x02;
/// Stack that has not been written since its last frame returned. Eight of these are a short immediate.
pub const VACANT: u8 = 0xff;
pub const SPECIAL: u8 = NO_ACCESS | WATCHED;

#[inline(always)]
pub fn is_forbidden(state: u8) -> bool {
    state & SPECIAL == NO_ACCESS
}

/// In at least one bit.
#[inline(always)]
pub fn is_uninitialised(state: u8) -> bool {
    state == VACANT || state & NO_ACCESS == 0 && state & !WATCHED != 0
}

/// `0xff` in each byte of `word` that equals `state`.
#[inline(always)]
pub fn bytes_equal(word: u64, state: u8) -> u64 {
    const LOW: u64 = u64::from_ne_bytes([0x7f; 8]);
    let differences = word ^ u64::from_ne_bytes([state; 8]);
    (!(((differences & LOW) + LOW) | differences | LOW) >> 7) * 0xff
}

/// `0xff` in each byte that is one of those `wanted`.
#[inline(always)]
fn among<const N: usize>(pair: [u64; 2], wanted: [u8; N]) -> [u64; 2] {
    // SAFETY: SSE2 is part of x86-64, and both types are 16 plain bytes.
    unsafe {
        let equal = |byte: u8| _mm_cmpeq_epi8(transmute::<[u64; 2], __m128i>(pair), _mm_set1_epi8(byte as i8));
        transmute(wanted.into_iter().fold(_mm_setzero_si128(), |all, byte| _mm_or_si128(all, equal(byte))))
    }
}

/// Changes the bytes of a word that are not zero, which are few.
#[inline(always)]
fn map_bytes(mut word: u64, change: impl Fn(u8) -> u8) -> u64 {
    let mut changed = 0;
    while word != 0 {
        let shift = word.trailing_zeros() & !7;
        changed |= u64::from(change((word >> shift) as u8)) << shift;
        word &= !(0xff << shift);
    }
    changed
}

/// Gives a state to each pattern of uninitialised bits, the first time that it is stored. Once the states run out, a
/// new pattern shares the state of the largest one inside it, which can only lose a report.
pub struct Patterns {
    bits: [AtomicU8; WATCHED as usize],
    states: [AtomicU8; 256],
    next: AtomicU8,
}

impl Patterns {
    pub const fn new() -> Self {
        let (mut bits, mut states) = ([const { AtomicU8::new(0) }; 64], [const { AtomicU8::new(0) }; 256]);
        bits[UNINITIALISED as usize] = AtomicU8::new(0xff);
        bits[COPIED as usize] = AtomicU8::new(0xff);
        states[0xff] = AtomicU8::new(COPIED);
        // Single bits are there from the start, so that every pattern has one inside it.
        let mut bit = 0;
        while bit < 8 {
            bits[(COPIED + 1 + bit) as usize] = AtomicU8::new(1 << bit);
            states[1 << bit] = AtomicU8::new(COPIED + 1 + bit);
            bit += 1;
        }
        Self { bits, states, next: AtomicU8::new(COPIED + 9) }
    }

    /// A set bit for each uninitialised bit.
    #[inline(always)]
    pub fn bits(&self, state: u8) -> u8 {
        match state {
            VACANT => 0xff,
            NO_ACCESS.. => 0,
            _ => self.bits[usize::from(state & !SPECIAL)].load(Relaxed),
        }
    }

    #[inline(always)]
    pub fn state(&self, bits: u8) -> u8 {
        match self.states[usize::from(bits)].load(Relaxed) {
            0 if bits != 0 => self.add(bits),
            state => state,
        }
    }

    /// The address of [`Self::bits`] for the states that are not [`SPECIAL`], as bytes.
    pub fn table(&self) -> u64 {
        self.bits.as_ptr() as u64
    }

    #[inline(always)]
    pub fn bits_of_word(&self, states: u64) -> u64 {
        self.bits_of_pair([states, 0])[0]
    }

    #[inline(always)]
    pub fn bits_of_pair(&self, states: [u64; 2]) -> [u64; 2] {
        let whole = among(states, [UNINITIALISED, COPIED, VACANT]);
        [0, 1].map(|half| map_bytes(states[half] & !whole[half], |state| self.bits(state)) | whole[half])
    }

    /// With a bit for each byte that is not initialised.
    #[inline(always)]
    pub fn states_of_pair(&self, bits: [u64; 2]) -> ([u64; 2], u32) {
        let (whole, copied) = (among(bits, [0xff]), u64::from_ne_bytes([COPIED; 8]));
        let states =
            [0, 1].map(|half| map_bytes(bits[half] & !whole[half], |bits| self.state(bits)) | whole[half] & copied);
        // SAFETY: SSE2 is part of x86-64, and both types are 16 plain bytes.
        let initialised = unsafe { _mm_movemask_epi8(transmute::<[u64; 2], __m128i>(among(bits, [0]))) };
        (states, initialised as u32 ^ 0xffff)
    }

    #[cold]
    fn add(&self, bits: u8) -> u8 {
        let state = match self.next.try_update(Relaxed, Relaxed, |next| (next < WATCHED).then_some(next + 1)) {
            Ok(state) => {
                self.bits[usize::from(state)].store(bits, Relaxed);
                state
            }
            Err(_) => (COPIED..WATCHED)
                .filter(|&state| self.bits(state) & !bits == 0)
                .max_by_key(|&state| self.bits(state).count_ones())
                .unwrap_or(0),
        };
        self.states[usize::from(bits)].store(state, Relaxed);
        state
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn early_patterns_are_exact_and_later_ones_lose_bits_but_gain_none() {
        let patterns = Patterns::new();
        for (count, bits) in (1..=255u8).rev().enumerate() {
            let state = patterns.state(bits);
            let kept = patterns.bits(state);
            assert!(is_uninitialised(state) && kept != 0 && kept & !bits == 0 && (count > 50 || kept == bits));
            let word = u64::from_le_bytes([0, bits, 0xff, 0, 0, 0xff, 0, 0]);
            let (states, tainted) = patterns.states_of_pair([0xff, word]);
            let [low, high] = patterns.bits_of_pair(states);
            assert_eq!((low, &high.to_le_bytes()[..3], tainted), (0xff, &[0, kept, 0xff][..], 0x2601));
        }
        assert_eq!([0, WATCHED, FREED_PART].map(|state| patterns.bits(state)), [0; 3]);
    }
}
