//! Keeping the shadow in step with the heap.

use heapwarden_runtime::checker::{self, BlockView};
use heapwarden_translator::{exclusive, sys};

use crate::report::{self, Gap};
use crate::shadow::{self, NO_ACCESS, Shadow, UNINITIALISED};
use crate::{inject, settings, stale};

pub const RED_ZONE: u64 = 16;
/// Of a huge block, only this much at each end is marked as uninitialised or as freed. Its shadow would otherwise
/// take the memory that the program has reserved and may never touch.
const MARKED_ENDS: u64 = 8 << 20;

/// A system call that no kernel has, with which guest code asks the host to translate everything again.
pub const RETRANSLATE: u64 = 0x6877_0001;

#[inline(always)]
fn paint(start: u64, size: u64, state: u8) {
    if size < 1 << 20 { shadow::fill(start, size, state) } else { paint_large(start, size, state) }
}

#[cold]
fn paint_large(start: u64, size: u64, state: u8) {
    if state != 0 && size <= 2 * MARKED_ENDS {
        return shadow::fill(start, size, state);
    }
    Shadow::of(start, size).into_iter().for_each(Shadow::clear);
    if state != 0 {
        shadow::fill(start, MARKED_ENDS, state);
        shadow::fill(start + size - MARKED_ENDS, MARKED_ENDS, state);
    }
}

#[inline(always)]
fn fresh() -> u8 {
    if settings::tracks_uninitialised() { UNINITIALISED } else { 0 }
}

#[inline(always)]
fn fence(end: u64, slot_end: u64) {
    shadow::fill(end, slot_end - end, NO_ACCESS);
    if slot_end > shadow::NARROW_END && shadow::widen() {
        // SAFETY: our own call, which touches no memory.
        unsafe { sys::syscall(RETRANSLATE, []) };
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
    paint(start, size, if zeroed { 0 } else { fresh() });
    fence(start + size, slot_end as u64);
    // Slots are mostly handed out in order, and come from the quarantine cold.
    shadow::prefetch(slot_end as u64 + 64);
    inject::allocated(start, size, zeroed);
    stale::tick();
}

pub fn freed(start: usize, size: usize, _site: u32) {
    inject::freed(start as u64);
    stale::freed(start as u64);
    paint(start as u64, size as u64, NO_ACCESS);
}

pub fn moved(from: usize, to: usize, bytes: usize) {
    inject::freed(from as u64);
    inject::refilled(to as u64);
    // Piece by piece, so that the shadow of a large clean block stays untouched.
    for offset in (0..bytes).step_by(64 << 10) {
        let piece = |start: usize| Shadow::of((start + offset) as u64, (bytes - offset).min(64 << 10) as u64);
        let Some((source, target)) = piece(from).zip(piece(to)) else { return };
        match source.summary() {
            summary if summary & UNINITIALISED == 0 || summary & NO_ACCESS != 0 => target.define(),
            _ => target.copy_from(source),
        }
    }
}

pub fn resized(start: usize, old_size: usize, size: usize, slot_end: usize, _site: u32) {
    inject::freed(start as u64);
    paint((start + old_size) as u64, size.saturating_sub(old_size) as u64, fresh());
    fence((start + size) as u64, slot_end as u64);
}

/// A number kept in the spare bits of the shadow of a block's red zone. Zero when the block is new.
#[derive(Clone, Copy)]
pub enum Note {
    Age,
    LastUse,
    LastCopy,
}

impl Note {
    /// The bytes that hold it, seven bits each.
    fn digits(self, block: &BlockView) -> impl DoubleEndedIterator<Item = (Shadow, usize)> + use<> {
        let red_zone = Shadow::of((block.start + block.size) as u64, RED_ZONE);
        [0..1, 1..5, 5..7][self as usize].clone().filter_map(move |offset| Some((red_zone?, offset)))
    }

    pub fn get(self, block: &BlockView) -> u32 {
        self.digits(block).rfold(0, |value, (shadow, offset)| value << 7 | u32::from(shadow.get(offset) & !NO_ACCESS))
    }

    pub fn set(self, block: &BlockView, value: u32) {
        for (digit, (shadow, offset)) in self.digits(block).enumerate() {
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
