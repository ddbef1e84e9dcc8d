//! One block: its tag, the canary after it and the poison in it once it is freed.

use core::ops::Range;

use heapwarden_arch::bytes;
use heapwarden_sys::PAGE;

use crate::{Heap, Span, SpanKind, State, Tag};

/// Neither is zero, ASCII or part of any UTF-8 text, and a pointer made of either is not canonical.
pub const CANARY: u8 = 0xc1;
pub const POISON: u8 = 0xf5;
pub const CANARY_BYTES: usize = 16;
pub const POISON_BYTES: usize = 64;

#[derive(Clone, Copy)]
pub struct Block<'a> {
    pub span: &'a Span,
    pub index: usize,
    pub start: usize,
    pub size: usize,
    /// The bytes from `start` to the end of the slot, or to the guard page.
    pub room: usize,
    pub tag: Tag,
}

impl Block<'_> {
    pub fn range(&self) -> Range<usize> {
        self.start..self.start + self.size
    }

    /// Bytes on each page that [`Heap::inspect`] reads of an undamaged block.
    pub fn watched_bytes(&self) -> Range<usize> {
        match self.tag.is_live() {
            true if self.span.is(SpanKind::Guarded) => self.front_canary().start..self.canary().end,
            true => self.canary(),
            false => self.poison(),
        }
    }

    /// # Safety
    /// The block is live, and its canary can be written.
    pub unsafe fn renew_canary(&self) {
        // SAFETY: passed on to the caller.
        unsafe { fill(self.canary(), CANARY) }
    }

    pub(crate) fn canary(&self) -> Range<usize> {
        self.start + self.size..self.start + self.room.min(self.size + CANARY_BYTES)
    }

    /// Only a guarded block has one: the end of another's slot lies before any other.
    pub(crate) fn front_canary(&self) -> Range<usize> {
        let spare = if self.span.is(SpanKind::Guarded) { self.start % PAGE } else { 0 };
        self.start - spare.min(CANARY_BYTES)..self.start
    }

    pub(crate) fn poison(&self) -> Range<usize> {
        self.start..self.start + self.room.min(POISON_BYTES)
    }
}

impl Heap {
    #[inline(always)]
    pub fn block<'a>(&self, span: &'a Span, index: usize) -> Block<'a> {
        if span.is(SpanKind::Small) {
            let room = span.slot_size();
            assert!(index < span.slots.get().into());
            // SAFETY: the span has a tag for each of its slots.
            let tag = unsafe { Tag::load(span.tags.get(), index, self.is_lean()) };
            return Block {
                span,
                index,
                start: span.start.get() + index * room,
                size: room.saturating_sub(tag.slack()),
                room,
                tag,
            };
        }
        let start = span.start.get() + span.offset.get() as usize;
        let end = span.range().end - if span.is(SpanKind::Guarded) { PAGE } else { 0 };
        Block {
            span,
            index: 0,
            start,
            size: span.size.get(),
            room: end.saturating_sub(start),
            tag: Tag(span.tag.get()),
        }
    }

    /// The site that allocated a block; zero if a lean heap no longer knows.
    pub fn site_of(&self, block: &Block) -> u32 {
        let from_group = self.is_lean() && block.span.is(SpanKind::Small);
        if from_group { self.group(block.span.group()).site.get() } else { block.tag.site() }
    }

    /// # Safety
    /// The block is this heap's as it is now, and the caller's to change.
    pub unsafe fn set_state(&self, block: &Block, state: State) {
        let tag = block.tag.with_state(state);
        if block.span.is(SpanKind::Small) {
            // SAFETY: the index is that of a block in this span.
            unsafe { tag.store(block.span.tags.get(), block.index, self.is_lean()) }
        } else {
            block.span.tag.set(tag.0);
        }
    }

    /// Gives a live small block a new size and tag where it lies, if its slot suits the size.
    ///
    /// # Safety
    /// The block is this heap's as it is now, and the caller's to change.
    pub unsafe fn resize_small(&self, block: &Block, size: usize, tag: Tag) -> bool {
        let slack = block.room.wrapping_sub(size);
        let suits =
            (self.padding.get()..=Tag::MAX_SLACK.min(block.room / 2 + 16)).contains(&slack) && size < block.room;
        if suits {
            // A scan that interrupts then follows the block's pointers and does not look for its canary.
            // SAFETY: the bytes past the new size are in the caller's slot, and the index is its block's.
            unsafe {
                self.set_state(block, State::Excused);
                fill(Block { size, ..*block }.canary(), CANARY);
                tag.store_new(block.span.tags.get(), block.index, self.is_lean(), block.start, slack);
            }
        }
        suits
    }
}

/// # Safety
/// The range is heap memory that the program has no right to.
pub unsafe fn fill(range: Range<usize>, byte: u8) {
    // SAFETY: passed on to the caller.
    unsafe { core::ptr::write_bytes(range.start as *mut u8, byte, range.len()) }
}

/// Writes the canary of a new block. One store does, as it may overwrite the block's own, undefined, last bytes.
///
/// # Safety
/// `room` bytes at `start`, at least 16, are the caller's.
#[inline(always)]
pub unsafe fn write_canary(start: usize, size: usize, room: usize) {
    // SAFETY: the store ends within the slot.
    unsafe { ((start + size.min(room - CANARY_BYTES)) as *mut [u8; CANARY_BYTES]).write([CANARY; CANARY_BYTES]) }
}

/// # Safety
/// `room` bytes at `start`, at least 16 and at least `slack`, are readable.
#[inline(always)]
pub unsafe fn canary_is_whole(start: usize, slack: usize, room: usize) -> bool {
    let reach = slack.max(CANARY_BYTES);
    // SAFETY: the load lies within the slot.
    let equal = unsafe { bytes::equal_mask(start + room - reach, CANARY) };
    (equal ^ 0xffff) >> (reach - slack) == 0
}

/// Four vectors cover the poison of any slot, overlapping in a short one, with no branch on its size.
#[inline(always)]
fn poison_offsets(room: usize) -> [usize; POISON_BYTES / 16] {
    let last = room.min(POISON_BYTES) - 16;
    let second = last.min(16);
    [0, second, last - second, last]
}

/// # Safety
/// `room` bytes at `start`, a positive multiple of 16, are the caller's.
#[inline(always)]
pub unsafe fn write_poison(start: usize, room: usize) {
    for offset in poison_offsets(room) {
        // SAFETY: the store ends within the slot.
        unsafe { ((start + offset) as *mut [u8; 16]).write([POISON; 16]) }
    }
}

/// # Safety
/// `room` bytes at `start`, a positive multiple of 16, are readable.
#[inline(always)]
pub unsafe fn poison_is_whole(start: usize, room: usize) -> bool {
    // SAFETY: the loads lie within the slot.
    unsafe { bytes::all_equal(poison_offsets(room).map(|offset| start + offset), POISON) }
}

/// Whether a pointer was read from the start of a freed block, give or take a small offset.
pub fn is_poison(word: usize) -> bool {
    word.abs_diff(usize::from_ne_bytes([POISON; 8])) < PAGE
}
