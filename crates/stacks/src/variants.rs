//! The stacks of variants: sites that tell apart the callers, or the script's lines, beyond another site's stack.

use heapwarden_protocol::Stack;
use heapwarden_sys::area::{Area, Bump, Window};
use heapwarden_sys::cell::{U8, U16, U32, Usize};

/// Written once, before a site names it.
pub struct Variant {
    pub parent: U32,
    /// The whole stack, then the brief one.
    frames: Usize,
    whole: U8,
    brief: U8,
}

pub struct Variants {
    table: Area<Variant>,
    /// Variant 0 is none.
    last: U16,
}

impl Variants {
    pub const fn new() -> Self {
        // SAFETY: a variant is made of integers.
        Self { table: unsafe { Area::new() }, last: U16::new(0) }
    }

    pub fn place(&self, window: &mut Window) {
        self.table.place(window, 1 << 16);
    }

    #[inline]
    pub fn get(&self, number: u16) -> Option<&Variant> {
        (number != 0).then(|| &self.table.as_slice()[usize::from(number)])
    }

    /// Calls must not overlap.
    pub fn add(&self, memory: &Bump, parent: u32, whole: Stack, brief: Stack) -> Option<u16> {
        let number = self.last.get().checked_add(1)?;
        let variant = self.table.get_or_grow(number.into())?;
        // SAFETY: zero is a valid word.
        let frames = unsafe { memory.take_slice::<u64>(whole.len() + brief.len()) }?;
        frames.iter_mut().zip(whole.iter().chain(brief)).for_each(|(place, &frame)| *place = frame);
        variant.parent.set(parent);
        variant.frames.set(frames.as_ptr() as usize);
        variant.whole.set(whole.len() as u8);
        variant.brief.set(brief.len() as u8);
        self.last.set(number);
        Some(number)
    }
}

impl Variant {
    /// The whole stack and the brief one.
    pub fn stacks(&self) -> (Stack<'static>, Stack<'static>) {
        let (whole, brief) = (usize::from(self.whole.get()), usize::from(self.brief.get()));
        // SAFETY: `add` stored that many frames there, for good.
        unsafe { core::slice::from_raw_parts(self.frames.get() as *const u64, whole + brief) }.split_at(whole)
    }
}
