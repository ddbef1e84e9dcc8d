//! The allocator. All that it knows about a block is kept out of band, where an overflow cannot reach it.
//!
//! Address ranges ([`region`]) are cut into [`Span`]s of whole pages. A span is one large block, one guarded block, or
//! slots of one size class. Small spans belong to a [`Group`]: a size class that all sites share, or one that a busy
//! site has to itself. A thread takes slots through cursors and frees into its own quarantine, both without a
//! lock; it locks an arena once for each batch.
//!
//! Locks are taken in this order: guards, arenas, pages, then whatever the [`Observer`] takes.
#![cfg_attr(not(test), no_std)]

mod block;
pub mod class;
mod clock;
mod cursor;
mod damage;
mod guarded;
mod large;
mod local;
mod pages;
mod pool;
mod region;
mod span;
mod sweep;
mod tag;

use core::ops::Range;

use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{Flag, U16, U32, U64, Usize};
use heapwarden_sys::lock::{Hold, Lock};

use pages::Pages;
use pool::Arena;
use region::{REGIONS, Region};

pub use block::{Block, is_poison};
pub use damage::{Damage, DamageKind};
pub use guarded::{Guards, KEEP_UP_TO, Side};
pub use local::{Local, LocalView};
pub use pool::{Group, MAX_ARENAS, MAX_GROUPS};
pub use span::{Span, SpanKind};
pub use tag::{MAX_SITES, State, Tag, bell_bit};

/// The length of the range that blocks lie in, from [`Config::base`].
pub const EXTENT: usize = REGIONS * region::STRIDE;

pub struct Config {
    /// Aligned to a huge page.
    pub base: usize,
    pub arenas: usize,
    /// Keep one bit of the site for each small block.
    pub lean: bool,
    /// Another tool checks every access. Blocks stay close together from `base` up, have this many bytes between them
    /// and wait in quarantine whole. Canaries and poison are not checked.
    pub red_zone: Option<usize>,
    /// From a block to that tool's record of it, if it keeps one.
    pub shadow_offset: Option<usize>,
    pub huge_pages: bool,
    /// A site's span takes no new blocks once it is this old by [`Heap::now`], unless too much room would be wasted.
    pub seal_after: u32,
}

/// Told of what happens in the heap.
pub trait Observer {
    /// A site took or gave back memory of its own. Heap locks may be held.
    fn held(&self, site: u32, bytes: isize);
    /// No heap lock is held.
    fn damaged(&self, damage: Damage);
    /// A [frozen](Span::frozen) span is empty, and its pages are about to be used again, unless this returns false.
    /// Its arena is locked.
    fn thaw(&self, span: &Span) -> bool;
}

pub struct Heap {
    regions: [Region; REGIONS],
    spans: Area<Span>,
    span_count: U32,
    lean: Flag,
    checked: Flag,
    /// The fewest bytes between a block's end and its slot's.
    padding: Usize,
    seal_after: U32,
    /// Milliseconds of CPU time, as last set by the owner. Spans keep its low half.
    clock: U64,
    /// Raised by each fork. Spans of earlier generations hold inherited blocks, and take no new ones.
    generation: U16,
    groups: Area<Group>,
    group_count: U32,
    arena_count: Usize,
    arenas: [Arena; MAX_ARENAS],
    pages: Lock<Pages>,
    /// A copy of the pages' own figure.
    in_spans: Usize,
    released: large::Released,
    pub guards: Guards,
}

/// Bytes, by what they are used for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    pub mapped: usize,
    pub in_spans: usize,
    /// Free, but perhaps still resident.
    pub dirty: usize,
    pub metadata: usize,
}

impl Default for Heap {
    fn default() -> Self {
        Self::new()
    }
}

impl Heap {
    pub const fn new() -> Self {
        Self {
            regions: [const { Region::new() }; REGIONS],
            // SAFETY: a span is made of integers.
            spans: unsafe { Area::new() },
            span_count: U32::new(0),
            lean: Flag::new(false),
            checked: Flag::new(false),
            padding: Usize::new(0),
            seal_after: U32::new(0),
            clock: U64::new(0),
            generation: U16::new(0),
            // SAFETY: a group is made of integers.
            groups: unsafe { Area::new() },
            group_count: U32::new(0),
            arena_count: Usize::new(0),
            arenas: [const { Arena::new() }; MAX_ARENAS],
            pages: Lock::new(Pages::new()),
            in_spans: Usize::new(0),
            released: large::Released::new(),
            guards: Guards::new(),
        }
    }

    /// Called once, before any other use. Metadata goes in `window`.
    pub fn start(&self, config: &Config, window: &mut Window) -> Option<()> {
        self.lean.set(config.lean);
        self.checked.set(config.red_zone.is_some());
        self.padding.set(config.red_zone.unwrap_or(1));
        self.seal_after.set(config.seal_after);
        for (index, region) in self.regions.iter().enumerate() {
            region.place(config.base + index * region::STRIDE, window);
        }
        self.spans.place(window, 1 << 29);
        // Span 0 stands for "none".
        self.spans.grow(1)?;
        self.span_count.set(1);
        self.pages.lock().start(config.huge_pages, config.shadow_offset, window);
        self.released.place(window);
        self.guards.place(window);
        self.start_pools(config.arenas, window)
    }

    pub fn extent(&self) -> Range<usize> {
        self.regions[0].base.get()..self.regions[0].base.get() + EXTENT
    }

    pub fn is_lean(&self) -> bool {
        self.lean.get()
    }

    /// Whether another tool checks every access; see [`Config::red_zone`].
    pub fn is_checked(&self) -> bool {
        self.checked.get()
    }

    /// The class of an ordinarily aligned block, or [`class::LARGE`].
    pub fn class_for(&self, size: usize) -> usize {
        class::holding(size.saturating_add(self.padding.get()))
    }

    /// As [`Self::class_for`], for any power-of-two alignment.
    pub fn aligned_class_for(&self, size: usize, alignment: usize) -> usize {
        class::aligned(self.class_for(size), alignment)
    }

    /// Panics unless the id is below [`Self::span_count`].
    #[inline]
    pub fn span(&self, id: u32) -> &Span {
        &self.spans.as_slice()[id as usize]
    }

    /// # Safety
    /// The id comes from the heap's own metadata.
    #[inline(always)]
    unsafe fn span_unchecked(&self, id: u32) -> &Span {
        // SAFETY: the table was grown before the id was given out, and never shrinks.
        unsafe { &*self.spans.as_ptr().add(id as usize) }
    }

    /// One more than the highest span id.
    pub fn span_count(&self) -> usize {
        self.span_count.get() as usize
    }

    /// The spans that hold blocks. Without [`Self::locks`], others may change them meanwhile.
    pub fn spans(&self) -> impl Iterator<Item = &Span> {
        self.spans.as_slice().iter().take(self.span_count()).filter(|span| span.holds_blocks())
    }

    /// The span of blocks that covers an address, whatever the address is.
    #[inline]
    pub fn span_at(&self, address: usize) -> Option<&Span> {
        let region = self.regions.get(address.wrapping_sub(self.regions[0].base.get()) / region::STRIDE)?;
        // SAFETY: the ids come from the region's maps.
        let span = |id: u32| unsafe { self.span_unchecked(id) };
        let covers = |id| Some(span(id)).filter(|span| span.holds_blocks() && span.range().contains(&address));
        covers(region.fine_entry(address)?).or_else(|| covers(region.coarse_entry(address)?))
    }

    /// The block whose slot covers an address, live or not. A slot that was never used has none.
    #[inline]
    pub fn block_at(&self, address: usize) -> Option<Block<'_>> {
        self.slot_at(address).map(|(span, index)| self.block(span, index))
    }

    /// As [`Self::block_at`], without reading the tag.
    #[inline]
    pub fn slot_at(&self, address: usize) -> Option<(&Span, usize)> {
        let span = self.span_at(address)?;
        let index = span.slot_at(address);
        (index < span.touched_slots()).then_some((span, index))
    }

    /// Every slot of a span that has ever been handed to a thread.
    pub fn blocks<'a>(&'a self, span: &'a Span) -> impl Iterator<Item = Block<'a>> {
        (0..span.touched.get().into()).map(move |index| self.block(span, index))
    }

    /// [`Footprint::in_spans`], without waiting for a lock.
    pub fn bytes_in_spans(&self) -> usize {
        self.in_spans.get()
    }

    pub fn footprint(&self) -> Footprint {
        let mut footprint = self.pages.lock().footprint();
        footprint.mapped = self.regions.iter().map(|region| region.mapped.get()).sum();
        footprint.metadata += self.span_count() * size_of::<Span>();
        footprint
    }

    /// The slots that are live, in a quarantine or claimed by a thread; for a block alone in its span, its size.
    pub fn occupied_bytes(&self) -> usize {
        let live_size =
            |span| Some(self.block(span, 0)).filter(|block| block.tag.is_live()).map_or(0, |block| block.size);
        self.spans()
            .map(
                |span| {
                    if span.is(SpanKind::Small) { span.occupied_slots() * span.slot_size() } else { live_size(span) }
                },
            )
            .sum()
    }

    /// Every lock, in order. Holding them all freezes the spans.
    pub fn locks(&self) -> impl DoubleEndedIterator<Item = &dyn Hold> {
        let arenas = self.arenas[..self.arena_count.get()].iter().map(Arena::lock_to_hold);
        [self.guards.lock_to_hold()].into_iter().chain(arenas).chain([&self.pages as &dyn Hold])
    }

    /// Called in the child of a fork, so that its own blocks can be told from inherited ones.
    pub fn begin_generation(&self) {
        self.generation.set(self.generation.get().wrapping_add(1));
        self.clock.set(0);
    }

    pub fn is_inherited(&self, span: &Span) -> bool {
        span.generation.get() != self.generation.get()
    }
}
