//! Small spans: which one a thread takes slots from, and what happens as slots come back.

use heapwarden_sys::PAGE;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{U16, U32};
use heapwarden_sys::lock::{Guard, Hold, Lock};

use crate::cursor::Cursor;
use crate::pages::WantedPages;
use crate::region::DENSE;
use crate::span::List;
use crate::{Heap, Observer, Span, SpanKind, Tag, class};

pub const MAX_ARENAS: usize = 32;
/// The first [`class::COUNT`] are shared by all sites, and have their class for an id. [`class::LARGE`] is none.
pub const MAX_GROUPS: usize = 1 << 14;
/// The most that a thread takes at once: of slots never used, and of used ones.
const FRESH_BATCH: usize = 4096;
const REUSED_BATCH: usize = 32768;
/// Room that a site's old spans may waste, besides an eighth of its memory, before they take new blocks again.
const SEALED_ALLOWANCE: usize = 256 << 10;

/// Blocks of one size class, from one site or (site 0) from any.
pub struct Group {
    pub site: U32,
    pub class: U16,
    /// For the heap's owner, to chain a site's groups.
    pub next: U16,
    /// One more than the longest life of a block in a span that has since emptied; zero if none has.
    pub longest_life: U32,
}

/// A group's spans in one arena.
#[derive(Clone, Copy)]
struct Pool {
    current: u32,
    /// Spans with enough holes to be worth filling.
    listed: List,
    pages: u32,
    listed_pages: u32,
}

#[repr(u8)]
enum Standing {
    Current,
    Listed,
    Detached,
}

pub struct Pools(Area<Pool>);

#[repr(align(128))]
pub struct Arena(Lock<Pools>);

impl Arena {
    pub const fn new() -> Self {
        // SAFETY: a pool is made of integers.
        Self(Lock::new(Pools(unsafe { Area::new() })))
    }

    pub fn lock_to_hold(&self) -> &dyn Hold {
        &self.0
    }
}

impl Pools {
    fn of(&mut self, group: u16) -> Option<&mut Pool> {
        self.0.grow(usize::from(group) + 1)?;
        // SAFETY: the element is mapped, and `self` is borrowed exclusively.
        Some(unsafe { &mut *self.0.as_ptr().add(group.into()) })
    }
}

impl Pool {
    fn list(&mut self, heap: &Heap, span: &Span) {
        span.standing.set(Standing::Listed as u8);
        self.listed.push(heap, span);
        self.listed_pages += span.pages.get();
    }

    fn detach(&mut self, heap: &Heap, span: &Span) {
        if span.standing.get() == Standing::Listed as u8 {
            self.listed.remove(heap, span);
            self.listed_pages -= span.pages.get();
        } else if self.current == span.id() {
            self.current = 0;
        }
        span.standing.set(Standing::Detached as u8);
    }

    /// Whether an old span is to be left alone, so that its blocks age together (Hound's age segregation).
    fn seals(&self, heap: &Heap, span: &Span) -> bool {
        let allowance = SEALED_ALLOWANCE / PAGE + self.pages as usize / 8;
        usize::from(span.group()) > class::LARGE
            && heap.time_since(span.born.get()) > heap.seal_after.get()
            && self.listed_pages as usize <= allowance
    }
}

fn worth_filling(span: &Span) -> bool {
    span.hole_count.get() > span.touched.get() / 8
}

/// The length of a new span: a small share of its pool, adjusted to end close to a slot's end.
fn span_bytes(slot_size: usize, pool_bytes: usize) -> usize {
    let wanted = match pool_bytes >> 10 {
        ..512 => 16 << 10,
        512..2048 => 32 << 10,
        2048..16384 => 64 << 10,
        _ => 256 << 10,
    };
    let least = (2 * slot_size).next_multiple_of(PAGE).max(wanted);
    (least..least * 2).step_by(PAGE).find(|bytes| bytes % slot_size <= bytes / 32).unwrap_or(least)
}

impl Heap {
    pub(crate) fn start_pools(&self, arenas: usize, window: &mut Window) -> Option<()> {
        self.arena_count.set(arenas.clamp(1, MAX_ARENAS));
        self.arenas[0].0.lock().0.place_in_nursery(window, MAX_GROUPS);
        self.arenas[1..self.arena_count()].iter().for_each(|arena| arena.0.lock().0.place(window, MAX_GROUPS));
        self.groups.place_in_nursery(window, MAX_GROUPS);
        (0..=class::LARGE).try_for_each(|class| self.new_group(0, class).map(drop))
    }

    pub fn arena_count(&self) -> usize {
        self.arena_count.get()
    }

    pub fn group_count(&self) -> usize {
        self.group_count.get() as usize
    }

    #[inline]
    pub fn group(&self, id: u16) -> &Group {
        &self.groups.as_slice()[usize::from(id)]
    }

    /// Gives a site pages of its own for one class. Calls must not overlap.
    pub fn new_group(&self, site: u32, class: usize) -> Option<u16> {
        let id = Some(self.group_count()).filter(|&id| id < MAX_GROUPS)?;
        let group = self.groups.get_or_grow(id)?;
        group.site.set(site);
        group.class.set(class as u16);
        self.group_count.set(id as u32 + 1);
        Some(id as u16)
    }

    /// Fills an empty cursor, and returns by how many bytes that grew the group.
    pub(crate) fn refill(&self, arena: u8, group: u16, cursor: &Cursor, observer: &impl Observer) -> Option<usize> {
        let mut pools = self.lock_arena(arena);
        let pool = pools.of(group)?;
        loop {
            if let Some(span) = List(pool.current).first(self) {
                if let Some(grown) = self.claim(pool, span, cursor) {
                    return Some(grown);
                }
                pool.detach(self, span);
                self.place_span(pool, span, observer);
            }
            let span = match pool.listed.first(self).filter(|span| !pool.seals(self, span)) {
                Some(span) => {
                    pool.detach(self, span);
                    span
                }
                None => self.new_small_span(pool, arena, group, observer)?,
            };
            span.standing.set(Standing::Current as u8);
            span.next_word.set(0);
            pool.current = span.id();
        }
    }

    fn takes_blocks(&self, span: &Span) -> bool {
        !span.frozen.get() && !self.is_inherited(span)
    }

    /// Hands the cursor the next holes; or starts another pass over them; or hands it slots never used.
    fn claim(&self, pool: &Pool, span: &Span, cursor: &Cursor) -> Option<usize> {
        self.takes_blocks(span).then_some(())?;
        let (slot_size, touched) = (span.slot_size(), span.touched_slots());
        let fresh = usize::from(span.slots.get()) - touched;
        let words = &span.hole_words()[..touched.div_ceil(64)];
        let first_hole = |from: usize| (from..words.len()).find(|&word| words[word].get() != 0);
        let again = || {
            let enough = fresh == 0 || usize::from(span.hole_count.get()) * slot_size >= FRESH_BATCH;
            (enough && worth_filling(span) && !pool.seals(self, span)).then(|| first_hole(0))?
        };
        span.filled_at.set(self.now());
        if let Some(word) = first_hole(span.next_word.get().into()).or_else(again) {
            let mut left = 0;
            if 64 * slot_size > REUSED_BATCH {
                left = (0..REUSED_BATCH / slot_size).fold(words[word].get(), |bits, _| bits & bits.wrapping_sub(1));
            }
            let bits = words[word].get() ^ left;
            words[word].set(left);
            span.next_word.set(word as u16 + u16::from(left == 0));
            span.hole_count.set(span.hole_count.get() - bits.count_ones() as u16);
            cursor.fill(span, word * 64, bits, self.is_lean());
            return Some(0);
        }
        let count = fresh.min((FRESH_BATCH / slot_size).clamp(1, 64));
        (count > 0).then_some(())?;
        // SAFETY: the span has a tag for each of its slots.
        (touched..touched + count).for_each(|index| unsafe { Tag(0).store(span.tags.get(), index, self.is_lean()) });
        span.touched.set((touched + count) as u16);
        span.next_word.set(u16::MAX);
        span.set_fast_frees(true);
        cursor.fill(span, touched, u64::MAX >> (64 - count), self.is_lean());
        Some(count * slot_size)
    }

    fn metadata_bytes(&self, slots: usize) -> (usize, usize) {
        let bitmap = slots.div_ceil(64) * 8;
        (bitmap, bitmap + slots * if self.is_lean() { 2 } else { 4 })
    }

    fn new_small_span(&self, pool: &mut Pool, arena: u8, id: u16, observer: &impl Observer) -> Option<&Span> {
        let group = self.group(id);
        let slot_size = class::slot_size(group.class.get().into());
        let bytes = span_bytes(slot_size, pool.pages as usize * PAGE);
        let slots = bytes / slot_size;
        let (bitmap_bytes, metadata_bytes) = self.metadata_bytes(slots);
        let mut pages = self.pages.lock();
        let metadata = pages.store.take(metadata_bytes)?;
        let Some(span) = pages.take(self, WantedPages { region: DENSE, bytes, alignment: PAGE, for_slots: true })
        else {
            pages.store.give(metadata, metadata_bytes);
            return None;
        };
        drop(pages);
        span.holes.set(metadata);
        span.tags.set(metadata + bitmap_bytes);
        span.slot_size.set(slot_size as u32);
        span.reciprocal.set((1u64 << 32).div_ceil(slot_size as u64) as u32);
        span.slots.set(slots as u16);
        span.touched.set(0);
        span.hole_count.set(0);
        span.group.set(id);
        span.arena.set(arena);
        span.hole_words().iter().for_each(|word| word.set(0));
        span.kind.set(SpanKind::Small as u8);
        pool.pages += span.pages.get();
        observer.held(group.site.get(), bytes as isize);
        Some(span)
    }

    pub(crate) fn lock_arena(&self, arena: u8) -> Guard<'_, Pools> {
        self.arenas[usize::from(arena) % MAX_ARENAS].0.lock()
    }

    /// Takes back `count` slots, given as bits of one word. `pools` is their span's arena.
    #[inline(always)]
    pub(crate) fn add_holes(
        &self,
        pools: &mut Pools,
        span: &Span,
        word: usize,
        bits: u64,
        count: u16,
        observer: &impl Observer,
    ) {
        // SAFETY: the word is that of slots in this span.
        let word = unsafe { span.hole_words().get_unchecked(word) };
        word.set(word.get() | bits);
        let holes = span.hole_count.get() + count;
        span.hole_count.set(holes);
        let detached = span.standing.get() == Standing::Detached as u8;
        if (holes == span.touched.get() || (detached && worth_filling(span)))
            && let Some(pool) = pools.of(span.group())
        {
            self.place_span(pool, span, observer);
        }
    }

    /// Lists a span that has room, and gives back an empty one.
    #[inline(never)]
    fn place_span(&self, pool: &mut Pool, span: &Span, observer: &impl Observer) {
        let standing = span.standing.get();
        if span.occupied_slots() == 0 && (standing != Standing::Current as u8 || span.frozen.get()) {
            pool.detach(self, span);
            pool.pages -= span.pages.get();
            self.give_back_small_span(span, observer);
        } else if standing == Standing::Detached as u8 && worth_filling(span) && self.takes_blocks(span) {
            pool.list(self, span);
        }
    }

    /// Moves what a span knows of its freed blocks' lives to its group, and clears `freed_at`.
    pub(crate) fn forget_frees(&self, span: &Span) {
        let longest = &self.group(span.group()).longest_life;
        if span.life_bound() > longest.get() {
            longest.set(span.life_bound());
        }
        span.freed_at.set(0);
    }

    fn give_back_small_span(&self, span: &Span, observer: &impl Observer) {
        self.forget_frees(span);
        observer.held(self.group(span.group()).site.get(), -(span.range().len() as isize));
        if span.frozen.get() && !observer.thaw(span) {
            return;
        }
        let mut pages = self.pages.lock();
        pages.store.give(span.holes.get(), self.metadata_bytes(span.slots.get().into()).1);
        pages.give(self, span, true);
    }

    /// Runs `work` if the span is small, and keeps it so meanwhile, with no slot changing hands.
    pub(crate) fn with_small_span(&self, span: &Span, work: impl FnOnce()) {
        let arena = span.arena.get();
        let _pools = self.lock_arena(arena);
        if span.is(SpanKind::Small) && span.arena.get() == arena {
            work();
        }
    }

    /// Makes every free in a span that is being watched take the slow path, or lets it be fast again.
    pub fn divert_frees(&self, span: &Span, divert: bool) {
        self.with_small_span(span, || span.set_fast_frees(!divert));
    }

    /// Whether threads are still filling the span.
    pub fn is_filling(&self, span: &Span) -> bool {
        span.is(SpanKind::Small) && span.standing.get() == Standing::Current as u8
    }
}
