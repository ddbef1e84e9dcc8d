//! The functions of jemalloc's own interface that take a block. A program linked with it may pass them one from
//! `malloc`, which is ours. Blocks from `mallocx` stay jemalloc's.

use heapwarden_arch::{Call, entry};
use heapwarden_heap::State;
use heapwarden_host::Next;

use super::malloc::aligned;
use crate::parts::HEAP;
use crate::{alloc, hooks};

const LOG_OF_ALIGNMENT: i32 = 0x3f;
const ZEROED: i32 = 0x40;

entry! {
    dallocx(2) => do_dallocx;
    sdallocx(3) => do_sdallocx;
    rallocx(3) => do_rallocx;
}

/// Leaves the function with the result of jemalloc's own, if the block is not ours. It may have been loaded late.
macro_rules! unless_ours {
    ($name:literal($address:ident $(, $argument:ident: $kind:ty)*) -> $result:ty) => {
        static NEXT: Next = Next::new($name);
        if let Some(theirs) = (!HEAP.extent().contains(&$address)).then(|| NEXT.address()).filter(|&function| function != 0) {
            type Theirs = extern "C" fn(usize $(, $kind)*) -> $result;
            // SAFETY: the type is that of jemalloc's function of this name.
            return unsafe { core::mem::transmute::<usize, Theirs>(theirs) }($address $(, $argument)*);
        }
    };
}

extern "C" fn do_dallocx(address: usize, flags: i32, call: &Call) {
    unless_ours!(c"dallocx"(address, flags: i32) -> ());
    alloc::free(address, State::Malloc, call);
}

extern "C" fn do_sdallocx(address: usize, size: usize, flags: i32, call: &Call) {
    unless_ours!(c"sdallocx"(address, size: usize, flags: i32) -> ());
    alloc::free(address, State::Malloc, call);
}

extern "C" fn do_rallocx(address: usize, size: usize, flags: i32, call: &Call) -> usize {
    unless_ours!(c"rallocx"(address, size: usize, flags: i32) -> usize);
    if flags & (LOG_OF_ALIGNMENT | ZEROED) == 0 {
        return alloc::reallocate(address, size, call);
    }
    let Some(start) = aligned(1 << (flags & LOG_OF_ALIGNMENT), size, State::Malloc, call) else { return 0 };
    let kept = alloc::usable_size(address).min(size);
    // SAFETY: the old block has that many bytes, and the new one has `size`.
    unsafe {
        core::ptr::copy_nonoverlapping(address as *const u8, start as *mut u8, kept);
        core::ptr::write_bytes((start + kept) as *mut u8, 0, size - kept);
    }
    hooks::installed().inspect(|hooks| (hooks.wrote)(start, size));
    alloc::free(address, State::Malloc, call);
    start
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub extern "C" fn sallocx(address: usize, flags: i32) -> usize {
    unless_ours!(c"sallocx"(address, flags: i32) -> usize);
    alloc::usable_size(address)
}

/// Returning the old size says that the block cannot be resized where it is.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub extern "C" fn xallocx(address: usize, size: usize, extra: usize, flags: i32) -> usize {
    unless_ours!(c"xallocx"(address, size: usize, extra: usize, flags: i32) -> usize);
    alloc::usable_size(address)
}
