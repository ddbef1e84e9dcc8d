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

const LANES: usize = 16;

/// Where some slots reach, modulo 4 GiB, laid out so that the compiler compares them all at once.
#[derive(Clone, Copy, Default)]
struct Spans {
    starts: [u32; LANES],
    /// The offset of each one's last byte.
    lasts: [u32; LANES],
}

impl Spans {
    fn lanes_reaching(&self, address: u64) -> impl Iterator<Item = bool> {
        self.starts.iter().zip(&self.lasts).map(move |(&start, &last)| (address as u32).wrapping_sub(start) <= last)
    }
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
    /// The same slots, packed for the search.
    spans: Vec<Spans>,
    /// The slot that last matched near an address. Hardware compares all slots at once; this spares us doing so.
    hints: Box<[u16; HINTS]>,
    capacity: usize,
}

impl RangeCache {
    pub fn new(capacity: u64) -> Self {
        let (slots, spans) = (vec![Slot::default()], vec![Spans::default(); capacity as usize / LANES + 1]);
        Self { slots, spans, hints: Box::new([0; HINTS]), capacity: capacity as usize }
    }

    #[inline]
    pub fn look_up(&mut self, bytes: &Range<u64>, now: f64) -> Lookup {
        let covers = |slot: &Slot| slot.entry.block_end(bytes.start).is_some_and(|end| bytes.end <= end);
        let hint = (bytes.start >> HINT_SHIFT) as usize % HINTS;
        let mut index = usize::from(self.hints[hint]);
        if !self.slots.get(index).is_some_and(covers) {
            index = usize::from(self.slots[0].older);
            if !covers(&self.slots[index]) {
                let Some(found) = self.search(bytes.start, 1, covers) else { return Lookup::Miss };
                index = found;
            }
            self.hints[hint] = index as u16;
        }
        if usize::from(self.slots[0].older) != index {
            self.unlink(index);
            self.link(index, 0);
        }
        if self.slots[index].ready <= now { Lookup::Hit } else { Lookup::Loading }
    }

    /// The first slot from `first` on that is `wanted`, which only one that reaches over `address` may be.
    fn search(&self, address: u64, first: usize, wanted: impl Fn(&Slot) -> bool) -> Option<usize> {
        let groups = self.spans[..self.slots.len().div_ceil(LANES)].iter().enumerate().skip(first / LANES);
        for (group, spans) in groups.filter(|(_, spans)| spans.lanes_reaching(address).fold(false, |any, it| any | it))
        {
            for (index, reaches) in (group * LANES..self.slots.len()).zip(spans.lanes_reaching(address)) {
                if reaches && index >= first && wanted(&self.slots[index]) {
                    return Some(index);
                }
            }
        }
        None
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
        }
        self.slots[index] = Slot { entry, ready, ..Slot::default() };
        let spans = &mut self.spans[index / LANES];
        spans.starts[index % LANES] = entry.start as u32;
        spans.lasts[index % LANES] = u32::try_from(entry.end - entry.start - 1).unwrap_or(u32::MAX);
        self.link(index, 0);
    }

    pub fn flush(&mut self) {
        self.slots.truncate(1);
        self.slots[0] = Slot::default();
    }

    /// Empties the slots that reach over `address`, and makes them the next to be reused.
    pub fn forget(&mut self, address: u64) {
        let (reaches, mut index) = (|slot: &Slot| (slot.entry.start..slot.entry.end).contains(&address), 0);
        while let Some(found) = self.search(address, index + 1, reaches) {
            index = found;
            self.slots[index].entry = Entry::default();
            self.unlink(index);
            self.link(index, usize::from(self.slots[0].newer));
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
