//! Follows samples through CPython's free lists.
//!
//! A dict, list, tuple or float that dies is kept for the next of its type, with no call to the allocator. So the line
//! that leaks one is often not the line that allocated it. While such a sample is young, its contents are compared at
//! each of the allocator's calls, and a change is put down to the line that is running then.

use heapwarden_heap::{Block, Heap, State};

const MOST_FOLLOWED: usize = 32;
/// A sample has settled when it has not changed for this many calls.
const SETTLED_AFTER: u16 = 8192;
/// Comparisons in one period, which keep the cost under a hundredth of a processor. A busier program goes without.
const CREDIT: u32 = 600_000;
const PERIOD_TICKS: u64 = 3 << 30;
const CHANGE_COST: u32 = 200;
/// The smallest table of a dict's keys, before 3.11 and from then on.
const KEYS_BYTES: [usize; 2] = [176, 128];
const COMPARED_WORDS: usize = 6;

#[derive(Clone, Copy)]
struct Followed {
    start: usize,
    digest: Option<usize>,
    calls_left: u16,
}

pub struct Recycling {
    /// Those of dicts, lists and tuples, whose objects lie after the collector's two words; then that of floats.
    pub types: [usize; 4],
    followed: [Followed; MOST_FOLLOWED],
    count: usize,
    credit: u32,
    period: u64,
}

impl Recycling {
    pub const NEW: Self = Self {
        types: [0; 4],
        followed: [Followed { start: 0, digest: None, calls_left: 0 }; MOST_FOLLOWED],
        count: 0,
        credit: 0,
        period: u64::MAX,
    };

    pub fn is_following(&self) -> bool {
        self.count > 0
    }

    pub fn follow(&mut self, start: usize, ticks: u64) {
        if self.period != ticks / PERIOD_TICKS {
            (self.period, self.credit) = (ticks / PERIOD_TICKS, CREDIT);
        }
        if let Some(place) = self.followed.get_mut(self.count).filter(|_| self.credit > 0) {
            *place = Followed { start, digest: None, calls_left: SETTLED_AFTER };
            self.count += 1;
        }
    }

    pub fn stop(&mut self) {
        self.count = 0;
    }

    /// Of what a new owner would rewrite, and not the count of references. None for a kind that is not recycled.
    fn digest(&self, block: &Block) -> Option<usize> {
        // SAFETY: the block is live, and its interpreter's lock is held.
        let words = unsafe { core::slice::from_raw_parts(block.start as *const usize, block.size / 16 * 2) };
        let contents = match *words {
            [_, kind, ref rest @ ..] if kind == self.types[3] => rest,
            [_, _, _, kind, ref rest @ ..] if self.types[..3].contains(&kind) => rest,
            [_, _, ref rest @ ..] if KEYS_BYTES.contains(&size_of_val(words)) => rest,
            _ => return None,
        };
        Some(contents.iter().take(COMPARED_WORDS).fold(0, |digest, word| digest.rotate_left(13) ^ word))
    }

    /// At a call of the allocator. `changed` sees each sample that has been rewritten since the last.
    pub fn look(&mut self, heap: &Heap, mut changed: impl FnMut(&Block)) {
        for index in (0..self.count).rev() {
            let Followed { start, digest: before, calls_left } = self.followed[index];
            let block = heap.block_at(start).filter(|block| block.tag.is(State::Excused));
            let digest = block.and_then(|block| self.digest(&block));
            let rewritten =
                block.filter(|_| before.is_some() && digest.is_some() && digest != before).inspect(&mut changed);
            self.credit = self.credit.saturating_sub(if rewritten.is_some() { CHANGE_COST } else { 1 });
            let calls_left = if rewritten.is_some() { SETTLED_AFTER } else { calls_left - 1 };
            self.followed[index] = Followed { start, digest, calls_left };
            if digest.is_none() || calls_left == 0 || self.credit == 0 {
                self.count -= 1;
                self.followed[index] = self.followed[self.count];
            }
        }
    }
}
