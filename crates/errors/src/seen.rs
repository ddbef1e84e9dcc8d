//! Tells a new error from a repeat.

use heapwarden_protocol::COUNTERS;

/// The errors seen so far, as an open-addressed table of hashes, and each one's counter.
#[repr(C)]
pub struct Seen {
    count: usize,
    hashes: [u64; 2 * COUNTERS],
    counters: [u16; 2 * COUNTERS],
}

impl Seen {
    pub const NOTHING: Self = Self { hashes: [0; 2 * COUNTERS], counters: [0; 2 * COUNTERS], count: 0 };

    /// The last counter stands for every error past the limit.
    pub fn counter_for(&mut self, hash: u64) -> (usize, bool) {
        let mut index = (hash >> 32) as usize % self.hashes.len();
        while self.hashes[index] != 0 && self.hashes[index] != hash {
            index = (index + 1) % self.hashes.len();
        }
        if self.hashes[index] == hash {
            return (self.counters[index].into(), false);
        }
        if self.count == COUNTERS {
            return (COUNTERS - 1, false);
        }
        (self.hashes[index], self.counters[index]) = (hash, self.count as u16);
        self.count += 1;
        (self.count - 1, true)
    }

    pub fn forget(&mut self) {
        if core::mem::take(&mut self.count) != 0 {
            self.hashes.fill(0);
        }
    }
}
