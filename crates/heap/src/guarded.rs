//! Blocks between two inaccessible pages, which become inaccessible themselves when freed.
//!
//! With guard regions, protection is a mark in the page table. Without, it is `mprotect`, and each live block costs
//! two of the process's limited number of mappings. The kernel refuses guard regions in locked memory, so the first
//! refusal turns the process over to `mprotect`; the marks made until then stay.

use core::ops::Range;

use heapwarden_sys::PAGE;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::cell::{Flag, Usize};
use heapwarden_sys::lock::{Hold, Lock};
use heapwarden_sys::memory::{self, MADV_GUARD_INSTALL, MADV_GUARD_REMOVE, READ_WRITE};

use crate::block::{self, CANARY};
use crate::large::describe_only_block;
use crate::pages::WantedPages;
use crate::region::GUARDED;
use crate::{Block, Heap, Observer, Span, SpanKind, State, Tag};

/// A freed block keeps its contents, so that a program can go on after a hit as it would have without us. A guard
/// region drops the pages, so small blocks are copied aside; larger ones are protected with their pages in place.
const COPY_UP_TO: usize = 16 << 10;
pub const KEEP_UP_TO: usize = 1 << 20;
/// What a freed block that uses up mappings counts for in the quarantine, at least.
const MAPPING_WEIGHT: usize = 16;
/// Bytes of saved contents for each unit of quarantine.
const SAVED_PER_WEIGHT: usize = 128;
const NOT_SAVED: u64 = u64::MAX;

/// Which end of the block touches a guard page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    End,
    Start,
}

/// Bits of a guarded span's `standing`.
const OPENED: u8 = 1;
const PROTECTED_IN_PLACE: u8 = 2;

pub struct Guards {
    regions_work: Flag,
    /// Whether guard regions worked at the start, so that any page may carry a mark.
    may_be_marked: Flag,
    live_blocks: Usize,
    live_bytes: Usize,
    freed: Lock<Freed>,
}

/// Freed blocks, oldest first, linked by `next`.
struct Freed {
    oldest: u32,
    newest: u32,
    weight: usize,
    most_weight: usize,
    saved: Area<u8>,
    saved_end: u64,
}

fn data_pages(span: &Span) -> Range<usize> {
    span.range().start + PAGE..span.range().end - PAGE
}

fn weight(span: &Span) -> usize {
    let kept_pages = if data_pages(span).len() <= KEEP_UP_TO { span.pages.get() as usize } else { 0 };
    if span.saved_at.get() == NOT_SAVED { (kept_pages * 4).max(MAPPING_WEIGHT) } else { 1 }
}

impl Guards {
    pub(crate) const fn new() -> Self {
        // SAFETY: zero is a valid byte.
        let saved = unsafe { Area::new() };
        let freed = Freed { oldest: 0, newest: 0, weight: 0, most_weight: 0, saved, saved_end: 0 };
        Self {
            regions_work: Flag::new(false),
            may_be_marked: Flag::new(false),
            live_blocks: Usize::new(0),
            live_bytes: Usize::new(0),
            freed: Lock::new(freed),
        }
    }

    pub(crate) fn place(&self, window: &mut Window) {
        self.freed.lock().saved.place(window, 1 << 30);
    }

    /// Called before the first guarded block. About `quarantine` small freed blocks stay inaccessible.
    pub fn start(&self, try_regions: bool, quarantine: usize) {
        // SAFETY: the range is empty; the kernel only says whether it knows the advice.
        self.regions_work.set(try_regions && unsafe { memory::advise(0..0, MADV_GUARD_INSTALL) }.is_ok());
        self.may_be_marked.set(self.uses_regions());
        self.freed.lock().most_weight = quarantine.max(COPY_UP_TO / SAVED_PER_WEIGHT * 2);
    }

    pub fn uses_regions(&self) -> bool {
        self.regions_work.get()
    }

    pub fn live_blocks(&self) -> usize {
        self.live_blocks.get()
    }

    /// The memory that live guarded blocks take beyond their sizes.
    pub fn overhead_bytes(&self) -> usize {
        self.live_bytes.get()
    }

    pub(crate) fn lock_to_hold(&self) -> &dyn Hold {
        &self.freed
    }

    pub(crate) fn map_inaccessible(&self, range: Range<usize>) -> Option<()> {
        if self.uses_regions() {
            memory::map_at(range.clone(), READ_WRITE).ok()?;
            // SAFETY: the range was mapped just now and nothing refers to it.
            unsafe {
                if self.mark(range.clone()) {
                    return Some(());
                }
                memory::unmap(range.clone());
            }
        }
        memory::map_at(range, libc::PROT_NONE).ok()
    }

    /// Makes the range a guard region, if those still work.
    ///
    /// # Safety
    /// The program has no right to the range.
    unsafe fn mark(&self, range: Range<usize>) -> bool {
        // SAFETY: passed on to the caller.
        let marked = self.uses_regions() && unsafe { memory::advise(range, MADV_GUARD_INSTALL) }.is_ok();
        if !marked {
            self.regions_work.set(false);
        }
        marked
    }

    fn open(&self, range: Range<usize>) -> bool {
        // SAFETY: making our own pages accessible loses nothing.
        unsafe {
            (!self.may_be_marked.get() || memory::advise(range.clone(), MADV_GUARD_REMOVE).is_ok())
                && (self.uses_regions() || memory::protect(range, READ_WRITE).is_ok())
        }
    }

    /// # Safety
    /// The program has no right to the range.
    unsafe fn close_and_discard(&self, range: Range<usize>) -> bool {
        // SAFETY: passed on to the caller.
        unsafe {
            self.mark(range.clone()) || self.discard(range.clone()) && memory::protect(range, libc::PROT_NONE).is_ok()
        }
    }

    /// Leaves the pages zeroed, whether they are locked or not.
    ///
    /// # Safety
    /// The program has no right to the range.
    unsafe fn discard(&self, range: Range<usize>) -> bool {
        /// Linux 5.18 and later.
        const MADV_DONTNEED_LOCKED: i32 = 24;
        // SAFETY: passed on to the caller; the pages are written only once they are open.
        unsafe {
            [libc::MADV_DONTNEED, MADV_DONTNEED_LOCKED]
                .iter()
                .any(|&advice| memory::advise(range.clone(), advice).is_ok())
                || self.open(range.clone()).then(|| block::fill(range, 0)).is_some()
        }
    }

    /// `freed` proves that the lock is held.
    fn count(&self, _freed: &mut Freed, block: &Block, sign: isize) {
        let overhead = data_pages(block.span).len() - block.size + size_of::<Span>();
        self.live_blocks.set(self.live_blocks().wrapping_add_signed(sign));
        self.live_bytes.set(self.overhead_bytes().wrapping_add_signed(sign * overhead as isize));
    }
}

impl Freed {
    fn saved_capacity(&self) -> u64 {
        (self.most_weight * SAVED_PER_WEIGHT) as u64
    }

    /// Returns the position of the copy. Copies do not wrap around, so each may run past the capacity.
    fn save(&mut self, block: &Block) -> Option<u64> {
        let (position, offset) = (self.saved_end, (self.saved_end % self.saved_capacity()) as usize);
        self.saved.grow(offset + block.size)?;
        // SAFETY: the block is still accessible, and the area was just grown to hold it.
        unsafe {
            core::ptr::copy_nonoverlapping(block.start as *const u8, self.saved.as_ptr().add(offset), block.size)
        };
        self.saved_end += block.size as u64;
        Some(position)
    }

    fn restore(&self, block: &Block) {
        let position = block.span.saved_at.get();
        if position != NOT_SAVED && self.saved_end - position <= self.saved_capacity() {
            let copy = self.saved.as_ptr().wrapping_add((position % self.saved_capacity()) as usize);
            // SAFETY: the copy has not been overwritten, and the block has just been made accessible.
            unsafe { core::ptr::copy_nonoverlapping(copy, block.start as *mut u8, block.size) };
        }
    }
}

impl Heap {
    /// The block is zeroed. `alignment` is at least 16.
    pub fn allocate_guarded(
        &self,
        size: usize,
        alignment: usize,
        side: Side,
        tag: Tag,
        observer: &impl Observer,
    ) -> Option<usize> {
        let bytes = size.max(1).checked_next_multiple_of(PAGE)?;
        let wanted = WantedPages { region: GUARDED, bytes: bytes.checked_add(2 * PAGE)?, alignment, for_slots: false };
        let span = self.pages.lock().take(self, wanted)?;
        if !self.guards.open(data_pages(span)) {
            self.pages.lock().give(self, span, false);
            return None;
        }
        // A block of no bytes stays within its page, where nothing else can be mistaken for it.
        let offset = PAGE + if side == Side::End { (bytes - size.max(1)) & !(alignment - 1) } else { 0 };
        describe_only_block(span, offset, size, tag.with_state(State::Free));
        span.standing.set(0);
        span.freed_site.set(0);
        span.kind.set(SpanKind::Guarded as u8);
        let block = self.block(span, 0);
        // SAFETY: both canaries lie in the pages just opened, outside the block.
        [block.front_canary(), block.canary()].into_iter().for_each(|canary| unsafe { block::fill(canary, CANARY) });
        span.tag.set(tag.0);
        self.guards.count(&mut self.guards.freed.lock(), &block, 1);
        observer.held(tag.site(), bytes as isize);
        Some(block.start)
    }

    /// Returns whether the block became inaccessible.
    ///
    /// # Safety
    /// The block is this heap's as it is now, and the caller's to change.
    pub unsafe fn free_guarded(&self, block: &Block, freed_site: u32, observer: &impl Observer) -> bool {
        let (span, guards, pages) = (block.span, &self.guards, data_pages(block.span));
        observer.held(block.tag.site(), -(pages.len() as isize));
        let mut freed = guards.freed.lock();
        guards.count(&mut freed, block, -1);
        span.freed_site.set(freed_site);
        // SAFETY: passed on to the caller.
        unsafe { self.set_state(block, State::Quarantined) };
        let saved_at = if guards.uses_regions() && block.size <= COPY_UP_TO { freed.save(block) } else { None };
        span.saved_at.set(saved_at.unwrap_or(NOT_SAVED));
        let keep_pages = saved_at.is_none() && pages.len() <= KEEP_UP_TO;
        // SAFETY: the program has given the block up, and the fault handler expects hits on it.
        let closed = unsafe {
            !keep_pages && guards.close_and_discard(pages.clone()) || {
                span.standing.set(span.standing.get() | PROTECTED_IN_PLACE);
                memory::protect(pages, libc::PROT_NONE).is_ok()
            }
        };
        span.next.set(0);
        match core::mem::replace(&mut freed.newest, span.id()) {
            0 => freed.oldest = span.id(),
            newest => self.span(newest).next.set(span.id()),
        }
        freed.weight += weight(span);
        let most_weight = freed.most_weight;
        self.shrink_guarded_quarantine(&mut freed, most_weight);
        closed
    }

    /// Gives back the mappings that freed blocks take, all but the newest's.
    pub fn empty_guarded_quarantine(&self) {
        self.shrink_guarded_quarantine(&mut self.guards.freed.lock(), 0);
    }

    fn shrink_guarded_quarantine(&self, freed: &mut Freed, most_weight: usize) {
        while freed.weight > most_weight && freed.oldest != freed.newest {
            let oldest = self.span(freed.oldest);
            freed.oldest = oldest.next.get();
            freed.weight -= weight(oldest);
            self.recycle_guarded(oldest);
        }
    }

    /// A span that cannot be made inaccessible again is left out of use.
    fn recycle_guarded(&self, span: &Span) {
        // SAFETY: the block was freed long ago.
        let closed = span.standing.get() == 0
            || unsafe {
                self.guards.close_and_discard(span.range())
                    && (!self.guards.uses_regions() || memory::protect(span.range(), READ_WRITE).is_ok())
            };
        if closed {
            self.pages.lock().give(self, span, false);
        }
    }

    /// Whether the heap itself keeps this address of a guarded block's span inaccessible.
    pub fn is_guarding(&self, block: &Block, address: usize) -> bool {
        block.span.is(SpanKind::Guarded)
            && (block.tag.is(State::Quarantined) || !data_pages(block.span).contains(&address))
    }

    /// Lets the program carry on after a hit at `address`.
    ///
    /// # Safety
    /// The block is a guarded one of this heap's, and the address lies in its span.
    pub unsafe fn open_guard(&self, block: &Block, address: usize) -> bool {
        let (span, pages) = (block.span, data_pages(block.span));
        let freed = self.guards.freed.lock();
        let standing = span.standing.get();
        span.standing.set(standing | OPENED);
        if !pages.contains(&address) {
            return self.guards.open(address / PAGE * PAGE..(address / PAGE + 1) * PAGE);
        }
        if standing & PROTECTED_IN_PLACE != 0 {
            // SAFETY: making our own pages accessible loses nothing.
            return unsafe { memory::protect(pages, READ_WRITE) }.is_ok();
        }
        let opened = self.guards.open(pages);
        if opened {
            freed.restore(block);
            span.standing.set(standing | OPENED | PROTECTED_IN_PLACE);
        }
        opened
    }

    /// Whether the program has hit one of the block's guards, after which its canaries tell nothing new.
    pub fn was_hit(&self, block: &Block) -> bool {
        block.span.is(SpanKind::Guarded) && block.span.standing.get() & OPENED != 0
    }

    /// The range that guarded blocks lie in.
    pub fn guarded_range(&self) -> Range<usize> {
        self.regions[GUARDED].base.get()..self.regions[GUARDED].top()
    }
}
