//! Where each piece of guest code was translated to.

use alloc::vec::Vec;
use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

use heapwarden_sys::memory::{self, Hint};

/// Names something that the tool knows at translation time. Code is translated once for each context that reaches
/// it. Zero is the usual one, in which threads and signal handlers start.
pub type Context = u16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Entry {
    /// Every register holds the guest's value.
    Plain,
    /// Reached by a real `call`, whose return address it drops.
    Called,
    /// What follows a call: see [`crate::branches`]. In place of a context, whether it keeps the flags.
    Pad,
    /// The field of the pad's jump down the chain.
    PadField,
    /// The entry by which a return address is in its table now.
    Listed,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    pc: u64,
    tag: u32,
    /// An offset in the cache; zero in an empty slot.
    code: u32,
}

/// An open-addressed hash table.
pub(crate) struct Blocks {
    slots: Vec<Slot>,
    used: usize,
}

fn empty_slots(count: usize) -> Vec<Slot> {
    let mut slots = Vec::<Slot>::with_capacity(count);
    let start = slots.as_ptr().addr();
    let range = start..start + count * size_of::<Slot>();
    if range.len() >= 2 * memory::HUGE_PAGE {
        let _ = memory::hint(range.clone(), Hint::HugePages);
    }
    let _ = memory::hint(range, Hint::Populate);
    slots.resize(count, Slot::default());
    slots
}

impl Blocks {
    pub(crate) fn new() -> Self {
        Self { slots: empty_slots(1 << 14), used: 0 }
    }

    fn tag(context: Context, entry: Entry) -> u32 {
        u32::from(context) << 3 | entry as u32
    }

    /// Neighbouring instructions get neighbouring slots, since translation asks about each in turn.
    fn home(&self, pc: u64, tag: u32) -> usize {
        let group = ((pc >> 6) + (u64::from(tag >> 3) << 40)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 36;
        (group + (pc & 63) / 4) as usize & (self.slots.len() - 1)
    }

    /// The ordinary translation of `pc` will soon be asked for.
    pub(crate) fn prefetch(&self, pc: u64) {
        // SAFETY: a prefetch changes nothing.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(self.slots.as_ptr().wrapping_add(self.home(pc, 0)).cast()) }
    }

    fn position(&self, pc: u64, tag: u32) -> usize {
        let (mut position, mask) = (self.home(pc, tag), self.slots.len() - 1);
        while self.slots[position].code != 0 && (self.slots[position].pc, self.slots[position].tag) != (pc, tag) {
            position = (position + 1) & mask;
        }
        position
    }

    pub(crate) fn get(&self, pc: u64, context: Context, entry: Entry) -> Option<u32> {
        Some(self.slots[self.position(pc, Self::tag(context, entry))].code).filter(|&code| code != 0)
    }

    pub(crate) fn insert(&mut self, pc: u64, context: Context, entry: Entry, code: u32) {
        if self.used * 4 > self.slots.len() * 3 {
            self.rebuild(self.slots.len() * 2, |_| true);
        }
        self.put(Slot { pc, tag: Self::tag(context, entry), code });
    }

    /// Drops the blocks of a range, and forgets what the tables held.
    pub(crate) fn remove(&mut self, start: u64, end: u64) {
        self.rebuild(self.slots.len(), |slot| !(start..end).contains(&slot.pc) && slot.tag & 7 != Entry::Listed as u32);
    }

    fn put(&mut self, slot: Slot) {
        let position = self.position(slot.pc, slot.tag);
        self.used += usize::from(self.slots[position].code == 0);
        self.slots[position] = slot;
    }

    fn rebuild(&mut self, size: usize, keep: impl Fn(&Slot) -> bool) {
        let old = core::mem::replace(&mut self.slots, empty_slots(size));
        self.used = 0;
        old.into_iter().filter(|slot| slot.code != 0 && keep(slot)).for_each(|slot| self.put(slot));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_survive_growth_and_go_with_their_range() {
        let mut blocks = Blocks::new();
        (1..40_000u32).for_each(|code| blocks.insert(u64::from(code) * 3, (code % 5) as Context, Entry::Plain, code));
        blocks.remove(300, 600);
        for code in 1..40_000u32 {
            let found = |entry| blocks.get(u64::from(code) * 3, (code % 5) as Context, entry);
            assert_eq!(
                (found(Entry::Plain), found(Entry::Called)),
                ((!(100..200).contains(&code)).then_some(code), None)
            );
        }
    }
}
