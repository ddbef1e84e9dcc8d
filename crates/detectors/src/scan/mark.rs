//! A conservative mark: any aligned word that points into a live block, or just past it, keeps the block.

use core::ops::Range;

use heapwarden_arch as arch;
use heapwarden_arch::probe::Page;
use heapwarden_heap::{Block, Heap, State};
use heapwarden_host::Host;
use heapwarden_link::Link;
use heapwarden_protocol::{Heuristics, Message};
use heapwarden_sys::PAGE;
use heapwarden_sys::area::Scratch;
use heapwarden_sys::residency::Residency;

use super::Scanner;
use super::kept::is_usual_pointer;
use super::probing::Probing;
use super::roots::{Kind, Roots};
use crate::AnnouncedBlock;

/// Shorter ranges are read whole, without asking which pages were ever written.
const SPARSE_FROM: usize = 128 << 10;
const BLOCKS_PER_PROGRESS: usize = 1 << 19;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Mark {
    /// Not live, or not this process's to answer for.
    Outside,
    Unmarked,
    Reached,
    /// So far, only pointers into its middle have been seen.
    Doubted,
    /// Reached only by way of such a pointer.
    Possible,
    /// Lost, and no other lost block points to it (but for the first of a cycle).
    Direct,
    Indirect,
}

/// Heap slots are numbered span by span, and pool blocks after them.
pub struct Marker<'a> {
    heap: &'static Heap,
    host: &'static Host,
    link: &'static Link,
    probing: &'a Probing,
    first_of_span: Scratch<usize>,
    marks: Scratch<Mark>,
    /// For each reached block, the address of the word that led to it. Kept only if paths are wanted.
    referrers: Option<Scratch<usize>>,
    /// Start and end of blocks whose words are still to be followed. From `next_pending` on if paths are wanted, so
    /// that they are the shortest; otherwise last first, which needs less memory.
    pending: Scratch<[usize; 2]>,
    next_pending: usize,
    pub(super) pool_blocks: Scratch<AnnouncedBlock>,
    pool_extent: Range<usize>,
    heap_start: usize,
    heap_slots: usize,
    enrolled: usize,
    unmarked: usize,
    /// What a block that is found becomes.
    found: Mark,
    leader: usize,
    /// The bytes that have been reached from the leader.
    led: usize,
    /// For each direct leak, the bytes of the indirect ones that it keeps.
    dependent: Option<Scratch<usize>>,
    /// With these, a pointer into the middle of a block leaves it in doubt until [`Self::settle_doubts`].
    pub doubts: Option<Heuristics>,
    show_progress: bool,
    /// A protected page could not be read, and may hold pointers.
    pub missed_a_page: bool,
}

fn is_candidate(heap: &Heap, block: &Block) -> bool {
    !heap.is_inherited(block.span) && !block.tag.is(State::Excused)
}

/// The announced blocks by address, without those whose arena the program has freed or that newer ones overlap.
fn sorted(heap: &Heap, announced: &[AnnouncedBlock]) -> Option<Scratch<AnnouncedBlock>> {
    let mut blocks = Scratch::with_capacity(announced.len())?;
    let holds =
        |arena: Block, block: &AnnouncedBlock| arena.tag.is_live() && block.start + block.size <= arena.range().end;
    let still_there = |block: &&AnnouncedBlock| match heap.extent().contains(&block.start) {
        true => heap.block_at(block.start).is_some_and(|arena| holds(arena, block)),
        false => heapwarden_sys::memory::is_mapped(block.start),
    };
    announced.iter().filter(still_there).for_each(|block| _ = blocks.push(*block));
    blocks.sort_unstable_by_key(|block| block.start);
    let mut kept = 0;
    for index in 0..blocks.len() {
        // A block that holds others is a nested pool's arena, and is left to be reached as plain memory.
        if blocks.get(index + 1).is_none_or(|next| next.start >= blocks[index].start + blocks[index].size) {
            blocks[kept] = blocks[index];
            kept += 1;
        }
    }
    blocks.truncate(kept);
    Some(blocks)
}

impl<'a> Marker<'a> {
    pub fn new(
        scanner: &Scanner,
        probing: &'a Probing,
        announced: &[AnnouncedBlock],
        with_paths: bool,
        show_progress: bool,
    ) -> Option<Self> {
        let Scanner { heap, host, link, .. } = *scanner;
        let pool_blocks = sorted(heap, announced)?;
        let pool_extent = pool_blocks
            .first()
            .zip(pool_blocks.last())
            .map_or(0..0, |(first, last)| first.start..last.start + last.size + 1);
        // SAFETY: zero is a valid index, address and mark.
        unsafe {
            let (mut first_of_span, mut heap_slots) = (Scratch::<usize>::zeroed(heap.span_count())?, 0);
            for span in heap.spans() {
                first_of_span[span.id() as usize] = heap_slots;
                heap_slots += span.touched_slots();
            }
            let slots = heap_slots + pool_blocks.len();
            Some(Self {
                heap,
                host,
                link,
                probing,
                first_of_span,
                marks: Scratch::zeroed(slots)?,
                referrers: if with_paths { Scratch::zeroed(slots) } else { None },
                pending: Scratch::with_capacity(slots)?,
                next_pending: 0,
                pool_blocks,
                pool_extent,
                heap_start: heap.extent().start,
                heap_slots,
                enrolled: 0,
                unmarked: 0,
                found: Mark::Reached,
                leader: usize::MAX,
                led: 0,
                dependent: None,
                doubts: None,
                show_progress,
                missed_a_page: false,
            })
        }
    }

    /// Notes the blocks that could be leaks, and shows `visit` every live block.
    pub fn enrol(&mut self, mut visit: impl FnMut(&Block)) {
        for span in self.heap.spans() {
            let first = self.first_of_span[span.id() as usize];
            for block in self.heap.blocks(span).filter(|block| block.tag.is_live()) {
                visit(&block);
                if is_candidate(self.heap, &block) {
                    self.marks[first + block.index] = Mark::Unmarked;
                    self.unmarked += 1;
                }
            }
        }
        for (index, _) in self.pool_blocks.iter().enumerate().filter(|(_, block)| block.may_leak) {
            self.marks[self.heap_slots + index] = Mark::Unmarked;
            self.unmarked += 1;
        }
        self.enrolled = self.unmarked;
    }

    pub fn unmarked(&self) -> usize {
        self.unmarked
    }

    pub(super) fn slot_of(&self, block: &Block) -> usize {
        self.first_of_span[block.span.id() as usize] + block.index
    }

    pub(super) fn mark_of(&self, block: &Block) -> Mark {
        self.marks[self.slot_of(block)]
    }

    pub(super) fn pool_mark(&self, index: usize) -> Mark {
        self.marks[self.heap_slots + index]
    }

    pub fn is_reached(&self, block: &Block) -> bool {
        matches!(self.mark_of(block), Mark::Reached | Mark::Possible)
    }

    pub(super) fn dependent_bytes(&self, slot: usize) -> u64 {
        self.dependent.as_ref().map_or(0, |dependent| dependent[slot] as u64)
    }

    pub(super) fn pool_slot(&self, index: usize) -> usize {
        self.heap_slots + index
    }

    /// The address of the word through which a block was first reached.
    pub fn referrer(&self, block: &Block) -> Option<usize> {
        Some(self.referrers.as_ref()?[self.slot_of(block)]).filter(|&word| word != 0)
    }

    /// Stops as soon as every block is reached, so the costly roots come last.
    pub fn mark_from(&mut self, roots: &Roots) {
        let residency = &roots.residency;
        for costly in [false, true] {
            for root in roots.ranges.iter().filter(|root| matches!(root.kind, Kind::Shared | Kind::Sealed) == costly) {
                match root.kind {
                    _ if self.unmarked == 0 => return,
                    Kind::Registers => self.follow_words(root.start..root.end),
                    Kind::Shared => {
                        residency.for_each_shared_run(root.start..root.end, |run| self.follow_root_words(run))
                    }
                    _ => residency.for_each_run(root.start..root.end, false, |run| self.follow_root_words(run)),
                }
                if self.referrers.is_none() {
                    self.follow_pending(residency);
                }
            }
            self.follow_pending(residency);
        }
        let heap = self.heap;
        for span in heap.spans() {
            if self.unmarked == 0 {
                return;
            }
            heap.blocks(span)
                .filter(|block| block.tag.is_live() && !is_candidate(heap, block))
                .for_each(|block| self.follow_block(block.range(), residency));
            self.follow_pending(residency);
        }
        for index in 0..self.pool_blocks.len() {
            if self.pool_mark(index) == Mark::Outside {
                self.follow_words(self.pool_range(index));
            }
        }
        self.follow_pending(residency);
    }

    /// For pointers that lie in no memory of the process's.
    pub fn mark_values(&mut self, values: &[usize], roots: &Roots) {
        values.iter().for_each(|&value| self.follow_value(value, 0));
        self.follow_pending(&roots.residency);
    }

    /// The blocks that are still in doubt, and all that they lead to, are possibly lost.
    pub fn settle_doubts(&mut self, roots: &Roots) {
        if self.doubts.take().is_some() && self.unmarked > 0 {
            self.found = Mark::Possible;
            self.for_each_slot(|marker, slot, range| {
                if marker.marks[slot] == Mark::Doubted {
                    marker.reach(slot, range, 0);
                }
            });
            self.follow_pending(&roots.residency);
        }
    }

    fn for_each_slot(&mut self, visit: impl Fn(&mut Self, usize, Range<usize>)) {
        let heap = self.heap;
        for block in heap.spans().flat_map(|span| heap.blocks(span)) {
            visit(self, self.slot_of(&block), block.range());
        }
        for index in 0..self.pool_blocks.len() {
            visit(self, self.heap_slots + index, self.pool_range(index));
        }
    }

    /// Sorts the unmarked blocks into direct and indirect leaks, as Memcheck does.
    pub(super) fn classify(&mut self) {
        let residency = Residency::open();
        (self.found, self.referrers) = (Mark::Indirect, None);
        self.pending.truncate(0);
        // SAFETY: zero is a valid size.
        self.dependent = unsafe { Scratch::zeroed(self.marks.len()) };
        self.for_each_slot(|marker, slot, range| marker.lead(slot, range, &residency));
    }

    #[inline]
    fn lead(&mut self, slot: usize, range: Range<usize>, residency: &Residency) {
        if self.marks[slot] == Mark::Unmarked {
            self.leader = usize::MAX;
            self.reach(slot, range, 0);
            (self.marks[slot], self.leader, self.led) = (Mark::Direct, slot, 0);
            self.follow_pending(residency);
            if let Some(dependent) = self.dependent.as_mut().filter(|_| self.led > 0) {
                dependent[slot] = self.led;
            }
        }
    }

    fn pool_range(&self, index: usize) -> Range<usize> {
        self.pool_blocks[index].start..self.pool_blocks[index].start + self.pool_blocks[index].size
    }

    fn follow_pending(&mut self, residency: &Residency) {
        while self.unmarked > 0 || self.found == Mark::Indirect {
            let next = match self.referrers {
                Some(_) => self.pending.get(self.next_pending).copied().inspect(|_| self.next_pending += 1),
                None => self.pending.pop(),
            };
            let Some([start, end]) = next else { return };
            self.follow_block(start..end, residency);
        }
    }

    #[inline]
    fn follow_block(&mut self, range: Range<usize>, residency: &Residency) {
        if range.len() < SPARSE_FROM {
            self.follow_outside_pools(range);
        } else {
            residency.for_each_run(range, true, |run| self.follow_outside_pools(run));
        }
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
    fn follow_root_words(&mut self, range: Range<usize>) {
        const LINE: usize = 64;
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

    fn follow_words(&mut self, range: Range<usize>) {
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
        (first..).step_by(8).zip(values).for_each(|(word, &value)| self.follow_value(value, word));
    }

    #[inline(always)]
    fn follow_value(&mut self, value: usize, word: usize) {
        if value.wrapping_sub(self.heap_start) < heapwarden_heap::EXTENT {
            self.follow_into_heap(value, word);
        }
        if self.pool_extent.contains(&value) {
            self.follow_into_pool(value, word);
        }
    }

    #[inline]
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

    #[inline]
    fn reach(&mut self, slot: usize, range: Range<usize>, word: usize) {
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
        arch::prefetch(range.start);
        self.pending.push([range.start, range.end]);
        if self.unmarked.is_multiple_of(BLOCKS_PER_PROGRESS) && self.show_progress {
            self.link.send(&Message::ScanProgress {
                done: (self.enrolled - self.unmarked) as u64,
                total: self.enrolled as u64,
            });
        }
    }
}
