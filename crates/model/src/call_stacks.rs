//! Each thread's call stack, rebuilt from its calls and returns: by the time a monitor objects, the real one is gone.

use crate::address_map::AddressMap;

/// Beyond this the outer half is forgotten.
const DEEPEST: usize = 1 << 16;

#[derive(Clone)]
struct Frame {
    /// Where the return address is stored. Frames that `longjmp` or an exception skipped are recognised by it.
    slot: u64,
    return_address: u64,
}

#[derive(Clone, Default)]
pub struct CallStacks {
    thread: u32,
    frames: Vec<Frame>,
    others: AddressMap<u32, Vec<Frame>>,
}

impl CallStacks {
    pub fn switch_to(&mut self, thread: u32) {
        if thread != self.thread {
            let frames = std::mem::replace(&mut self.frames, self.others.remove(&thread).unwrap_or_default());
            if !frames.is_empty() {
                self.others.insert(self.thread, frames);
            }
            self.thread = thread;
        }
    }

    pub fn end_thread(&mut self) {
        self.frames.clear();
    }

    #[inline]
    pub fn call(&mut self, slot: u64, return_address: u64) {
        self.leave(slot);
        if self.frames.len() == DEEPEST {
            self.frames.drain(..DEEPEST / 2);
        }
        self.frames.push(Frame { slot, return_address });
    }

    #[inline]
    pub fn leave(&mut self, slot: u64) {
        while self.frames.last().is_some_and(|frame| frame.slot <= slot) {
            self.frames.pop();
        }
    }

    /// Innermost first.
    pub fn return_addresses(&self) -> impl Iterator<Item = u64> {
        self.frames.iter().rev().map(|frame| frame.return_address)
    }
}
