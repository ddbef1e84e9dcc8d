//! The calls that change how pages behave, which may be the heap's.

use core::ffi::c_void;

use heapwarden_host::next;
use heapwarden_sys::{maps, memory};
use libc::{MCL_CURRENT, MCL_FUTURE, MCL_ONFAULT};

use crate::alloc::page_settings::{self, Setting};
use crate::hooks;
use crate::parts::{LINK, UNCOPIED};

pub(super) fn note_advice(start: usize, advice: i32) {
    UNCOPIED.note_advice(advice);
    if [libc::MADV_DONTFORK, libc::MADV_WIPEONFORK].contains(&advice) {
        page_settings::note(Setting::Inheritance, start);
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn madvise(start: *mut c_void, length: usize, advice: i32) -> i32 {
    note_advice(start as usize, advice);
    // SAFETY: the type and contract are those of `madvise`.
    let result = unsafe { next!(fn(*mut c_void, usize, i32) -> i32, c"madvise")(start, length, advice) };
    if result == 0 && [libc::MADV_DONTNEED, libc::MADV_FREE].contains(&advice) {
        page_settings::after_discarding(start as usize..start as usize + length);
    }
    result
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn mprotect(start: *mut c_void, length: usize, protection: i32) -> i32 {
    page_settings::note(Setting::Protection, start as usize);
    // SAFETY: the type and contract are those of `mprotect`.
    unsafe { next!(fn(*mut c_void, usize, i32) -> i32, c"mprotect")(start, length, protection) }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn mlock(start: *const c_void, length: usize) -> i32 {
    page_settings::note(Setting::Locking, start as usize);
    // SAFETY: the type and contract are those of `mlock`.
    unsafe { next!(fn(*const c_void, usize) -> i32, c"mlock")(start, length) }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn mlock2(start: *const c_void, length: usize, flags: u32) -> i32 {
    page_settings::note(Setting::Locking, start as usize);
    // SAFETY: the type and contract are those of `mlock2`.
    unsafe { next!(fn(*const c_void, usize, u32) -> i32, c"mlock2")(start, length, flags) }
}

/// Leaves out the memory that is shared with the monitor, which is large and all but empty.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn mlockall(flags: i32) -> i32 {
    // SAFETY: the type is that of `mlockall`.
    let real = |flags| unsafe { next!(fn(i32) -> i32, c"mlockall")(flags) };
    let shared = LINK.segment_range();
    // A checker sees to its own, larger mappings.
    if flags & (MCL_CURRENT | MCL_ONFAULT) != MCL_CURRENT || shared.is_empty() || hooks::installed().is_some() {
        return real(flags);
    }
    let fill_all_but_shared = || {
        maps::for_each(&mut [0; 1024], |mapping| {
            // As for the kernel, a page that cannot be filled is no error.
            let _ = if mapping.range.start == shared.start { Ok(()) } else { memory::lock(mapping.range) };
        })
    };
    if real(flags | MCL_ONFAULT) != 0 || fill_all_but_shared().is_err() {
        return real(flags);
    }
    if flags & MCL_FUTURE != 0 { real(MCL_FUTURE) } else { 0 }
}
