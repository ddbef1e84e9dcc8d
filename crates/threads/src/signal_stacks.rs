//! Stacks of our own: an alternate signal stack for each thread that has none, so that a stack overflow can be
//! reported, and one for long work, since the program's may be small and is what a scan reads.

use core::ops::Range;

use heapwarden_arch as arch;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::signal;

use crate::held::Thread;

const BYTES: usize = 512 << 10;
const MOST_STACKS: usize = 1 << 17;

pub struct SignalStacks {
    /// The first is the work stack.
    stacks: Area<[u8; BYTES]>,
    pub work: Lock<()>,
}

impl Default for SignalStacks {
    fn default() -> Self {
        Self::new()
    }
}

impl SignalStacks {
    pub const NONE: libc::stack_t =
        libc::stack_t { ss_sp: core::ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };

    pub const fn new() -> Self {
        Self {
            // SAFETY: zero is a valid byte.
            stacks: unsafe { Area::new() },
            work: Lock::new(()),
        }
    }

    /// Where this thread's alternate stack starts, ours or the program's.
    pub fn current() -> usize {
        // SAFETY: no stack is installed.
        unsafe { signal::exchange_stack(None) }.map_or(0, |stack| stack.ss_sp as usize)
    }

    pub fn place(&self, window: &mut Window) {
        self.stacks.place(window, MOST_STACKS + 1);
        assert!(self.stacks.grow(1).is_some(), "no memory for a stack");
    }

    fn start(&self) -> usize {
        self.stacks.as_ptr() as usize
    }

    /// The stack of ours that an address is in.
    pub fn around(&self, address: usize) -> Option<Range<usize>> {
        let index = Some(address.wrapping_sub(self.start()) / BYTES).filter(|&index| index <= MOST_STACKS)?;
        Some(self.start() + index * BYTES..self.start() + (index + 1) * BYTES)
    }

    /// For the thread that owns this state.
    pub fn install(&self, thread: &Thread) {
        let number = thread.number();
        // SAFETY: the stack is this state's alone and never unmapped; `remove` is called before another thread gets it.
        unsafe {
            if signal::exchange_stack(None).is_ok_and(|old| old.ss_flags & libc::SS_DISABLE != 0)
                && self.stacks.grow(number + 2).is_some()
            {
                let ours =
                    libc::stack_t { ss_sp: self.stacks.as_ptr().add(number + 1).cast(), ss_flags: 0, ss_size: BYTES };
                let _ = signal::exchange_stack(Some(&ours));
            }
        }
    }

    pub fn remove(&self) {
        // SAFETY: no stack is installed.
        unsafe {
            if signal::exchange_stack(None).is_ok_and(|old| self.around(old.ss_sp as usize).is_some()) {
                let _ = signal::exchange_stack(Some(&Self::NONE));
            }
        }
    }

    /// Runs `work` on the work stack, one thread at a time. Signals are blocked meanwhile: a handler would start again
    /// at the top of an alternate stack that is still in use.
    pub fn on_work_stack(&self, work: &mut dyn FnMut()) {
        assert!(!self.stacks.as_slice().is_empty());
        let _work = self.work.lock();
        let _blocked = signal::Blocked::all_but(signal::bit(libc::SIGSEGV) | signal::bit(libc::SIGBUS));
        // SAFETY: the lock makes the first stack ours.
        unsafe { arch::stack::on_stack(self.start() + BYTES, work) }
    }
}
