//! Finding the shadow of an address, and deciding whose it is when several addresses lead there.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering::Relaxed};

use heapwarden_sys::PAGE;
use heapwarden_sys::memory::{self, HUGE_PAGE, Hint};

use super::glance::{self, Glance};
use super::large::{self, LargeRanges};
use super::range::Shadow;
use super::states::Patterns;
use crate::layout::{OWNER_TABLE, SHADOW, SHADOW_BYTES, WINDOW, WINDOW_BYTES, in_heap};

const CHUNK: u64 = 1 << 20;
const ADDRESS_END: u64 = 1 << 47;
/// This many stops at another owner's state cost more than wider checks would.
const MOST_STRAY_STOPS: u64 = 200_000;

const _: () = assert!(OWNER_TABLE.end - OWNER_TABLE.start >= 2 * SHADOW_BYTES / CHUNK);

pub struct ShadowMap {
    base: u64,
    /// For each chunk, one more than the upper half of its owner's addresses.
    owners: u64,
    wide: AtomicBool,
    /// The heap owns its chunks up to here.
    heap_end: AtomicU64,
    stray_stops: AtomicU64,
    /// The program has marked some memory outside the heap as having no access.
    pub forbids_outside_heap: AtomicBool,
    pub patterns: Patterns,
    pub large: LargeRanges,
}

fn owner_of(address: u64) -> u16 {
    ((address >> 32) as u16).wrapping_add(1)
}

#[inline(always)]
fn cut(wide: bool, address: u64) -> u64 {
    if wide { (address % WINDOW_BYTES) | ((address >> 45 & 3) * WINDOW_BYTES) } else { address % (1 << 32) }
}

/// The range, cut at the borders of chunks.
fn chunks(address: u64, length: u64) -> impl Iterator<Item = Range<u64>> {
    let end = address.saturating_add(length).min(ADDRESS_END);
    let piece = move |start: u64| (start < end).then(|| start..end.min((start | (CHUNK - 1)) + 1));
    core::iter::successors(piece(address), move |last| piece(last.end))
}

/// For shadow that has had no owner. If it has been read, it is a huge page of zeroes, which a write would make real.
fn use_small_pages(shadow: Range<usize>) {
    if !shadow.is_empty() {
        let around = shadow.start / HUGE_PAGE * HUGE_PAGE..(shadow.end + 1).next_multiple_of(HUGE_PAGE);
        let _ = memory::hint(around, Hint::NoHugePages);
        // SAFETY: the pages are shadow, and a state that is lost from them counts as initialised.
        let _ = unsafe {
            memory::advise(shadow.start.next_multiple_of(PAGE)..shadow.end / PAGE * PAGE, libc::MADV_DONTNEED)
        };
    }
}

impl ShadowMap {
    /// # Safety
    /// [`crate::layout::OWN_MEMORY`] is mapped before the map is used.
    pub const unsafe fn new() -> Self {
        Self {
            base: SHADOW,
            owners: OWNER_TABLE.start,
            wide: AtomicBool::new(false),
            heap_end: AtomicU64::new(0),
            stray_stops: AtomicU64::new(0),
            forbids_outside_heap: AtomicBool::new(false),
            patterns: Patterns::new(),
            large: LargeRanges::new(),
        }
    }

    #[cfg(test)]
    pub fn for_test() -> Self {
        let reserve = |bytes| heapwarden_sys::sparse::reserve(0, bytes as usize, memory::READ_WRITE).unwrap() as u64;
        // SAFETY: both parts are replaced by fresh mappings.
        Self { base: reserve(SHADOW_BYTES), owners: reserve(2 * SHADOW_BYTES / CHUNK), ..unsafe { Self::new() } }
    }

    #[inline(always)]
    pub fn is_wide(&self) -> bool {
        self.wide.load(Relaxed)
    }

    /// Returns whether it was narrow until now. Memory outside the heap starts again as initialised.
    ///
    /// It keeps its claims. A running thread would else leave marks in a chunk of nobody's, where the host does not clear
    /// them, and they would count once a neighbour claimed it.
    pub fn widen(&self) -> bool {
        for index in (0..1 << 32).step_by(CHUNK as usize).take_while(|_| !self.is_wide()) {
            self.carry_claim_over(index, self.owner(index).load(Relaxed));
        }
        !self.wide.swap(true, Relaxed)
    }

    fn carry_claim_over(&self, narrow_index: u64, owner: u16) {
        let address = owner.checked_sub(1).map(|upper| u64::from(upper) << 32 | narrow_index);
        if let Some(address) = address.filter(|&address| !in_heap(address) && !self.is_wide()) {
            self.claim_chunks(true, address, CHUNK);
        }
    }

    /// Translated code has stopped at the state of another address.
    pub fn note_stray_stop(&self) {
        self.stray_stops.fetch_add(1, Relaxed);
    }

    #[inline(always)]
    pub fn is_crowded(&self) -> bool {
        self.stray_stops.load(Relaxed) >= MOST_STRAY_STOPS && !self.is_wide()
    }

    /// The offset in the shadow, as translated code works it out.
    #[inline(always)]
    fn index(&self, address: u64) -> u64 {
        cut(self.is_wide(), address)
    }

    #[inline(always)]
    fn owner(&self, index: u64) -> &AtomicU16 {
        let table = if cfg!(test) { self.owners } else { OWNER_TABLE.start };
        // SAFETY: an index is inside the shadow, and the table has an entry for each chunk of that.
        unsafe { &*(table as *const AtomicU16).add((index / CHUNK) as usize) }
    }

    #[inline(always)]
    fn at(&self, index: u64, length: u64) -> Shadow {
        // SAFETY: callers stay inside the heap's window or inside chunks.
        unsafe { Shadow::new(if cfg!(test) { self.base } else { SHADOW } + index, length) }
    }

    /// The shadow of as much of the range's start as has one.
    #[inline(always)]
    pub fn of(&self, address: u64, length: u64) -> Option<Shadow> {
        if in_heap(address) {
            return Some(self.at(address - WINDOW, length.min(WINDOW + WINDOW_BYTES - address)));
        }
        let index = self.index(address);
        if self.owner(index).load(Relaxed) != owner_of(address) {
            return None;
        }
        Some(
            self.at(index, if length <= CHUNK - address % CHUNK { length } else { self.owned_length(address, length) }),
        )
    }

    /// For a range that lies in the heap.
    #[inline(always)]
    pub fn of_heap(&self, address: u64, length: u64) -> Shadow {
        self.at(address % WINDOW_BYTES, length)
    }

    /// None for a long range, and for one that ends too near the end of a chunk.
    #[inline(always)]
    pub fn glance(&self, address: u64, length: u64) -> Option<Glance> {
        let is_short = length <= glance::LONGEST && address % CHUNK + length + 16 <= CHUNK;
        // SAFETY: the 16 bytes after the range are in its chunk.
        is_short.then(|| unsafe { Glance::new(self.at(self.index(address), length)) })
    }

    #[cold]
    fn owned_length(&self, address: u64, length: u64) -> u64 {
        let owned = |chunk: &Range<u64>| self.owner(self.index(chunk.start)).load(Relaxed) == owner_of(address);
        let within = length.min((1 << 32) - address % (1 << 32));
        chunks(address, within).take_while(owned).last().map_or(0, |chunk| chunk.end - address)
    }

    /// Visits the address and the shadow of each part of the range that has one.
    #[inline(always)]
    pub fn for_each_part(&self, address: u64, length: u64, mut visit: impl FnMut(u64, Shadow)) {
        if in_heap(address) || length <= CHUNK - address % CHUNK {
            self.of(address, length).into_iter().for_each(|shadow| visit(address, shadow));
        } else {
            self.for_each_chunk(address, length, &mut visit);
        }
    }

    #[cold]
    fn for_each_chunk(&self, address: u64, length: u64, visit: &mut dyn FnMut(u64, Shadow)) {
        for chunk in chunks(address, length.min(WINDOW_BYTES)).filter(|chunk| !in_heap(chunk.start)) {
            self.of(chunk.start, chunk.end - chunk.start).into_iter().for_each(|shadow| visit(chunk.start, shadow));
        }
    }

    /// Gives the range a shadow, as must be done before any state but zero is set. False if some of it is taken.
    #[inline(always)]
    pub fn claim(&self, address: u64, length: u64) -> bool {
        self.of(address, length).is_some_and(|shadow| shadow.length() == length)
            || self.claim_chunks(self.is_wide(), address, length)
    }

    #[cold]
    fn claim_chunks(&self, wide: bool, address: u64, length: u64) -> bool {
        let (mut all, mut fresh) = (true, 0..0);
        for chunk in chunks(address, length.min(WINDOW_BYTES)) {
            let (index, owner) = (cut(wide, chunk.start), owner_of(chunk.start));
            // With its skew, the narrow cut wraps around at the start of the first chunk.
            if index < CHUNK && !wide {
                all = false;
                continue;
            }
            match self.owner(index).compare_exchange(0, owner, Relaxed, Relaxed) {
                Ok(_) => {
                    let shadow = self.at(index - index % CHUNK, CHUNK).range();
                    if shadow.start != fresh.end {
                        use_small_pages(core::mem::replace(&mut fresh, shadow.clone()));
                    }
                    fresh.end = shadow.end;
                }
                Err(other) => all &= other == owner,
            }
        }
        use_small_pages(fresh);
        if !all {
            self.stray_stops.store(MOST_STRAY_STOPS, Relaxed);
        }
        all
    }

    /// Whether the heap may use memory up to `end` with the cut that translated code makes now.
    #[inline(always)]
    pub fn claim_heap(&self, start: u64, end: u64) -> bool {
        end <= self.heap_end.load(Relaxed) || self.grow_heap(start, end)
    }

    #[cold]
    fn grow_heap(&self, start: u64, end: u64) -> bool {
        let start = Some(self.heap_end.load(Relaxed)).filter(|&known| known != 0).unwrap_or(start - CHUNK);
        let (start, end, mut free) = (start.max(WINDOW), (end + CHUNK).next_multiple_of(CHUNK), true);
        for chunk in chunks(start, end.saturating_sub(start)) {
            let before = self.owner(chunk.start - WINDOW).swap(owner_of(chunk.start), Relaxed);
            self.carry_claim_over((chunk.start - WINDOW) / CHUNK * CHUNK % (1 << 32), before);
            free &= before == 0 || before == owner_of(chunk.start);
        }
        self.heap_end.fetch_max(end, Relaxed);
        free && end <= WINDOW + (1 << 32)
    }

    /// Makes a range outside the heap accessible and initialised.
    pub fn clear(&self, address: u64, length: u64) {
        self.for_each_part(address, length, |_, shadow| large::discard(shadow));
    }

    /// The range, outside the heap, has been unmapped or mapped afresh.
    pub fn release(&self, address: u64, length: u64) {
        self.for_each_part(address, length, |address, shadow| {
            large::discard(shadow);
            if shadow.length() == CHUNK {
                self.owner(self.index(address)).store(0, Relaxed);
            }
        });
    }

    #[inline(always)]
    pub fn fill(&self, address: u64, length: u64, state: u8) {
        self.for_each_part(address, length, |_, shadow| shadow.fill(state));
    }

    /// Marks the accessible bytes as initialised.
    pub fn define(&self, address: u64, length: u64) {
        self.for_each_part(address, length, |address, shadow| {
            if in_heap(address) {
                self.large.prepare_to_define(shadow);
            } else if !self.forbids_outside_heap.load(Relaxed) {
                return large::discard(shadow);
            }
            shadow.define();
        });
    }
}

#[cfg(test)]
mod tests {
    use super::super::states::{COPIED, VACANT};
    use super::*;

    #[test]
    fn addresses_that_share_a_shadow_do_not_share_a_state_until_the_cut_is_widened() {
        let (map, stack, global) = (ShadowMap::for_test(), 0x7ffc_1230_0000, 0x5555_1230_0000);
        let state = |address| map.of(address, 1).map(|shadow| shadow.get(0));
        assert!(map.claim(stack - 8, 16) && !map.claim(global, 8) && map.is_crowded());
        map.fill(stack - 8, 16, VACANT);
        map.define(global, 8);
        assert_eq!([stack - 1, stack, global].map(state), [Some(VACANT), Some(VACANT), None]);
        assert!(!map.claim_heap(WINDOW + 0x1230_0000, WINDOW + 0x1230_0010));
        assert!(map.widen() && state(stack - 1) == Some(0), "a claim outlives the widening");
        assert!(map.claim(stack, 8) && map.claim(global, 8));
        map.fill(global, 8, COPIED);
        assert_eq!([stack, global].map(state), [Some(0), Some(COPIED)]);
        map.release(global - 3 * CHUNK, 4 * CHUNK);
        assert!(state(global).is_none() && map.claim(global, 1) && state(global) == Some(0));
    }
}
