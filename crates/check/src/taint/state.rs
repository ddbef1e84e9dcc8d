//! Which bits of one thread's registers are uninitialised, and where they came from.

use super::places::{COUNT, FIRST_VECTOR, Places};
use crate::origins::Origin;

/// A set bit for each uninitialised bit of a vector or a memory operand.
pub type Bytes = [u8; 32];

/// A register that has been set aside, with its value.
#[derive(Clone, Copy, Default)]
pub struct Saved {
    pub value: u64,
    pub bits: u64,
    pub origin: Origin,
}

#[derive(Clone, Copy, Default)]
pub struct Parked {
    /// Where the return address is, and what it is.
    pub slot: u64,
    pub return_address: u64,
    pub places: Places,
    pub saved: [Saved; 6],
}

/// Registers that differ between the two arms of a branch on an uninitialised condition.
#[derive(Clone, Copy, Default)]
pub struct Choice {
    /// Where the arms meet; none at a return.
    pub meeting: Option<u64>,
    pub general: [u64; 16],
    pub vectors: Places,
    pub origin: Origin,
    /// Instructions left before the arm must have got there.
    pub patience: u8,
}

pub struct State {
    /// The other fields mean nothing for a place that is not in here.
    pub tainted: Places,
    /// For the flags, a bit for each pair of condition codes. For the x87 unit, a bit for each physical register and
    /// one for its own condition codes. For a vector, the first word.
    words: [u64; COUNT],
    vectors: [Bytes; 16],
    origins: [Origin; COUNT],
    pub choice: Option<Choice>,
    /// A ring, in which the deepest calls push the outermost out.
    pub parked: [Parked; 16],
    pub parked_end: u8,
    pub parked_count: u8,
}

pub fn word_of(bytes: &Bytes, index: usize) -> u64 {
    u64::from_le_bytes(bytes.as_chunks().0[index])
}

pub fn bytes_of(word: u64) -> Bytes {
    let mut bytes = Bytes::default();
    bytes[..8].copy_from_slice(&word.to_le_bytes());
    bytes
}

#[inline(always)]
pub fn any(bytes: &Bytes) -> bool {
    (0..4).fold(0, |all, index| all | word_of(bytes, index)) != 0
}

/// The offset of the first byte that is not zero.
#[inline(always)]
pub fn first_set(bytes: &Bytes) -> Option<u64> {
    let word = (0..4).find(|&index| word_of(bytes, index) != 0)?;
    Some(8 * word as u64 + u64::from(word_of(bytes, word).trailing_zeros() / 8))
}

impl State {
    pub fn new() -> Self {
        let (words, origins) = ([0; COUNT], [Origin::UNKNOWN; COUNT]);
        let (tainted, vectors, choice, parked) = Default::default();
        Self { tainted, words, vectors, origins, choice, parked, parked_end: 0, parked_count: 0 }
    }

    #[inline(always)]
    pub fn word(&self, place: usize) -> u64 {
        if self.tainted.has(place) { self.words[place] } else { 0 }
    }

    #[inline(always)]
    pub fn vector(&self, place: usize) -> Bytes {
        if self.tainted.has(place) { self.vectors[place - FIRST_VECTOR] } else { Bytes::default() }
    }

    #[inline(always)]
    pub fn origin(&self, place: usize) -> Origin {
        self.origins[place]
    }

    #[inline(always)]
    fn note(&mut self, place: usize, tainted: bool, origin: Origin) {
        self.tainted = self.tainted & !Places::only(place) | Places(u64::from(tainted) << place);
        self.origins[place] = origin;
    }

    #[inline(always)]
    pub fn set_word(&mut self, place: usize, bits: u64, origin: Origin) {
        if Places::VECTORS.has(place) {
            return self.set_vector(place, &bytes_of(bits), origin);
        }
        self.words[place] = bits;
        self.note(place, bits != 0, origin);
    }

    #[inline(always)]
    pub fn set_vector(&mut self, place: usize, bytes: &Bytes, origin: Origin) {
        (self.vectors[place - FIRST_VECTOR], self.words[place]) = (*bytes, word_of(bytes, 0));
        self.note(place, any(bytes), origin);
    }

    /// The first two words of any register.
    #[inline(always)]
    pub fn pair(&self, place: usize) -> [u64; 2] {
        let is_tainted_vector = (self.tainted & Places::VECTORS).has(place);
        [self.word(place), if is_tainted_vector { word_of(&self.vectors[place - FIRST_VECTOR], 1) } else { 0 }]
    }

    /// The rest of a vector becomes initialised.
    #[inline(always)]
    pub fn set_pair(&mut self, place: usize, bits: [u64; 2], origin: Origin) {
        if Places::VECTORS.has(place) {
            let words = self.vectors[place - FIRST_VECTOR].as_chunks_mut().0;
            words.copy_from_slice(&[bits[0], bits[1], 0, 0].map(u64::to_le_bytes));
        }
        self.words[place] = bits[0];
        self.note(place, bits != [0; 2], origin);
    }

    #[inline(always)]
    pub fn keep_only(&mut self, places: Places) {
        self.tainted = self.tainted & places;
    }

    /// One value gets one report, however many registers have a part of it by then.
    pub fn forget_origin(&mut self, origin: Origin) {
        for place in self.tainted.iter() {
            self.note(place, self.origins[place] != origin, self.origins[place]);
        }
    }

    #[inline(always)]
    pub fn is_clean(&self) -> bool {
        !self.tainted.any() && self.choice.is_none()
    }

    #[inline(always)]
    pub fn filter(&self) -> u32 {
        self.tainted.filter() | if self.choice.is_some() { Places::EVERY_INSTRUCTION } else { 0 }
    }

    /// Taints what a branch has chosen, once its arms have met.
    #[inline(always)]
    pub fn arrive(&mut self, pc: u64, returns: bool) {
        let Some(choice) = &mut self.choice else { return };
        choice.patience -= 1;
        let (choice, met) = (*choice, choice.meeting.map_or(returns, |meeting| meeting == pc));
        if met || choice.patience == 0 {
            self.choice = None;
        }
        if met {
            for (place, bits) in choice.general.into_iter().enumerate().filter(|&(_, bits)| bits != 0) {
                self.set_word(place, self.word(place) | bits, choice.origin);
            }
            choice.vectors.iter().for_each(|place| self.set_word(place, u64::MAX, choice.origin));
        }
    }
}
