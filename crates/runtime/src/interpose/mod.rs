//! The functions that take the place of libc's and libstdc++'s. They are exported only from the preloaded library.
// Each has the contract of the C function of the same name.
#![allow(clippy::missing_safety_doc)]

mod buffers;
mod children;
pub mod descriptors;
pub mod exec;
pub mod io;
pub mod jemalloc;
pub mod lifecycle;
pub mod malloc;
pub mod mappings;
pub mod operators;
pub mod pages;
pub mod pools;
mod python;
pub mod raw;
mod resources;
pub mod shell;
pub mod signals;

use heapwarden_host::{self as host, Object};

use crate::parts::HOST;
use crate::rivals::RIVALS;

/// Makes ours the only allocator.
///
/// `are_operators_ours` tells of an object whose `new` and `delete` are an allocator's, and lead here already.
pub(crate) fn take_over(ours: &'static Object, are_operators_ours: impl Fn(&Object) -> bool) {
    malloc::keep_loaders_vectors();
    operators::decide_whether_to_forward(ours, are_operators_ours);
    if ours.later().any(is_rival) {
        RIVALS.present.set(true);
    }
}

fn is_rival(object: &Object) -> bool {
    [c"mallocx", c"tc_malloc", c"mi_malloc"].iter().any(|name| object.symbol(name).is_some())
}

/// After [`take_over`], for libraries that bind to libc's allocator directly. No other thread may exist.
pub(crate) fn redirect_libraries(ours: &'static Object) {
    for object in ours.later() {
        if host::is_libc(object) {
            RIVALS.free.address();
            RIVALS.realloc.address();
            // SAFETY: no other thread exists yet.
            unsafe { HOST.redirect(object, malloc::NAMES.into_iter(), ours) };
        } else if object.symbol(c"__cxa_throw").is_some() && !is_rival(object) {
            operators::redirect(object, ours);
        }
    }
}

/// For a program with an allocator of its own: C++'s operators go to that, as they would without us.
pub(crate) fn step_aside() {
    operators::forward_all();
}
