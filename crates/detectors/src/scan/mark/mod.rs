//! A conservative mark: any aligned word that points into a live block, or just past it, keeps the block.

mod follow;

use core::ops::Range;

use heapwarden_arch as arch;
use heapwarden_heap::{Block, Heap, Span, State};
use heapwarden_host::{Found, Host};
use heapwarden_link::Link;
use heapwarden_protocol::Heuristics;
use heapwarden_sys::area::Scratch;
use heapwarden_sys::residency::Residency;

use super::Scanner;
use super::probing::Probing;
use super::roots::{Kind, Roots};
use crate::AnnouncedBlock;

/// How far ahead a pass over a span asks for memory.
const SLOTS_AHEAD: usize = 16;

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
    residency: &'a Residency,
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
    /// Some live blocks cannot be leaks, and so are roots.
    has_outsiders: bool,
    /// The objects' variables have been followed already.
    has_seen_globals: bool,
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
        residency: &'a Residency,
        announced: &[AnnouncedBlock],
        with_paths: bool,
        show_progress: bool,
    ) -> Option<Self> {
        let Scanner { heap, host, link, ref spare, .. } = *scanner;
        let pool_blocks = sorted(heap, announced)?;
        let pool_extent = pool_blocks
            .first()
            .zip(pool_blocks.last())
            .map_or(0..0, |(first, last)| first.start..last.start + last.size + 1);
        // SAFETY: zero is a valid index, address and mark.
        unsafe {
            let (mut first_of_span, mut heap_slots) = (spare.zeroed::<usize>(heap.span_count())?, 0);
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
                residency,
                first_of_span,
                marks: spare.zeroed(slots)?,
                referrers: if with_paths { Scratch::zeroed(slots) } else { None },
                pending: spare.with_capacity(slots)?,
                next_pending: 0,
                pool_blocks,
                pool_extent,
                heap_start: heap.extent().start,
                heap_slots,
                enrolled: 0,
                unmarked: 0,
                has_outsiders: false,
                has_seen_globals: false,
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
            let (marks, mut unmarked) = (&mut self.marks[first..first + span.touched_slots()], 0);
            for (block, mark) in self.heap.blocks(span).zip(marks) {
                // The processor does not look ahead across the end of a page.
                arch::prefetch(block.start + block.room * (SLOTS_AHEAD + 1) - 1);
                if !block.tag.is_live() {
                    continue;
                }
                visit(&block);
                if is_candidate(self.heap, &block) {
                    (*mark, unmarked) = (Mark::Unmarked, unmarked + 1);
                } else {
                    self.has_outsiders = true;
                }
            }
            self.unmarked += unmarked;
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

    /// The variables of the objects that the process started with, apart from ours.
    fn globals(&self) -> impl Iterator<Item = Range<usize>> + use<> {
        let (host, ours) = (self.host, heapwarden_host::own_object());
        let objects = host.first_objects().filter(move |&object| !core::ptr::eq(object, ours));
        objects.filter_map(|object| host.find_whole(object)).flat_map(Found::into_writable_segments)
    }

    /// In most small processes these reach every block, and then no other root has to be looked for.
    pub fn mark_from_globals(&mut self) {
        // A thread's stack may be among them, with its dead part; and a path should start at the nearest root of all.
        self.has_seen_globals =
            self.host.is_single_threaded() && self.referrers.is_none() && self.residency.knows_written_pages();
        let (residency, mut globals) = (self.residency, self.globals());
        while self.has_seen_globals
            && self.unmarked > 0
            && let Some(segment) = globals.next()
        {
            residency.for_each_run(segment, false, |run| self.follow_root_words(run));
            self.follow_pending();
        }
    }

    /// Visits what [`Roots`] must leave out: the marker's own tables, and what it has followed.
    pub fn for_each_skipped(&self, skip: &mut dyn FnMut(Range<usize>)) {
        let tables = [self.first_of_span.range(), self.marks.range(), self.pending.range(), self.pool_blocks.range()];
        let followed = self.has_seen_globals.then(|| self.globals()).into_iter().flatten();
        tables.into_iter().chain(self.referrers.as_ref().map(Scratch::range)).chain(followed).for_each(skip);
    }

    /// Stops as soon as every block is reached, so the costly roots come last.
    pub fn mark_from(&mut self, roots: &Roots) {
        let residency = self.residency;
        for costly in [false, true] {
            for root in roots
                .ranges
                .iter()
                .filter(|root| matches!(root.kind, Kind::Shared | Kind::Sealed | Kind::Code) == costly)
            {
                match root.kind {
                    _ if self.unmarked == 0 => return,
                    Kind::Registers => self.follow_words(root.start..root.end),
                    Kind::Shared => {
                        residency.for_each_shared_run(root.start..root.end, |run| self.follow_root_words(run))
                    }
                    Kind::Code => residency.for_each_run(root.start..root.end, false, |run| self.follow_code(run)),
                    _ => residency.for_each_run(root.start..root.end, false, |run| self.follow_root_words(run)),
                }
                if self.referrers.is_none() {
                    self.follow_pending();
                }
            }
            self.follow_pending();
        }
        let heap = self.heap;
        let has_outsiders = self.has_outsiders;
        for span in heap.spans().take_while(|_| has_outsiders) {
            if self.unmarked == 0 {
                return;
            }
            heap.blocks(span)
                .filter(|block| block.tag.is_live() && !is_candidate(heap, block))
                .for_each(|block| self.follow_block(block.range()));
            self.follow_pending();
        }
        for index in 0..self.pool_blocks.len() {
            if self.pool_mark(index) == Mark::Outside {
                self.follow_words(self.pool_range(index));
            }
        }
        self.follow_pending();
    }

    /// For pointers that lie in no memory of the process's.
    pub fn mark_values(&mut self, values: &[usize]) {
        values.iter().for_each(|&value| self.follow_value(value, 0));
        self.follow_pending();
    }

    /// The blocks that are still in doubt, and all that they lead to, are possibly lost.
    pub fn settle_doubts(&mut self) {
        if self.doubts.take().is_some() && self.unmarked > 0 {
            self.found = Mark::Possible;
            self.for_each_slot(Mark::Doubted, |marker, slot, range| marker.reach(slot, range, 0));
            self.follow_pending();
        }
    }

    /// The marks of a span's slots.
    pub(super) fn marks_in(&self, span: &Span) -> &[Mark] {
        &self.marks[self.first_of_span[span.id() as usize]..][..span.touched_slots()]
    }

    /// Visits those that have the mark when their turn comes.
    fn for_each_slot(&mut self, mark: Mark, visit: impl Fn(&mut Self, usize, Range<usize>)) {
        let heap = self.heap;
        for span in heap.spans() {
            let first = self.first_of_span[span.id() as usize];
            for index in 0..span.touched_slots() {
                if self.marks[first + index] == mark {
                    let block = heap.block(span, index);
                    arch::prefetch(block.start + block.room * SLOTS_AHEAD);
                    visit(self, first + index, block.range());
                }
            }
        }
        for index in 0..self.pool_blocks.len() {
            if self.pool_mark(index) == mark {
                visit(self, self.heap_slots + index, self.pool_range(index));
            }
        }
    }

    /// Sorts the unmarked blocks into direct and indirect leaks, as Memcheck does.
    pub(super) fn classify(&mut self) {
        (self.found, self.referrers) = (Mark::Indirect, None);
        self.pending.truncate(0);
        // SAFETY: zero is a valid size.
        self.dependent = unsafe { Scratch::zeroed(self.marks.len()) };
        self.for_each_slot(Mark::Unmarked, Self::lead);
    }

    #[inline]
    fn lead(&mut self, slot: usize, range: Range<usize>) {
        self.leader = usize::MAX;
        self.reach(slot, range, 0);
        (self.marks[slot], self.leader, self.led) = (Mark::Direct, slot, 0);
        self.follow_pending();
        if let Some(dependent) = self.dependent.as_mut().filter(|_| self.led > 0) {
            dependent[slot] = self.led;
        }
    }

    fn pool_range(&self, index: usize) -> Range<usize> {
        self.pool_blocks[index].start..self.pool_blocks[index].start + self.pool_blocks[index].size
    }
}
