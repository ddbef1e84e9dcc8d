//! Up to 64 slots of one span that a thread may hand out.

use heapwarden_sys::cell::{U32, U64, Usize};

use crate::Span;

/// Only its thread writes to it.
#[repr(C)]
pub struct Cursor {
    pub bits: U64,
    pub first_slot: Usize,
    pub first_tag: Usize,
    pub slot_size: U32,
    pub span: U32,
}

impl Cursor {
    pub fn fill(&self, span: &Span, first: usize, bits: u64, lean: bool) {
        self.first_slot.set(span.start.get() + first * span.slot_size());
        self.first_tag.set(span.tags.get() + first * if lean { 2 } else { 4 });
        self.slot_size.set(span.slot_size.get());
        self.span.set(span.id());
        self.bits.set(bits);
    }

    /// The index of the next slot, and the bits that are left.
    #[inline(always)]
    pub fn pop(&self) -> Option<(usize, u64)> {
        let bits = Some(self.bits.get()).filter(|&bits| bits != 0)?;
        self.bits.set(bits & (bits - 1));
        Some((bits.trailing_zeros() as usize, bits & (bits - 1)))
    }
}
