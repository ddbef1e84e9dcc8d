//! What differs between the versions of glibc, from 2.28 on.
//!
//! The loader refuses a library that names a symbol or a version which it cannot find, and then the program does not
//! start. So whatever is newer than 2.28, or lived in libpthread before 2.34, is looked up here and never linked to.

mod binding;
pub mod descriptors;
pub mod hooks;
pub mod late;
pub mod libpthread;
#[cfg(heapwarden_preload)]
mod musl;
mod next;
mod objects;
pub mod startup;
pub mod thread_stacks;

use core::ffi::CStr;
use core::ops::Range;

use heapwarden_protocol::OLDEST_GLIBC_MINOR;
use heapwarden_sys::cell::Usize;
use heapwarden_sys::text::leading_number;
use heapwarden_sys::tls;

use crate::elf::{Found, Object};

/// `tcbhead_t::multiple_threads`, which `pthread_create` sets in both threads.
const MULTIPLE_THREADS: usize = 0x18;

pub use next::Next;
pub use objects::all as all_objects;

/// The reserved signal with which glibc makes every thread change its user.
pub const STOP_SIGNAL: i32 = 33;

/// What has been learnt about this process's C library.
pub struct Host {
    /// The address of `__libc_single_threaded`, which came with 2.32.
    single_threaded: Usize,
    /// How many objects the process started with; zero if we came too late to know.
    first_objects: Usize,
    finder: objects::Finder,
    exit_key: libpthread::ExitKey,
}

impl Default for Host {
    fn default() -> Self {
        Self::new()
    }
}

impl Host {
    pub const fn new() -> Self {
        Self {
            single_threaded: Usize::new(0),
            first_objects: Usize::new(0),
            finder: objects::Finder::new(),
            exit_key: libpthread::ExitKey::new(),
        }
    }

    /// `heap` is where the loader's own blocks will lie.
    pub fn start(&self, heap: Range<usize>) {
        self.finder.trust(heap);
        self.finder.came_late.set(late::is_late());
        self.first_objects.set(if late::is_late() { 0 } else { objects::all().count() });
        self.single_threaded.set(first_definition(c"__libc_single_threaded").unwrap_or(0));
    }

    /// Objects that are never unloaded, and so can be gone through at any time.
    pub fn first_objects(&self) -> impl Iterator<Item = &'static Object> {
        objects::all().take(self.first_objects.get())
    }

    pub fn libc(&self) -> Option<Found> {
        self.find(original(c"gnu_get_libc_version")?)
    }

    /// True if the process is known never to have had a second thread.
    pub fn is_single_threaded(&self) -> bool {
        // SAFETY: glibc changes either flag only from this thread, while it is the only one.
        unsafe {
            match self.single_threaded.get() {
                0 => ((tls::thread_pointer() + MULTIPLE_THREADS) as *const u32).read_volatile() == 0,
                flag => (flag as *const u8).read_volatile() != 0,
            }
        }
    }
}

/// Has the C and C++ libraries free the blocks that they would keep to the end, unless another thread may need them.
///
/// # Safety
/// Every exit handler of the program's has run.
pub unsafe fn free_libraries(host: &Host) {
    // SAFETY: the variable is libc's count of threads, and the functions are those meant for memory checkers.
    unsafe {
        let is_last = original(c"__nptl_nthreads").is_some_and(|count| (count as *const u32).read_volatile() == 1);
        for name in [c"_ZN9__gnu_cxx9__freeresEv", c"__libc_freeres"] {
            if let Some(function) = (is_last || host.is_single_threaded()).then(|| original(name)).flatten() {
                core::mem::transmute::<usize, extern "C" fn()>(function)();
            }
        }
    }
}

/// The object that holds this code.
pub fn own_object() -> &'static Object {
    late::own_object().or_else(|| objects::all().find(|object| object.is_own())).expect("the loader knows this library")
}

pub fn is_libc(object: &Object) -> bool {
    object.symbol(c"gnu_get_libc_version").is_some()
}

/// An address in libc's code.
pub fn libc_address() -> usize {
    libc::gnu_get_libc_version as *const () as usize
}

/// An address in the loader's code.
pub fn loader_address() -> usize {
    unsafe extern "C" {
        fn __tls_get_addr();
    }
    __tls_get_addr as *const () as usize
}

pub fn set_errno(number: i32) {
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = number };
}

/// The shell behind a stream.
///
/// # Safety
/// The stream is an open one from `popen`.
pub unsafe fn pid_of_pipe(stream: *const core::ffi::c_void) -> u32 {
    /// In `_IO_proc_file`, after the `FILE` and its table of functions, both fixed by the ABI.
    const PID_OFFSET: usize = 216 + 8;
    // SAFETY: such a stream is an `_IO_proc_file`.
    unsafe { stream.byte_add(PID_OFFSET).cast::<u32>().read() }
}

/// Negative for a stream that has none.
///
/// # Safety
/// The stream is an open one.
pub unsafe fn descriptor_of_stream(stream: usize) -> i32 {
    /// Of `_fileno`, which the ABI fixes. `fileno` may set `errno`.
    const OFFSET: usize = 112;
    // SAFETY: passed on to the caller.
    unsafe { ((stream + OFFSET) as *const i32).read() }
}

/// A variable as the program sees it: the executable may have the copy that counts.
pub fn first_definition(name: &CStr) -> Option<usize> {
    objects::all().find_map(|object| object.symbol(name))
}

/// The definition that the program would have used without us.
pub fn original(name: &CStr) -> Option<usize> {
    if late::is_late() { late::original(name) } else { own_object().later().find_map(|object| object.symbol(name)) }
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

/// Whether a file is one of the libraries that were folded into libc with 2.34, and that allocate.
pub fn is_split_off(path: &[u8]) -> bool {
    [&b"/libpthread.so.0"[..], b"/libdl.so.2", b"/librt.so.1"].iter().any(|name| path.ends_with(name))
}
