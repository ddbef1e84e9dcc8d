//! Adds up what each site holds. It looks mostly at spans and not at blocks, and other threads run meanwhile.

use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, Release};

use heapwarden_heap::{SpanKind, State};
use heapwarden_host::descriptors::holds_a_stack;
use heapwarden_protocol::{Extent, Resource, Slot};

use super::books::Books;
use super::ranges::Owner;
use super::{Growth, samples};

/// A smaller block is taken to be resident.
const EXTENT_FROM: usize = 128 << 10;
/// The last quarter of a list is kept for ranges this long, which are the ones that may be mostly untouched.
const VAST: usize = 4 << 20;
/// Shared pages are gone through block by block while they hold about this many, or fewer.
const MOST_SHARED_BLOCKS: i64 = 64 << 10;

struct Listing<'a> {
    extents: &'a [Extent],
    count: usize,
}

impl Listing<'_> {
    fn add(&mut self, books: &mut Books, owner: Owner, range: Range<usize>, count: i64) {
        let room = self.extents.len() - if range.len() < VAST { self.extents.len() / 4 } else { 0 };
        if self.count < room {
            self.extents[self.count].set(range.clone(), books.add_extent(owner, range.len(), count));
            self.count += 1;
        } else {
            books.add(owner, range.len() as i64, count);
        }
    }
}

/// What a survey finds in the heap.
enum Holding {
    /// Slots of the site that has these pages to itself; negative for those that the program does not have.
    Slots {
        site: u32,
        bytes: i64,
        count: i64,
    },
    Block {
        site: u32,
        range: Range<usize>,
    },
}

impl Growth {
    /// Returns the bytes in use, and the number of allocations so far.
    fn for_each_holding(&self, mut visit: impl FnMut(Holding)) -> (u64, u64) {
        let (heap, mut live) = (self.heap, 0);
        let slots = |span: &heapwarden_heap::Span, count: i64| {
            let site = heap.group(span.group()).site.get();
            Holding::Slots { site, bytes: count * span.slot_size() as i64, count }
        };
        let mut count = |holding: Holding| {
            live += match &holding {
                Holding::Slots { bytes, .. } => *bytes,
                Holding::Block { range, .. } => range.len() as i64,
            };
            visit(holding);
        };
        for span in heap.spans() {
            if span.is(SpanKind::Small) {
                count(slots(span, span.occupied_slots() as i64));
            } else if let Some((range, site)) = heap.lone_block(span) {
                count(Holding::Block { site, range });
            }
        }
        let by_thread = self
            .threads
            .all()
            .map(|thread| thread.local.for_each_idle(heap, |span, idle| count(slots(span, -(idle as i64)))));
        let allocations = by_thread.sum();
        (live.max(0) as u64, allocations)
    }

    pub(super) fn allocations(&self) -> u64 {
        self.threads.all().map(|thread| thread.local.for_each_idle(self.heap, |_, _| {})).sum()
    }

    /// Renews the totals alone, which is all that a process that is ending has a use for.
    pub(super) fn total(&self, books: &mut Books, slot: &Slot) {
        publish_totals(books, slot, self.for_each_holding(|_| {}));
    }

    pub(super) fn survey(&self, books: &mut Books, slot: &Slot) -> Option<()> {
        books.begin()?;
        let totals = &slot.totals;
        let surveys = totals.surveys.load(Relaxed) | 1;
        totals.surveys.store(surveys, Release);

        let (mut blocks, samples_home) = (Listing { extents: &slot.ledger.blocks, count: 0 }, self.samples_home.get());
        let heap = |site| Owner { site, resource: Resource::Heap };
        let mut shared_blocks = 0;
        let in_all = self.for_each_holding(|holding| match holding {
            Holding::Slots { site, .. } if site == samples_home && site != 0 => {}
            Holding::Slots { site, bytes, count } => {
                shared_blocks += if site == 0 { count } else { 0 };
                books.add(heap(site), bytes, count)
            }
            Holding::Block { site, range } if range.len() < EXTENT_FROM => books.add(heap(site), range.len() as i64, 1),
            Holding::Block { site, range } => blocks.add(books, heap(site), range, 1),
        });
        totals.blocks.store(blocks.count as u32, Release);
        // The margin keeps a heap near the limit from changing its accounts at every survey.
        books.reads_tags = shared_blocks <= MOST_SHARED_BLOCKS << u8::from(books.reads_tags) && !self.heap.is_lean();
        if books.reads_tags {
            self.divide_shared(books);
        }
        if samples_home != 0 {
            self.add_samples(books, samples_home);
        }

        let mut mappings = Listing { extents: &slot.ledger.mappings, count: 0 };
        for piece in self.mappings.lock().all() {
            mappings.add(books, piece.owner, piece.start..piece.end, piece.count.into());
        }
        totals.mappings.store(mappings.count as u32, Release);

        self.thread_stacks.lock().retain(|thread| {
            let is_held = holds_a_stack(thread.start, self.heap.extent().contains(&thread.start));
            is_held.then(|| books.add(thread.owner, 0, 1)).is_some()
        });
        self.descriptors.for_each(|site| books.add(Owner { site, resource: Resource::Descriptor }, 0, 1));

        books.publish(slot);
        publish_totals(books, slot, in_all);
        totals.surveys.store(surveys.wrapping_add(1).max(2), Release);
        Some(())
    }

    /// A slow leak may fill the gaps in shared pages for hours, and never earn pages of its own.
    fn divide_shared(&self, books: &mut Books) {
        let (heap, owner) = (self.heap, |site| Owner { site, resource: Resource::Heap });
        let is_shared = |span: &&heapwarden_heap::Span| heap.group(span.group()).site.get() == 0;
        for span in heap.spans().filter(|span| span.is(SpanKind::Small)).filter(is_shared) {
            heap.for_each_slot(span, |block| {
                if block.tag.is_live() {
                    books.add(owner(block.tag.site()), span.slot_size() as i64, 1);
                    books.add(owner(0), -(span.slot_size() as i64), -1);
                }
            });
        }
    }

    fn add_samples(&self, books: &mut Books, home: u32) {
        let heap = self.heap;
        for span in heap.spans().filter(|span| heap.group(span.group()).site.get() == home) {
            heap.for_each_slot(span, |block| {
                if block.tag.is(State::Excused) {
                    let (bytes, count) = samples::stands_for(block.size);
                    books.add(Owner { site: block.tag.site(), resource: Resource::ScriptObjects }, bytes, count);
                }
            });
        }
    }
}

fn publish_totals(books: &mut Books, slot: &Slot, (live, allocations): (u64, u64)) {
    books.peak_bytes = books.peak_bytes.max(live);
    slot.totals.live_bytes.store(live, Relaxed);
    slot.totals.peak_bytes.store(books.peak_bytes, Relaxed);
    slot.totals.allocations.store(allocations.saturating_sub(books.inherited_allocations), Relaxed);
}
