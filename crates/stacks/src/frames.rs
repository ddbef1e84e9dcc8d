//! Room for one stack.

use core::mem::MaybeUninit;

use heapwarden_protocol::{MAX_FRAMES, Stack};

pub struct Frames {
    frames: [MaybeUninit<u64>; MAX_FRAMES],
    length: usize,
}

impl Frames {
    pub const NONE: Self = Self { frames: [MaybeUninit::uninit(); MAX_FRAMES], length: 0 };

    #[inline(always)]
    pub fn push(&mut self, frame: u64) {
        self.frames[self.length].write(frame);
        self.length += 1;
    }

    #[inline(always)]
    pub fn as_stack(&self) -> Stack<'_> {
        // SAFETY: `push` initialised that many.
        unsafe { core::slice::from_raw_parts(self.frames.as_ptr().cast(), self.length) }
    }
}
