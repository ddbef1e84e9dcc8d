//! Keeping the shadow in step with the heap.

use heapwarden_runtime::checker::{self, BlockView};
use heapwarden_translator::exclusive;

use crate::report::{self, Gap};
use crate::shadow::{self, NO_ACCESS, Shadow, UNINITIALISED};
use crate::tool::Errand;
use crate::{inject, large, settings, stale};

pub const RED_ZONE: u64 = 16;

#[inline(always)]
fn fresh() -> u8 {
    if settings::tracks_uninitialised() { UNINITIALISED } else { 0 }
}

#[inline(always)]
fn fence(end: u64, slot_end: u64) {
    shadow::fill(end, slot_end - end, NO_ACCESS);
    if slot_end > shadow::NARROW_END && shadow::widen() {
        Errand::Retranslate.run();
    }
}

/// Marks the bytes up to a block's end, and the red zone after them.
#[inline(always)]
fn paint_to_fence(start: u64, size: u64, slot_end: u64, state: u8) {
    if size < large::FROM {
        shadow::fill(start, size, state);
        fence(start + size, slot_end);
    } else {
        paint_large(start, size, slot_end, state);
    }
}

#[cold]
fn paint_large(start: u64, size: u64, slot_end: u64, state: u8) {
    let by_mapping = large::is_rare(size);
    Shadow::of(start, size).inspect(|&shadow| large::paint(shadow, state, by_mapping));
    fence(start + size, slot_end);
    Note::Mapped.set_after(start + size, by_mapping.into());
    if by_mapping && state != 0 {
        large::progress::follow(start, size);
    }
}

pub fn allocated(start: usize, size: usize, slot_end: usize, zeroed: bool, _site: u32) {
    let (start, size) = (start as u64, size as u64);
    // The slot before has a red zone there, unless it has never been used.
    if let Some(before) =
        Shadow::of(start - RED_ZONE, RED_ZONE).filter(|before| before.get(RED_ZONE as usize - 1) & NO_ACCESS == 0)
    {
        before.fill(NO_ACCESS);
    }
    paint_to_fence(start, size, slot_end as u64, if zeroed { 0 } else { fresh() });
    inject::allocated(start, size, zeroed);
    stale::tick();
}

pub fn freed(start: usize, size: usize, _site: u32) {
    inject::freed(start as u64);
    stale::freed(start as u64);
    let (start, size) = (start as u64, size as u64);
    if size < large::FROM { shadow::fill(start, size, NO_ACCESS) } else { free_large(start, size) }
}

#[cold]
fn free_large(start: u64, size: u64) {
    large::progress::stop_following(start..start + size);
    let by_mapping = large::is_rare(size) || Note::Mapped.get_after(start + size) != 0;
    Shadow::of(start, size).inspect(|&shadow| large::paint(shadow, NO_ACCESS, by_mapping));
    if by_mapping {
        large::discard_contents(start as usize..(start + size) as usize);
    }
    large::note_free(size);
}

pub fn moved(from: usize, to: usize, bytes: usize) {
    const PIECE: usize = 1 << 20;
    inject::freed(from as u64);
    inject::refilled(to as u64);
    // Piece by piece, so that the shadow of a large clean block stays untouched.
    for offset in (0..bytes).step_by(PIECE) {
        let piece = |start: usize| Shadow::of((start + offset) as u64, (bytes - offset).min(PIECE) as u64);
        let Some((source, target)) = piece(from).zip(piece(to)) else { return };
        match source.summary() {
            summary if summary & UNINITIALISED == 0 || summary & NO_ACCESS != 0 => target.define(),
            _ => target.copy_from(source),
        }
    }
}

pub fn shrinking(start: usize, old_size: usize, size: usize) {
    large::progress::stop_following(start as u64..(start + old_size) as u64);
    let (end, given_up) = ((start + size) as u64, (old_size - size) as u64);
    Shadow::of(end, given_up).inspect(|&shadow| large::paint(shadow, NO_ACCESS, large::is_rare(given_up)));
}

pub fn resized(start: usize, old_size: usize, size: usize, slot_end: usize, _site: u32) {
    inject::freed(start as u64);
    let kept = old_size.min(size);
    paint_to_fence((start + kept) as u64, (size - kept) as u64, slot_end as u64, fresh());
}

/// A number kept in the spare bits of the shadow of a block's red zone. Zero when the block is new.
#[derive(Clone, Copy)]
pub enum Note {
    Age,
    LastUse,
    LastCopy,
    /// Whether a large block's shadow was mapped rather than written.
    Mapped,
}

impl Note {
    /// The bytes that hold it, seven bits each.
    fn digits(self, block_end: u64) -> impl DoubleEndedIterator<Item = (Shadow, usize)> {
        let red_zone = Shadow::of(block_end, RED_ZONE);
        [0..1, 1..5, 5..7, 7..8][self as usize].clone().filter_map(move |offset| Some((red_zone?, offset)))
    }

    pub fn get(self, block: &BlockView) -> u32 {
        self.get_after((block.start + block.size) as u64)
    }

    pub fn set(self, block: &BlockView, value: u32) {
        self.set_after((block.start + block.size) as u64, value);
    }

    fn get_after(self, end: u64) -> u32 {
        self.digits(end).rfold(0, |value, (shadow, offset)| value << 7 | u32::from(shadow.get(offset) & !NO_ACCESS))
    }

    fn set_after(self, end: u64, value: u32) {
        for (digit, (shadow, offset)) in self.digits(end).enumerate() {
            shadow.annotate(offset, (value >> (7 * digit)) as u8);
        }
    }
}

/// The live block that holds the address.
pub fn containing(address: u64) -> Option<BlockView> {
    let inside = |block: &BlockView| block.live && (address as usize).wrapping_sub(block.start) < block.size;
    shadow::in_heap(address).then(|| checker::describe(address as usize))?.filter(inside)
}

/// Something that we cannot follow may have written from here to the end of the block.
pub fn define_rest(address: u64) {
    if let Some(block) = containing(address) {
        shadow::define(address, (block.start + block.size) as u64 - address);
    }
}

/// Stores through `rsp` are not checked, so no byte of a stack may be marked as uninitialised, now or later.
pub fn used_as_stack(address: u64) {
    let Some(block) = containing(address) else { return };
    shadow::define(block.start as u64, block.size as u64);
    if settings::stop_carrying_taint() {
        report::note_once(Gap::StackInHeap);
        retranslate();
    }
}

/// For the host only.
pub fn retranslate() {
    exclusive(|engine| engine.forget(0, u64::MAX));
}
