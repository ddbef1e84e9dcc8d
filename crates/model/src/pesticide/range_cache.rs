//! The allocation-record cache (ARC): fully associative, with LRU replacement.

use std::ops::Range;

use super::bookkeeping::Entry;

const HINTS: usize = 1 << 13;
const HINT_SHIFT: u32 = 5;

#[derive(Clone, Copy, Default)]
struct Slot {
    entry: Entry,
    /// When the monitor thread that loads the entry is done.
    ready: f64,
    newer: u16,
    older: u16,
}

pub enum Lookup {
    Hit,
    /// A job in the queue is about to load the range.
    Loading,
    Miss,
}

pub struct RangeCache {
    /// A ring in order of use. Slot 0 is its empty head: the newest is `older` than it, the oldest `newer`.
    slots: Vec<Slot>,
    /// Each slot's start and length, packed for the search.
    spans: Vec<(u64, u64)>,
    /// The slot that last matched near an address. Hardware compares all slots at once; this spares us doing so.
    hints: Box<[u16; HINTS]>,
    capacity: usize,
}

impl RangeCache {
    pub fn new(capacity: u64) -> Self {
        let (slots, spans) = (vec![Slot::default()], vec![(0, 0)]);
        Self { slots, spans, hints: Box::new([0; HINTS]), capacity: capacity as usize }
    }

    #[inline]
    pub fn look_up(&mut self, bytes: &Range<u64>, now: f64) -> Lookup {
        let covers = |slot: &Slot| slot.entry.block_end(bytes.start).is_some_and(|end| bytes.end <= end);
        let hint = &mut self.hints[(bytes.start >> HINT_SHIFT) as usize % HINTS];
        let mut index = usize::from(*hint);
        if !self.slots.get(index).is_some_and(covers) {
            index = usize::from(self.slots[0].older);
            if !covers(&self.slots[index]) {
                let mut spans = self.spans.iter().enumerate();
                let found = spans
                    .find(|&(index, span)| bytes.start.wrapping_sub(span.0) < span.1 && covers(&self.slots[index]));
                let Some(found) = found else { return Lookup::Miss };
                index = found.0;
            }
            *hint = index as u16;
        }
        if usize::from(self.slots[0].older) != index {
            self.unlink(index);
            self.link(index, 0);
        }
        if self.slots[index].ready <= now { Lookup::Hit } else { Lookup::Loading }
    }

    pub fn load(&mut self, entry: Entry, ready: f64) {
        if self.capacity == 0 {
            return;
        }
        let mut index = self.slots.len();
        if index > self.capacity {
            index = usize::from(self.slots[0].newer);
            self.unlink(index);
        } else {
            self.slots.push(Slot::default());
            self.spans.push((0, 0));
        }
        self.slots[index] = Slot { entry, ready, ..Slot::default() };
        self.spans[index] = (entry.start, entry.end - entry.start);
        self.link(index, 0);
    }

    pub fn flush(&mut self) {
        self.slots.truncate(1);
        self.spans.truncate(1);
        self.slots[0] = Slot::default();
    }

    /// Empties the slots that reach over `address`, and makes them the next to be reused.
    pub fn forget(&mut self, address: u64) {
        for index in 1..self.slots.len() {
            if address.wrapping_sub(self.spans[index].0) < self.spans[index].1 {
                self.slots[index].entry = Entry::default();
                self.spans[index] = (0, 0);
                self.unlink(index);
                self.link(index, usize::from(self.slots[0].newer));
            }
        }
    }

    fn unlink(&mut self, index: usize) {
        let Slot { newer, older, .. } = self.slots[index];
        self.slots[usize::from(newer)].older = older;
        self.slots[usize::from(older)].newer = newer;
    }

    /// Puts a slot into the ring just behind `newer`.
    fn link(&mut self, index: usize, newer: usize) {
        let older = std::mem::replace(&mut self.slots[newer].older, index as u16);
        self.slots[usize::from(older)].newer = index as u16;
        (self.slots[index].newer, self.slots[index].older) = (newer as u16, older);
    }
}
