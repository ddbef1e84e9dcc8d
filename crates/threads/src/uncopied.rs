//! Memory that the program keeps from its children, as V8 does its whole heap. A snapshot is such a child, and would
//! take every block held from there for a leak.

use heapwarden_sys::area::Scratch;
use heapwarden_sys::cell::Flag;
use heapwarden_sys::{maps, memory};

const MOST_MAPPINGS: usize = 1 << 18;

/// Each flag in smaps, with the advice that sets it and the advice that clears it.
const ADVICE: [(&[u8], i32, i32); 2] =
    [(b"dc", libc::MADV_DONTFORK, libc::MADV_DOFORK), (b"wf", libc::MADV_WIPEONFORK, libc::MADV_KEEPONFORK)];

pub struct Uncopied {
    /// Looking for such memory lengthens the pause, so it is done only for a program that has asked for some.
    asked_for: Flag,
}

impl Default for Uncopied {
    fn default() -> Self {
        Self::new()
    }
}

impl Uncopied {
    pub const fn new() -> Self {
        Self { asked_for: Flag::new(false) }
    }

    pub fn note_advice(&self, advice: i32) {
        if ADVICE.iter().any(|&(_, set, _)| set == advice) {
            self.asked_for.set(true);
        }
    }

    /// Runs `work` while a fork copies all private memory. Other threads must be stopped.
    pub fn copying_everything(&self, work: impl FnOnce()) {
        let Some(mut changed) = self.asked_for.get().then(|| Scratch::with_capacity(MOST_MAPPINGS)).flatten() else {
            return work();
        };
        let _ = maps::for_each_private_flag(&mut [0; 8192], |range, flag| {
            if let Some(&(_, set, clear)) = ADVICE.iter().find(|(name, ..)| *name == flag) {
                // Inverted, so that the scan does not take it for a pointer.
                changed.push((!range.start, range.len(), set, clear));
            }
        });
        // SAFETY: this advice changes only what a fork copies.
        let advise = |start: usize, length, advice| _ = unsafe { memory::advise(start..start + length, advice) };
        changed.iter().for_each(|&(start, length, _, clear)| advise(!start, length, clear));
        work();
        changed.iter().for_each(|&(start, length, set, _)| advise(!start, length, set));
    }
}
