//! The malloc family.

use core::ffi::{CStr, c_void};

use heapwarden_arch::stack::without_traces;
use heapwarden_arch::vector_guard::VectorGuard;
use heapwarden_arch::{Call, entry};
use heapwarden_heap::State;
use heapwarden_host::{self as host, set_errno};
use heapwarden_protocol::BadArgument;
use heapwarden_sys::PAGE;

use crate::alloc::{self, ALIGNMENT, BlockSpec, arguments};
use crate::heap_events::HeapEvents;
use crate::parts::{COMPACTION, HEAP, HOST, THREADS};
use crate::rivals::RIVALS;
use crate::{hooks, start, thread};

/// Before glibc 2.40 the resolver of TLS descriptors allocates without saving the vector registers, in which its caller
/// may still have arguments. glibc's own allocator happens to change few of them; ours changes none for the loader.
static LOADER: VectorGuard = VectorGuard::new();

pub(crate) fn keep_loaders_vectors() {
    if let Some(loader) = HOST.find(host::loader_address()) {
        LOADER.cover(loader.start..loader.end);
    }
}

/// The functions through which a block can pass.
pub(super) const NAMES: [&CStr; 18] = [
    c"malloc",
    c"free",
    c"calloc",
    c"realloc",
    c"reallocarray",
    c"posix_memalign",
    c"aligned_alloc",
    c"memalign",
    c"valloc",
    c"pvalloc",
    c"malloc_usable_size",
    c"__libc_malloc",
    c"__libc_free",
    c"__libc_calloc",
    c"__libc_realloc",
    c"__libc_memalign",
    c"__libc_valloc",
    c"__libc_pvalloc",
];

heapwarden_arch::entry_keeping_vectors! {
    LOADER;
    malloc(1) => do_malloc;
    free(1) => do_free;
    calloc(2) => do_calloc;
    realloc(2) => do_realloc;
}

entry! {
    cfree(1) => do_free;
    free_sized(2) => do_free_sized;
    free_aligned_sized(3) => do_free_aligned_sized;
    reallocarray(3) => do_reallocarray;
    posix_memalign(3) => do_posix_memalign;
    aligned_alloc(2) => do_memalign;
    memalign(2) => do_memalign;
    valloc(1) => do_valloc;
    pvalloc(1) => do_pvalloc;
    __libc_malloc(1) => do_malloc;
    __libc_free(1) => do_free;
    __libc_calloc(2) => do_calloc;
    __libc_realloc(2) => do_realloc;
    __libc_memalign(2) => do_memalign;
    __libc_valloc(1) => do_valloc;
    __libc_pvalloc(1) => do_pvalloc;
}

extern "C" fn do_malloc(size: usize, call: &Call) -> usize {
    alloc::allocate_plain(size, State::Malloc, false, call)
}

extern "C" fn do_free(address: usize, call: &Call) {
    alloc::free(address, State::Malloc, call);
}

extern "C" fn do_free_sized(address: usize, size: usize, call: &Call) {
    arguments::check_release(address, State::Malloc, Some(size), None, call);
    do_free(address, call);
}

extern "C" fn do_free_aligned_sized(address: usize, alignment: usize, size: usize, call: &Call) {
    arguments::check_release(address, State::Malloc, Some(size), Some(alignment), call);
    do_free(address, call);
}

extern "C" fn do_calloc(count: usize, size: usize, call: &Call) -> usize {
    alloc::allocate_plain(arguments::product(count, size), State::Malloc, true, call)
}

extern "C" fn do_realloc(address: usize, size: usize, call: &Call) -> usize {
    alloc::reallocate(address, size, call)
}

extern "C" fn do_reallocarray(address: usize, count: usize, size: usize, call: &Call) -> usize {
    // As libc's does, it goes to a `realloc` that comes before ours.
    match RIVALS.earlier_realloc.get() {
        theirs @ 1.. if !alloc::is_ours(address) && (address != 0 || !RIVALS.is_open()) => {
            // SAFETY: the type is that of `realloc`.
            let theirs = unsafe { core::mem::transmute::<usize, extern "C" fn(usize, usize) -> usize>(theirs) };
            theirs(address, count.saturating_mul(size))
        }
        _ => do_realloc(address, arguments::product(count, size), call),
    }
}

pub(crate) fn aligned(alignment: usize, size: usize, family: State, call: &Call) -> Option<usize> {
    let spec = BlockSpec { alignment: alignment.max(ALIGNMENT), ..BlockSpec::plain(size, family) };
    Some(without_traces(alloc::allocate(spec, call)?))
}

extern "C" fn do_posix_memalign(result: &mut usize, alignment: usize, size: usize, call: &Call) -> i32 {
    if !alignment.is_power_of_two() || alignment < size_of::<usize>() {
        arguments::refuse(BadArgument::Alignment, alignment, call);
        return libc::EINVAL;
    }
    aligned(alignment, size, State::Malloc, call).map_or(libc::ENOMEM, |start| {
        *result = start;
        hooks::installed().inspect(|hooks| (hooks.wrote)(core::ptr::from_mut(result) as usize, size_of::<usize>()));
        0
    })
}

/// Like glibc's, it rounds an odd alignment up.
extern "C" fn do_memalign(alignment: usize, size: usize, call: &Call) -> usize {
    if !alignment.is_power_of_two() {
        arguments::refuse(BadArgument::Alignment, alignment, call);
    }
    match alignment.checked_next_power_of_two() {
        Some(alignment) => alloc::or_no_memory(aligned(alignment, size, State::Malloc, call)),
        None => {
            set_errno(libc::EINVAL);
            0
        }
    }
}

extern "C" fn do_valloc(size: usize, call: &Call) -> usize {
    do_memalign(PAGE, size, call)
}

extern "C" fn do_pvalloc(size: usize, call: &Call) -> usize {
    do_memalign(PAGE, size.checked_next_multiple_of(PAGE).unwrap_or(size), call)
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub extern "C" fn malloc_usable_size(block: *mut c_void) -> usize {
    match RIVALS.foreign(block as usize, &RIVALS.usable_size) {
        // SAFETY: the address is not ours, so it is the other allocator's or the program's own mistake.
        Some(theirs) => unsafe { core::mem::transmute::<usize, extern "C" fn(*mut c_void) -> usize>(theirs)(block) },
        None => alloc::usable_size(block as usize),
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub extern "C" fn malloc_trim(_pad: usize) -> i32 {
    let trimmed = thread::with(|thread| {
        // A checker's quarantine is the user's choice.
        if hooks::installed().is_none() {
            thread.local.drain_all(&HEAP, &HeapEvents::NONE);
        }
        thread.local.return_slots(&HEAP, &HeapEvents::NONE);
        COMPACTION.run_to_the_end() | HEAP.trim()
    });
    trimmed.unwrap_or(false).into()
}

/// glibc's parameters mean nothing to this heap; it accepts them all.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub extern "C" fn mallopt(_parameter: i32, _value: i32) -> i32 {
    1
}

/// Counts the whole slots of live blocks as in use.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub extern "C" fn mallinfo2() -> libc::mallinfo2 {
    start::ensure();
    let footprint = HEAP.footprint();
    let (arena, in_use) = (footprint.in_spans + footprint.dirty, HEAP.occupied_bytes());
    let waiting: usize = THREADS.all().map(|thread| thread.local.idle_bytes(&HEAP)).sum();
    let uordblks = in_use.saturating_sub(waiting);
    let fordblks = arena.saturating_sub(uordblks);
    libc::mallinfo2 {
        arena: uordblks + fordblks,
        // Free memory is not kept in chunks; programs expect some wherever there are free bytes.
        ordblks: fordblks.div_ceil(PAGE),
        smblks: 0,
        hblks: 0,
        hblkhd: 0,
        usmblks: 0,
        fsmblks: 0,
        uordblks,
        fordblks,
        keepcost: footprint.dirty.min(fordblks),
    }
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub extern "C" fn mallinfo() -> libc::mallinfo {
    let wide = mallinfo2();
    let [arena, ordblks, uordblks, fordblks, keepcost] =
        [wide.arena, wide.ordblks, wide.uordblks, wide.fordblks, wide.keepcost].map(|bytes| bytes as i32);
    libc::mallinfo {
        arena,
        ordblks,
        smblks: 0,
        hblks: 0,
        hblkhd: 0,
        usmblks: 0,
        fsmblks: 0,
        uordblks,
        fordblks,
        keepcost,
    }
}
