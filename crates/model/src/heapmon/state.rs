//! The helper's software: two state bits for each 32-bit word of the heap.
//!
//! A word is unallocated, allocated but uninitialised, or initialised. The bits are kept as two planes, so that the
//! words of a cache line are judged with a few mask operations.

use std::ops::Range;

use crate::address_map::AddressMap;
use crate::cache::units;
use crate::event::intersect;

pub const WORD: u64 = 4;
const GROUP_SHIFT: u32 = 8;
const CHUNK_SHIFT: u32 = 16;
const GROUPS_PER_CHUNK: usize = 1 << (CHUNK_SHIFT - GROUP_SHIFT);
/// What the paper's helper stores for one chunk.
const STATE_BYTES_PER_CHUNK: u64 = (1 << CHUNK_SHIFT) / 16;

/// The states of up to 64 consecutive words, one bit of each mask a word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Words {
    pub allocated: u64,
    pub initialized: u64,
}

pub const UNALLOCATED: Words = Words { allocated: 0, initialized: 0 };
pub const UNINITIALIZED: Words = Words { allocated: !0, initialized: 0 };
pub const INITIALIZED: Words = Words { allocated: !0, initialized: !0 };

/// Large untouched blocks cost the model next to nothing.
#[derive(Clone)]
enum Chunk {
    Uniform(Words),
    Mixed(Box<[Words; GROUPS_PER_CHUNK]>),
}

#[derive(Clone, Default)]
pub struct HeapState {
    chunks: AddressMap<u64, Chunk>,
}

/// The words that `bytes` touches in the unit of `1 << shift` bytes numbered `unit`, which it must overlap.
#[inline]
pub fn word_mask(bytes: &Range<u64>, unit: u64, shift: u32) -> u64 {
    let base = unit << shift;
    let first = bytes.start.saturating_sub(base) / WORD;
    let last = (bytes.end - 1 - base).min((1 << shift) - 1) / WORD;
    (!0 << first) & (!0 >> (63 - last))
}

impl HeapState {
    /// The states from `address` to the end of its 256-byte group.
    pub fn get(&self, address: u64) -> Words {
        let group = match self.chunks.get(&(address >> CHUNK_SHIFT)) {
            None => UNALLOCATED,
            Some(Chunk::Uniform(words)) => *words,
            Some(Chunk::Mixed(groups)) => groups[(address >> GROUP_SHIFT) as usize % GROUPS_PER_CHUNK],
        };
        let skipped = address / WORD % 64;
        Words { allocated: group.allocated >> skipped, initialized: group.initialized >> skipped }
    }

    /// Marks the words in `mask`, counted from `address` and within its group, as initialised.
    pub fn initialize(&mut self, address: u64, mask: u64) {
        let groups = self.groups(address >> CHUNK_SHIFT);
        groups[(address >> GROUP_SHIFT) as usize % GROUPS_PER_CHUNK].initialized |= mask << (address / WORD % 64);
    }

    /// Puts every word that `bytes` touches into one state.
    pub fn fill(&mut self, bytes: &Range<u64>, state: Words) {
        if bytes.is_empty() {
            return;
        }
        for chunk in units(bytes, CHUNK_SHIFT) {
            let whole = chunk << CHUNK_SHIFT..(chunk + 1) << CHUNK_SHIFT;
            let part = intersect(bytes, &whole);
            if part == whole {
                self.chunks.insert(chunk, Chunk::Uniform(state));
                continue;
            }
            let groups = self.groups(chunk);
            for group in units(&part, GROUP_SHIFT) {
                let mask = word_mask(&part, group, GROUP_SHIFT);
                let words = &mut groups[group as usize % GROUPS_PER_CHUNK];
                words.allocated = words.allocated & !mask | state.allocated & mask;
                words.initialized = words.initialized & !mask | state.initialized & mask;
            }
        }
    }

    /// The initialised stretches of `bytes`, as offsets from its word-aligned start.
    pub fn initialized_stretches(&self, bytes: &Range<u64>) -> Vec<Range<u64>> {
        let mut stretches: Vec<Range<u64>> = Vec::new();
        let mut address = bytes.start;
        while address < bytes.end {
            let bits = self.get(address).initialized;
            let alike = if bits & 1 == 1 { bits.trailing_ones() } else { bits.trailing_zeros() };
            let end = match self.chunks.get(&(address >> CHUNK_SHIFT)) {
                Some(Chunk::Mixed(_)) => address + WORD * u64::from(alike).min(64 - address / WORD % 64),
                _ => ((address >> CHUNK_SHIFT) + 1) << CHUNK_SHIFT,
            };
            let stretch = address - bytes.start..end.min(bytes.end) - bytes.start;
            match stretches.last_mut() {
                _ if bits & 1 == 0 => {}
                Some(last) if last.end == stretch.start => last.end = stretch.end,
                _ => stretches.push(stretch),
            }
            address = end;
        }
        stretches
    }

    /// The size of the state bits for all of the heap that was ever in use.
    pub fn size(&self) -> u64 {
        self.chunks.len() as u64 * STATE_BYTES_PER_CHUNK
    }

    fn groups(&mut self, chunk: u64) -> &mut [Words; GROUPS_PER_CHUNK] {
        let chunk = self.chunks.entry(chunk).or_insert(Chunk::Uniform(UNALLOCATED));
        loop {
            match chunk {
                Chunk::Mixed(groups) => return groups,
                Chunk::Uniform(words) => *chunk = Chunk::Mixed(Box::new([*words; GROUPS_PER_CHUNK])),
            }
        }
    }
}
