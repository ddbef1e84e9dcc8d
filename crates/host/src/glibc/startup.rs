//! What the kernel left on the first stack. It can be read before libc is initialised.

use core::ffi::{CStr, c_char};

use heapwarden_sys::{tasks, time};

unsafe extern "C" {
    /// Points at `argc`. The loader sets it, so it is there before libc's `environ` is.
    static __libc_stack_end: *const usize;
}

pub fn main_stack_end() -> usize {
    // SAFETY: the loader set it before any of our code ran.
    unsafe { __libc_stack_end as usize }
}

/// The strings of a null-terminated array.
///
/// # Safety
/// The array is null, or it and its strings outlive `'a`.
pub unsafe fn strings<'a>(array: *const *const c_char) -> impl Iterator<Item = &'a CStr> + Clone {
    // SAFETY: passed on to the caller; the walk stops at the terminator.
    (0..).map_while(move |index| unsafe {
        (!array.is_null()).then(|| array.add(index).read().as_ref())?.map(|first| CStr::from_ptr(first))
    })
}

fn arguments_and_environment() -> (*const *const c_char, *const *const c_char) {
    let count = main_stack_end() as *const usize;
    // SAFETY: the kernel lays out argc, argv and envp in a row.
    (count.wrapping_add(1).cast(), count.wrapping_add(2 + unsafe { *count }).cast())
}

/// The environment that the process started with. Programs overwrite it, so read it only at start-up.
pub fn environment() -> impl Iterator<Item = &'static CStr> {
    // SAFETY: the array is on the first stack, which is never unmapped.
    unsafe { strings(arguments_and_environment().1) }
}

pub fn arguments() -> impl Iterator<Item = &'static CStr> {
    // SAFETY: as for `environment`.
    unsafe { strings(arguments_and_environment().0) }
}

pub fn value_of<'a>(name: &str, entry: &'a CStr) -> Option<&'a [u8]> {
    entry.to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}

pub fn variable(name: &str) -> Option<&'static [u8]> {
    environment().find_map(|entry| value_of(name, entry))
}

/// Differs from run to run.
pub fn entropy() -> u64 {
    time::ticks() ^ main_stack_end() as u64
}

/// Whether the program was started on another stack than the one that the kernel made for this process, as the guest of
/// a user-mode emulator is.
pub fn is_emulated() -> bool {
    /// A loader or an unpacker may move the arguments a little. The kernel maps nothing else this near.
    const SAME_STACK: usize = 1 << 20;
    tasks::first_stack().is_some_and(|start| start.abs_diff(main_stack_end()) > SAME_STACK)
}
