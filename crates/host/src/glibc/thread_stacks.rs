//! Where threads' stacks lie.

use core::ops::Range;

use heapwarden_sys::{PAGE, process, tls};

use super::startup;

/// The whole mapping of the stack of the thread whose glibc descriptor is at `descriptor`; none for the first thread.
///
/// The descriptor lies at the top of the stack and records its start and size side by side, at an offset that differs
/// from version to version.
///
/// # Safety
/// The descriptor is mapped.
pub unsafe fn of(descriptor: usize) -> Option<Range<usize>> {
    const SEARCHED_WORDS: usize = 256;
    const MOST_ABOVE: usize = 16 << 10;
    // SAFETY: every version's descriptor is longer than this.
    let word = |index: usize| unsafe { (descriptor as *const usize).add(index).read_volatile() };
    let mut pairs = (0..SEARCHED_WORDS).map(|index| word(index)..word(index).wrapping_add(word(index + 1)));
    pairs.find(|stack| {
        let below = descriptor.wrapping_sub(stack.start);
        (PAGE..1 << 40).contains(&below)
            && (SEARCHED_WORDS * 8..MOST_ABOVE).contains(&stack.end.wrapping_sub(descriptor))
    })
}

/// As far as the first thread's stack can reach.
pub fn first() -> Range<usize> {
    let limit = process::limit(libc::RLIMIT_STACK).map_or(0, |limit| limit.rlim_cur.min(1 << 30));
    startup::main_stack_end() - limit as usize..startup::main_stack_end()
}

/// Whether this is the stack pointer of the first thread's first frame.
pub fn is_outermost(sp: usize) -> bool {
    startup::main_stack_end().wrapping_sub(sp) < 256
}

/// The calling thread's own stack.
pub fn own() -> Range<usize> {
    // SAFETY: the thread pointer is this thread's descriptor.
    unsafe { of(tls::thread_pointer()) }.unwrap_or_else(first)
}
