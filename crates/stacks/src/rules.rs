//! Remembers a word for each instruction that a walk has met. Threads use it without a lock.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{U64, Usize};

/// A short process spends more on touching a table's pages than on filling it, so the table starts small.
const FIRST_SETS: usize = 1 << 7;
const MOST_SETS: usize = 1 << 13;
const WAYS: usize = 4;

/// A word, and the same XORed with the instruction's address. An entry that two threads wrote at once matches no
/// address.
struct Entry {
    word: U64,
    check: U64,
}

pub struct Rules {
    sets: Area<[Entry; WAYS]>,
    /// One less than the number of sets in use; zero before the start.
    mask: AtomicUsize,
    insertions: Usize,
}

impl Rules {
    pub const fn new() -> Self {
        // SAFETY: an entry is made of integers.
        Self { sets: unsafe { Area::new() }, mask: AtomicUsize::new(0), insertions: Usize::new(0) }
    }

    pub fn start(&self, window: &mut Window) -> Option<()> {
        self.sets.place_in_nursery(window, MOST_SETS);
        self.sets.grow(MOST_SETS).map(|()| self.mask.store(FIRST_SETS - 1, Relaxed))
    }

    pub fn is_started(&self) -> bool {
        self.mask.load(Relaxed) != 0
    }

    /// Empty before the start.
    #[inline(always)]
    fn set_of(&self, pc: usize) -> &[Entry] {
        let index = (pc.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) & self.mask.load(Relaxed);
        self.sets.as_slice().get(index).map_or(&[], |set| set)
    }

    #[inline(always)]
    pub fn get(&self, pc: usize) -> Option<u64> {
        self.set_of(pc)
            .iter()
            .find_map(|entry| Some(entry.word.get()).filter(|word| word ^ entry.check.get() == pc as u64))
    }

    pub fn insert(&self, pc: usize, word: u64) {
        let (sets, insertions) = (self.mask.load(Relaxed) + 1, self.insertions.get() + 1);
        self.insertions.set(insertions);
        // The entries are not moved: one could be of a library that is being unloaded just now.
        if insertions > 2 * sets && sets < MOST_SETS {
            self.clear();
            self.insertions.set(0);
            self.mask.fetch_max((8 * sets).min(MOST_SETS) - 1, Relaxed);
        }
        let set = self.set_of(pc);
        if let Some(entry) = set.iter().find(|entry| entry.check.get() == 0).or(set.get(pc % WAYS)) {
            entry.word.set(word);
            entry.check.set(word ^ pc as u64);
        }
    }

    pub fn clear(&self) {
        let entries = self.sets.as_slice().iter().take(self.mask.load(Relaxed) + 1).flatten();
        entries.filter(|entry| entry.check.get() != 0).for_each(|entry| entry.check.set(0));
    }
}
