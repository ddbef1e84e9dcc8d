//! Changes what later lookups of symbols find: our allocator in place of libc's, and none of our functions that libc lacks.
//!
//! That copies a dozen pages of libc's symbol table, and most short programs never look a symbol up. So it waits until
//! one can: until the loader first allocates, which it does before it loads a library and before a second thread starts.

use heapwarden_allocators::elf;
use heapwarden_host::{self as host, Object};
use heapwarden_sys::cell::Flag;

use crate::parts::HOST;
use crate::{hooks, interpose};

static IS_PUT_OFF: Flag = Flag::new(false);
static HAS_THE_HEAP: Flag = Flag::new(false);

/// `has_the_heap` is false if the program keeps an allocator of its own.
///
/// # Safety
/// No other thread exists.
pub unsafe fn start(has_the_heap: bool) {
    HAS_THE_HEAP.set(has_the_heap);
    // SAFETY: passed on to the caller.
    unsafe { HOST.unbind_missing_functions() };
    let looks_up = |object: &Object| {
        [&b"dlsym"[..], b"dlvsym"]
            .iter()
            .any(|name| elf::imports(object.symbol_table(false), object.symbol_names(), name))
    };
    let has_own_allocator = |object: &Object| [c"malloc", c"calloc"].iter().any(|name| object.symbol(name).is_some());
    let hears_loader =
        hooks::installed().is_none() && has_the_heap && !host::own_object().earlier().any(has_own_allocator);
    if !hears_loader || HOST.first_objects().any(looks_up) {
        change();
    } else {
        IS_PUT_OFF.set(true);
    }
}

#[inline]
pub fn loader_allocates() {
    if IS_PUT_OFF.get() {
        IS_PUT_OFF.set(false);
        change();
    }
}

#[cold]
fn change() {
    if HAS_THE_HEAP.get() {
        interpose::redirect_libraries(host::own_object());
    }
    // SAFETY: no other thread exists yet.
    unsafe { HOST.hide_missing_functions() };
}
