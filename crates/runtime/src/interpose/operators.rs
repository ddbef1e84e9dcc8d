//! Every form of C++'s `new` and `delete`.
//!
//! When memory runs out, or the program replaces any operator, an entry jumps to the C++ library's own. That one
//! calls the new-handler, throws, and forwards to the program's replacements as the standard says.
#![allow(non_snake_case)]

use core::ffi::CStr;

use heapwarden_arch::Call;
use heapwarden_heap::State;
use heapwarden_host::{self as host, Next, Object};
use heapwarden_sys::cell::Flag;

use super::malloc::aligned;
use crate::alloc::{self, arguments};
use crate::parts::{HOST, LINK};
use crate::rivals::RIVALS;

static FORWARD: Flag = Flag::new(false);

macro_rules! operators {
    ($($name:ident => $kind:ident $target:path;)*) => {
        #[allow(clippy::upper_case_acronyms, non_camel_case_types)]
        enum Operator { $($name),* }

        static NEXT: [Next; [$(Operator::$name),*].len()] = [$(Next::new(c_name(concat!(stringify!($name), "\0")))),*];

        $(#[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            heapwarden_arch::operator_stub!($kind $target, Operator::$name as usize, FORWARD, find_next)
        })*
    };
}

const fn c_name(name: &'static str) -> &'static CStr {
    match CStr::from_bytes_with_nul(name.as_bytes()) {
        Ok(name) => name,
        Err(_) => unreachable!(),
    }
}

operators! {
    _Znwm => new new_object;
    _Znam => new new_array;
    _ZnwmRKSt9nothrow_t => new new_object;
    _ZnamRKSt9nothrow_t => new new_array;
    _ZnwmSt11align_val_t => new new_aligned_object;
    _ZnamSt11align_val_t => new new_aligned_array;
    _ZnwmSt11align_val_tRKSt9nothrow_t => new new_aligned_object;
    _ZnamSt11align_val_tRKSt9nothrow_t => new new_aligned_array;
    _ZdlPv => delete delete_object;
    _ZdaPv => delete delete_array;
    _ZdlPvm => delete delete_sized_object;
    _ZdaPvm => delete delete_sized_array;
    _ZdlPvRKSt9nothrow_t => delete delete_object;
    _ZdaPvRKSt9nothrow_t => delete delete_array;
    _ZdlPvSt11align_val_t => delete delete_aligned_object;
    _ZdaPvSt11align_val_t => delete delete_aligned_array;
    _ZdlPvmSt11align_val_t => delete delete_sized_aligned_object;
    _ZdaPvmSt11align_val_t => delete delete_sized_aligned_array;
    _ZdlPvSt11align_val_tRKSt9nothrow_t => delete delete_aligned_object;
    _ZdaPvSt11align_val_tRKSt9nothrow_t => delete delete_aligned_array;
}

/// Zero if there is no C++ library, in which case `new` returns null.
extern "C" fn find_next(operator: usize, size: usize) -> usize {
    // A request that can never succeed leaves no block behind.
    const HOPELESS: usize = 1 << 41;
    RIVALS.families_mixed.set(RIVALS.families_mixed.get() || size < HOPELESS);
    NEXT[operator].address()
}

extern "C" fn new_object(size: usize, _: usize, _: usize, call: &Call) -> usize {
    alloc::allocate_plain(size, State::New, false, call)
}

extern "C" fn new_array(size: usize, _: usize, _: usize, call: &Call) -> usize {
    alloc::allocate_plain(size, State::NewArray, false, call)
}

extern "C" fn new_aligned_object(size: usize, alignment: usize, _: usize, call: &Call) -> usize {
    alignment.is_power_of_two().then(|| aligned(alignment, size, State::New, call)).flatten().unwrap_or(0)
}

extern "C" fn new_aligned_array(size: usize, alignment: usize, _: usize, call: &Call) -> usize {
    alignment.is_power_of_two().then(|| aligned(alignment, size, State::NewArray, call)).flatten().unwrap_or(0)
}

extern "C" fn delete_object(address: usize, _: usize, _: usize, call: &Call) {
    alloc::free(address, State::New, call);
}

extern "C" fn delete_array(address: usize, _: usize, _: usize, call: &Call) {
    alloc::free(address, State::NewArray, call);
}

/// The forms that are also told the block's size, its alignment, or both.
macro_rules! informed_deletes {
    ($($name:ident($second:tt, $third:tt): $family:ident, $size:expr, $alignment:expr;)*) => {$(
        extern "C" fn $name(address: usize, $second: usize, $third: usize, call: &Call) {
            arguments::check_release(address, State::$family, $size, $alignment, call);
            alloc::free(address, State::$family, call);
        }
    )*};
}

informed_deletes! {
    delete_sized_object(size, _): New, Some(size), None;
    delete_sized_array(size, _): NewArray, Some(size), None;
    delete_aligned_object(alignment, _): New, None, Some(alignment);
    delete_aligned_array(alignment, _): NewArray, None, Some(alignment);
    delete_sized_aligned_object(size, alignment): New, Some(size), Some(alignment);
    delete_sized_aligned_array(size, alignment): NewArray, Some(size), Some(alignment);
}

pub(super) fn forward_all() {
    RIVALS.families_mixed.set(true);
    // A program with the C++ library linked in has no other to forward to, and uses none of ours that it has itself.
    FORWARD.set(NEXT.iter().all(|next| next.address() != 0));
}

/// An operator in the program, or in a library that it has before the C++ one, replaces the standard's.
pub(super) fn decide_whether_to_forward(ours: &'static Object, are_ours: impl Fn(&Object) -> bool) {
    let is_standard = |object: &Object| object.symbol(c"__cxa_throw").is_some();
    let is_allocator = |object: &Object| object.symbol(c"malloc").is_some();
    let libraries = ours.later().take_while(|object| !is_standard(object) && !host::is_libc(object));
    let mut candidates = ours.earlier().chain(libraries.filter(|object| !is_allocator(object)));
    if candidates.any(|object| !are_ours(object) && NEXT.iter().any(|next| object.symbol(next.name).is_some())) {
        forward_all();
        LINK.note_gap(heapwarden_protocol::Gap::OwnOperators);
    }
}

pub(super) fn redirect(standard_library: &Object, ours: &Object) {
    // The lookups must come before the redirection.
    if NEXT.iter().all(|next| next.address() != 0) && !FORWARD.get() {
        // SAFETY: no other thread exists yet.
        unsafe { HOST.redirect(standard_library, NEXT.iter().map(|next| next.name), ours) };
    }
}
