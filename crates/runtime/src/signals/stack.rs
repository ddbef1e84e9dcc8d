//! Stacks of our own: an alternate signal stack for each thread that has none, so that a stack overflow can be
//! reported, and one for long work, since the program's may be small and is what a scan reads.

use core::ops::Range;

use heapwarden_heap::Usize;
use heapwarden_sys::area::{Area, Window};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::{memory, signal};

const BYTES: usize = 512 << 10;
const MOST_STACKS: usize = 1 << 17;

/// The first is the work stack.
// SAFETY: zero is a valid byte.
static STACKS: Area<[u8; BYTES]> = unsafe { Area::new() };
static START: Usize = Usize::new(0);
pub static WORK: Lock<()> = Lock::new(());

pub fn place(window: &mut Window) {
    STACKS.place(window, MOST_STACKS + 1);
    START.set(STACKS.as_ptr() as usize);
    assert!(STACKS.grow(1).is_some(), "no memory for a stack");
}

/// The stack of ours that an address is in.
pub fn around(address: usize) -> Option<Range<usize>> {
    let index = Some(address.wrapping_sub(START.get()) / BYTES).filter(|&index| index <= MOST_STACKS)?;
    Some(START.get() + index * BYTES..START.get() + (index + 1) * BYTES)
}

/// For the thread whose state has this number.
pub fn install(number: usize) {
    // SAFETY: the stack is this state's alone and never unmapped; `remove` is called before another thread gets it.
    unsafe {
        if signal::exchange_stack(None).is_ok_and(|old| old.ss_flags & libc::SS_DISABLE != 0)
            && STACKS.grow(number + 2).is_some()
        {
            let ours = libc::stack_t { ss_sp: STACKS.as_ptr().add(number + 1).cast(), ss_flags: 0, ss_size: BYTES };
            let _ = signal::exchange_stack(Some(&ours));
        }
    }
}

pub const NONE: libc::stack_t = libc::stack_t { ss_sp: core::ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };

/// Where this thread's alternate stack starts, ours or the program's.
pub fn current() -> usize {
    // SAFETY: no stack is installed.
    unsafe { signal::exchange_stack(None) }.map_or(0, |stack| stack.ss_sp as usize)
}

pub fn remove() {
    // SAFETY: no stack is installed.
    unsafe {
        if signal::exchange_stack(None).is_ok_and(|old| around(old.ss_sp as usize).is_some()) {
            let _ = signal::exchange_stack(Some(&NONE));
        }
    }
}

/// Runs `work` on the work stack, one thread at a time. Signals are blocked meanwhile: a handler would start again
/// at the top of an alternate stack that is still in use.
pub fn on_work_stack(work: &mut dyn FnMut()) {
    let _work = WORK.lock();
    let _blocked = signal::Blocked::all_but(signal::bit(libc::SIGSEGV) | signal::bit(libc::SIGBUS));
    // SAFETY: the lock makes the first stack ours.
    unsafe { memory::on_stack(START.get() + BYTES, work) }
}
