//! Reads words, and marks the blocks that they point into.

use core::cell::Cell;
use core::ops::Range;

use heapwarden_arch as arch;
use heapwarden_arch::probe::Page;
use heapwarden_heap::Block;
use heapwarden_protocol::{Heuristics, Message};
use heapwarden_sys::PAGE;

use super::{Mark, Marker};
use crate::scan::kept::is_usual_pointer;

const LINE: usize = 64;
/// Shorter ranges are read whole, without asking which pages were ever written.
const SPARSE_FROM: usize = 128 << 10;
/// So many blocks are on their way from memory while one is read.
const BLOCKS_AHEAD: usize = 8;
const BLOCKS_PER_PROGRESS: usize = 1 << 19;

impl Marker<'_> {
    #[inline]
    fn take_pending(&mut self) -> Option<[usize; 2]> {
        match self.referrers {
            Some(_) => self.pending.get(self.next_pending).copied().inspect(|_| self.next_pending += 1),
            None => self.pending.pop(),
        }
    }

    pub(super) fn follow_pending(&mut self) {
        let (mut coming, mut taken, mut followed) = ([[0; 2]; BLOCKS_AHEAD], 0, 0);
        while self.unmarked > 0 || self.found == Mark::Indirect {
            while taken - followed < BLOCKS_AHEAD
                && let Some([start, end]) = self.take_pending()
            {
                arch::prefetch(start);
                arch::prefetch(end.min(start + 2 * LINE) - 1);
                coming[taken % BLOCKS_AHEAD] = [start, end];
                taken += 1;
            }
            if followed == taken {
                return;
            }
            let [start, end] = coming[followed % BLOCKS_AHEAD];
            followed += 1;
            self.follow_block(start..end);
        }
    }

    #[inline(always)]
    pub(super) fn follow_block(&mut self, range: Range<usize>) {
        let is_in_one_page = (range.start ^ range.end.wrapping_sub(1)) < PAGE && range.start.is_multiple_of(8);
        if is_in_one_page && self.pool_blocks.is_empty() && self.probing.page(range.start) == Page::Readable {
            // SAFETY: the page is readable, and other threads are stopped.
            let words = unsafe { core::slice::from_raw_parts(range.start as *const _, range.len() / 8) };
            self.follow_values(range.start, words);
        } else {
            self.follow_any_block(range);
        }
    }

    #[inline(never)]
    fn follow_any_block(&mut self, range: Range<usize>) {
        if range.len() < SPARSE_FROM {
            self.follow_outside_pools(range);
        } else {
            self.follow_sparse_block(range);
        }
    }

    #[cold]
    fn follow_sparse_block(&mut self, range: Range<usize>) {
        self.residency.for_each_run(range, true, |run| self.follow_outside_pools(run));
    }

    /// The words of a pool block count only once that block has been reached, and not because its arena has.
    #[inline]
    fn follow_outside_pools(&mut self, mut range: Range<usize>) {
        if range.start < self.pool_extent.end && self.pool_extent.start < range.end {
            let first = self.pool_blocks.partition_point(|block| block.start < range.start);
            for index in first..self.pool_blocks.len() {
                let inner = self.pool_range(index);
                if inner.end > range.end || inner == range {
                    break;
                }
                self.follow_words(range.start..inner.start);
                range.start = inner.end;
            }
        }
        self.follow_words(range);
    }

    /// Most words outside the heap point nowhere near it, so whole cache lines are ruled out first.
    pub(super) fn follow_root_words(&mut self, range: Range<usize>) {
        if !self.pool_blocks.is_empty() {
            return self.follow_outside_pools(range);
        }
        let base = self.heap.extent().start;
        let near =
            |word: &usize| (word.wrapping_sub(base) / heapwarden_heap::EXTENT.next_power_of_two()).wrapping_sub(1);
        self.for_each_page(range, |marker, first, words| {
            for (address, line) in (first..).step_by(LINE).zip(words.chunks(LINE / 8)) {
                if (line.iter().map(near).fold(0, |any, near| any | near) as isize) < 0 {
                    marker.follow_values(address, line);
                }
            }
        });
    }

    /// Takes any eight bytes for a word.
    pub(super) fn follow_code(&mut self, range: Range<usize>) {
        self.follow_root_words(range.clone());
        let before = Cell::new(0);
        self.for_each_page(range, |marker, first, words| {
            for (address, &word) in (first..).step_by(8).zip(words) {
                let both = (word as u128) << 64 | before.replace(word) as u128;
                (1..8).for_each(|bytes| marker.follow_value((both >> (8 * bytes)) as usize, address));
            }
        });
    }

    pub(super) fn follow_words(&mut self, range: Range<usize>) {
        self.for_each_page(range, Self::follow_values);
    }

    /// Visits the aligned words of a range, each page's with the address of the first.
    #[inline(always)]
    fn for_each_page(&mut self, range: Range<usize>, visit: impl Fn(&mut Self, usize, &[usize])) {
        let probing = self.probing;
        let (mut first, end) = (range.start.next_multiple_of(8), range.end & !7);
        while first < end {
            let count = (end.min((first + 1).next_multiple_of(PAGE)) - first) / 8;
            match self.probing.page(first) {
                // SAFETY: the page is readable, and other threads are stopped.
                Page::Readable => visit(self, first, unsafe { core::slice::from_raw_parts(first as *const _, count) }),
                Page::Protected => {
                    let read = probing.with_protected_words(first, count, &mut |words| visit(self, first, words));
                    self.missed_a_page |= !read;
                }
                Page::Empty => {}
            }
            first += count * 8;
        }
    }

    #[inline(always)]
    fn follow_values(&mut self, first: usize, values: &[usize]) {
        let (heap_start, has_pools) = (self.heap_start, !self.pool_extent.is_empty());
        for (index, &value) in values.iter().enumerate() {
            if value.wrapping_sub(heap_start) < heapwarden_heap::EXTENT || has_pools {
                self.follow_value(value, first + index * 8);
            }
        }
    }

    #[inline(always)]
    pub(super) fn follow_value(&mut self, value: usize, word: usize) {
        if value.wrapping_sub(self.heap_start) < heapwarden_heap::EXTENT {
            self.follow_into_heap(value, word);
        }
        if self.pool_extent.contains(&value) {
            self.follow_into_pool(value, word);
        }
    }

    #[inline(always)]
    fn follow_into_heap(&mut self, pointer: usize, word: usize) {
        let Some((span, index)) = self.heap.slot_at(pointer) else { return };
        let slot = self.first_of_span[span.id() as usize] + index;
        if matches!(self.marks[slot], Mark::Unmarked | Mark::Doubted | Mark::Direct) {
            let block = self.heap.block(span, index);
            if pointer.wrapping_sub(block.start) > block.size {
                return;
            }
            match self.doubts {
                Some(heuristics) if pointer != block.start && !self.vouches(heuristics, &block, pointer) => {
                    self.marks[slot] = Mark::Doubted
                }
                _ => self.reach(slot, block.range(), word),
            }
        }
    }

    /// Whether a pointer into a block is as good as one to its start, as it is for the arena of a pool.
    #[cold]
    fn vouches(&self, heuristics: Heuristics, block: &Block, pointer: usize) -> bool {
        let first_inside = self.pool_blocks.partition_point(|chunk| chunk.start < block.start);
        self.pool_blocks.get(first_inside).is_some_and(|chunk| block.range().contains(&chunk.start))
            || is_usual_pointer(self.host, heuristics, block, pointer)
    }

    #[cold]
    fn follow_into_pool(&mut self, pointer: usize, word: usize) {
        let index = self.pool_blocks.partition_point(|block| block.start <= pointer) - 1;
        let range = self.pool_range(index);
        let slot = self.heap_slots + index;
        if pointer == range.start || range.contains(&pointer) && self.doubts.is_none() {
            self.reach(slot, range, word);
        } else if range.contains(&pointer) && self.marks[slot] == Mark::Unmarked {
            self.marks[slot] = Mark::Doubted;
        }
    }

    #[inline(always)]
    pub(super) fn reach(&mut self, slot: usize, range: Range<usize>, word: usize) {
        match self.marks[slot] {
            Mark::Unmarked | Mark::Doubted => self.led += range.len(),
            Mark::Direct if slot != self.leader => {
                self.led += range.len() + self.dependent_bytes(slot) as usize;
                return self.marks[slot] = Mark::Indirect;
            }
            _ => return,
        }
        self.marks[slot] = self.found;
        self.unmarked -= 1;
        if let Some(referrers) = &mut self.referrers {
            referrers[slot] = word;
        }
        self.pending.push([range.start, range.end]);
        if self.unmarked.is_multiple_of(BLOCKS_PER_PROGRESS) && self.show_progress {
            self.send_progress();
        }
    }

    #[cold]
    fn send_progress(&self) {
        let (done, total) = ((self.enrolled - self.unmarked) as u64, self.enrolled as u64);
        self.link.send(&Message::ScanProgress { done, total });
    }
}
