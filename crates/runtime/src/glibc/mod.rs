//! What differs between the versions of glibc, from 2.28 on.
//!
//! The loader refuses a library that names a symbol or a version which it cannot find, and then the program does not
//! start. So whatever is newer than 2.28, or lived in libpthread before 2.34, is looked up here and never linked to.

pub mod descriptors;
pub mod libpthread;
#[cfg(heapwarden_preload)]
mod musl;
pub mod objects;

use core::ffi::CStr;

use heapwarden_heap::Usize;
use heapwarden_protocol::OLDEST_GLIBC_MINOR;
use heapwarden_sys::text::leading_number;
use heapwarden_sys::tls;

use crate::elf::Object;

/// Functions of ours that some processes have no original for. Programs test weak references to them, to learn whether
/// they may call them and their relatives.
const PROBED: [&CStr; 4] = [c"pthread_cancel", c"_Fork", c"pidfd_spawn", c"pidfd_spawnp"];
/// `tcbhead_t::multiple_threads`, which `pthread_create` sets in both threads.
const MULTIPLE_THREADS: usize = 0x18;

/// The address of `__libc_single_threaded`, which came with 2.32.
static SINGLE_THREADED: Usize = Usize::new(0);

pub fn start() {
    // The executable may have the copy that counts.
    SINGLE_THREADED.set(objects::all().find_map(|object| object.symbol(c"__libc_single_threaded")).unwrap_or(0));
}

/// The definition that the program would have used without us.
pub fn original(name: &CStr) -> Option<usize> {
    Object::own().later().find_map(|object| object.symbol(name))
}

/// True if the process is known never to have had a second thread.
pub fn is_single_threaded() -> bool {
    // SAFETY: glibc changes either flag only from this thread, while it is the only one.
    unsafe {
        match SINGLE_THREADED.get() {
            0 => ((tls::thread_pointer() + MULTIPLE_THREADS) as *const u32).read_volatile() == 0,
            flag => (flag as *const u8).read_volatile() != 0,
        }
    }
}

/// Where each thread's record for restartable sequences lies, from its thread pointer. Zero before 2.35.
pub fn rseq_offset() -> i32 {
    // SAFETY: the variable is a `ptrdiff_t`, which the loader set before any constructor ran.
    original(c"__rseq_offset").map_or(0, |variable| unsafe { *(variable as *const isize) } as i32)
}

/// With an older one we only stand in for its allocator, and the monitor says that the process was not watched.
pub fn is_supported() -> bool {
    // SAFETY: the function returns a constant string, such as "2.28".
    let version = unsafe { CStr::from_ptr(libc::gnu_get_libc_version()) }.to_bytes();
    version.strip_prefix(b"2.").is_none_or(|minor| leading_number(minor, 10) >= OLDEST_GLIBC_MINOR)
}

/// Makes the functions that would be missing without us missing with us. Call it while there is one thread.
pub fn withdraw_missing_functions() {
    let ours = Object::own();
    let missing = PROBED.map(|name| ours.symbol(name).filter(|_| original(name).is_none()));
    if missing.iter().any(Option::is_some) {
        let others = objects::all().filter(|&object| !core::ptr::eq(object, ours));
        others.for_each(|object| object.unbind(|function| missing.contains(&Some(function))));
        PROBED
            .into_iter()
            .zip(missing)
            .filter(|(_, address)| address.is_some())
            .for_each(|(name, _)| _ = ours.hide(name));
    }
}

/// Whether a file is one of the libraries that were folded into libc with 2.34, and that allocate.
pub fn is_split_off(path: &[u8]) -> bool {
    [&b"/libpthread.so.0"[..], b"/libdl.so.2", b"/librt.so.1"].iter().any(|name| path.ends_with(name))
}
