//! Stacks of our own: an alternate signal stack for each thread that has none, so that a stack overflow can be
//! reported, and one for long work, since the program's may be small and is what a scan reads.

use core::ops::Range;

use heapwarden_arch as arch;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::{signal, tls};

use crate::held::Thread;

const BYTES: usize = 512 << 10;
/// A smaller stack of the program's may not hold the kernel's frame and a handler of ours.
const LEAST_BYTES: usize = 8 << 10;
/// The size of one of ours that stands in for such a stack, whose description lies just above.
const STAND_IN_BYTES: usize = BYTES - 64;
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

    /// This thread's alternate stack, ours or the program's.
    pub fn current() -> libc::stack_t {
        // SAFETY: no stack is installed.
        unsafe { signal::exchange_stack(None) }.unwrap_or(Self::NONE)
    }

    /// The stack that the program believes it has, when the kernel has `installed`.
    pub fn programs<'a>(&'a self, installed: &'a libc::stack_t) -> Option<&'a libc::stack_t> {
        let Some(ours) = self.around(installed.ss_sp as usize) else { return Some(installed) };
        let is_mapped = ours.end - self.start() <= size_of_val(self.stacks.as_slice());
        // SAFETY: the description lies in a stack of ours, and any bytes are a valid one.
        (installed.ss_size == STAND_IN_BYTES && is_mapped)
            .then(|| unsafe { &*((ours.start + STAND_IN_BYTES) as *const _) })
    }

    pub fn is_too_small(stack: &libc::stack_t) -> bool {
        stack.ss_flags & libc::SS_DISABLE == 0 && stack.ss_size < LEAST_BYTES
    }

    /// Puts the thread's own stack of ours in place of the one that it has just installed.
    pub fn stand_in(&self, thread: &Thread, programs: libc::stack_t) {
        let is_own = tls::OWN_STATE.get() == core::ptr::from_ref(thread) as usize;
        if is_own && self.stacks.grow(thread.number() + 2).is_some() {
            // SAFETY: as for `install`; the description lies past the part that the kernel is told of.
            unsafe {
                let start = self.stacks.as_ptr().add(thread.number() + 1);
                start.byte_add(STAND_IN_BYTES).cast::<libc::stack_t>().write(programs);
                let ours = libc::stack_t { ss_sp: start.cast(), ss_size: STAND_IN_BYTES, ..programs };
                let _ = signal::exchange_stack(Some(&ours));
            }
        }
    }

    pub fn place(&self, window: &mut Window) {
        self.stacks.place(window, MOST_STACKS + 1);
        // The first thread's comes with the same system call.
        assert!(self.stacks.grow(2).is_some(), "no memory for a stack");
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
