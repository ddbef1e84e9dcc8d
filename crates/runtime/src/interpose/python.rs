//! Samples the small objects that CPython keeps in pools of its own, through its hooks for allocators.
//!
//! A sampled object is moved into our heap as it is made. Python passes whatever is not in a pool on to `free`, so an
//! object that is not sampled costs one subtraction.

use core::ffi::{CStr, c_char};
use core::mem::transmute;

use heapwarden_arch::{Call, ExitCall, saving_registers};
use heapwarden_detectors::growth::{Recycling, samples};
use heapwarden_heap::State;
use heapwarden_host::{self as host, Object};
use heapwarden_policy::sampling::Sampler;
use heapwarden_sys::cell::{Flag, Usize};
use heapwarden_sys::lock::Lock;
use heapwarden_sys::time;

use crate::parts::{HEAP, HOST, LINK, WALKER};
use crate::{alloc, thread};

const LARGEST_POOLED: usize = 512;
/// Above it the program allocates too fast for a look at each call.
const HIGHEST_FOLLOWED_LEVEL: u32 = 3;
const ARENA_LENGTHS: [usize; 3] = [256 << 10, 1 << 20, 2 << 20];
/// `PYMEM_DOMAIN_MEM` and `PYMEM_DOMAIN_OBJ`.
const POOLED_DOMAINS: [i32; 2] = [1, 2];

/// `PyMemAllocatorEx`.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Allocator {
    context: usize,
    malloc: usize,
    calloc: usize,
    realloc: usize,
    free: usize,
}

type Access = unsafe extern "C" fn(i32, &mut Allocator);

/// Python's own functions, and the state of the sampling. Python's lock orders the uses; races only skew the samples.
struct Hooked {
    bytes_left: Usize,
    malloc: Usize,
    calloc: Usize,
    realloc: Usize,
    free: Usize,
    raw_free: Usize,
    /// Where `mmap` returns to for an arena, and an arena's length.
    arena: [Usize; 2],
    was_tried: Flag,
    get_and_set: [Usize; 2],
    has_free: Flag,
    /// `PyInterpreterState_Head` and `PyInterpreterState_Main`.
    interpreters: [Usize; 2],
    /// Never waited for, so it has no place in the order of locks.
    sampling: Lock<Sampling>,
}

struct Sampling {
    sampler: Sampler,
    recycling: Recycling,
    /// While samples are being followed, every call has to come by the slow path, and this has the true count.
    bytes_set_aside: usize,
}

static HOOKED: Hooked = Hooked {
    bytes_left: Usize::new(Sampler::FIRST_INTERVAL as usize),
    malloc: Usize::new(0),
    calloc: Usize::new(0),
    realloc: Usize::new(0),
    free: Usize::new(0),
    raw_free: Usize::new(0),
    arena: [const { Usize::new(0) }; 2],
    was_tried: Flag::new(false),
    get_and_set: [const { Usize::new(0) }; 2],
    has_free: Flag::new(false),
    interpreters: [const { Usize::new(0) }; 2],
    sampling: Lock::new(Sampling { sampler: Sampler::NEW, recycling: Recycling::NEW, bytes_set_aside: 0 }),
};

/// Whether a mapping is one of Python's arenas. The first shows that pools are in use, and is when the hooks go in.
pub fn is_arena(length: usize, call: &Call) -> bool {
    if !HOOKED.was_tried.get()
        && ARENA_LENGTHS.contains(&length)
        && let Some(object) = HOST.find(call.return_address).map(|found| found.object())
        && object.symbol(c"PyMem_SetAllocator").is_some()
    {
        HOOKED.was_tried.set(true);
        if WALKER.python.adopt(object).is_some() && !HEAP.is_lean() && hook(object).is_some() {
            HOOKED.arena.iter().zip([call.return_address, length]).for_each(|(place, value)| place.set(value));
        }
    }
    HOOKED.arena.each_ref().map(Usize::get) == [call.return_address, length]
}

fn hook(python: &Object) -> Option<()> {
    HOOKED.raw_free.set(python.symbol(c"PyMem_RawFree")?);
    HOOKED.interpreters[0].set(python.symbol(c"PyInterpreterState_Head")?);
    HOOKED.interpreters[1].set(python.symbol(c"PyInterpreterState_Main")?);
    let types = [c"PyDict_Type", c"PyList_Type", c"PyTuple_Type", c"PyFloat_Type"];
    HOOKED.sampling.try_lock()?.recycling.types = types.map(|name| host::first_definition(name).unwrap_or(1));
    // SAFETY: the types are those of the functions, none of which allocates. The name is null or a constant string.
    unsafe {
        let name =
            transmute::<usize, extern "C" fn() -> *const c_char>(python.symbol(c"_PyMem_GetCurrentAllocatorName")?)();
        (!name.is_null() && CStr::from_ptr(name) == c"pymalloc").then_some(())?;
        let get = transmute::<usize, Access>(python.symbol(c"PyMem_GetAllocator")?);
        let set = transmute::<usize, Access>(python.symbol(c"PyMem_SetAllocator")?);
        let mut theirs = Allocator::default();
        get(POOLED_DOMAINS[0], &mut theirs);
        HOOKED.malloc.set(theirs.malloc);
        HOOKED.calloc.set(theirs.calloc);
        HOOKED.realloc.set(theirs.realloc);
        HOOKED.free.set(theirs.free);
        let [malloc, calloc, realloc] =
            [malloc as *const (), calloc as *const (), realloc as *const ()].map(|f| f as usize);
        POOLED_DOMAINS.into_iter().for_each(|domain| set(domain, &mut Allocator { malloc, calloc, realloc, ..theirs }));
        HOOKED.get_and_set.iter().zip([get, set]).for_each(|(place, function)| place.set(function as usize));
    }
    Some(())
}

/// Each hook costs two far jumps, so `free` has one only in a program that is slow enough for samples to be followed.
fn hook_free(is_wanted: bool) {
    if HOOKED.has_free.get() == is_wanted {
        return;
    }
    HOOKED.has_free.set(is_wanted);
    let free = if is_wanted { free as *const () as usize } else { HOOKED.free.get() };
    // SAFETY: `hook` stored the two functions. Either `free` takes any block.
    unsafe {
        let [get, set] = HOOKED.get_and_set.each_ref().map(|function| transmute::<usize, Access>(function.get()));
        for domain in POOLED_DOMAINS {
            let mut current = Allocator::default();
            get(domain, &mut current);
            // Another's hooks may stand in front of ours by now.
            if current.malloc == malloc as *const () as usize {
                set(domain, &mut Allocator { free, ..current });
            }
        }
    }
}

/// Calls one of Python's functions. The context of its own allocator is null.
#[inline(always)]
fn theirs(function: &Usize, first: usize, second: usize) -> usize {
    // SAFETY: each takes a context and up to two words, and callers pass what the program did or a block of Python's.
    unsafe { transmute::<usize, extern "C" fn(usize, usize, usize) -> usize>(function.get())(0, first, second) }
}

/// Makes the call, and samples the object if it is its turn.
#[inline(always)]
fn counted(size: usize, function: &Usize, first: usize, second: usize) -> usize {
    let pooled = if size <= LARGEST_POOLED { size } else { 0 };
    let (left, is_due) = HOOKED.bytes_left.get().overflowing_sub(pooled);
    if is_due {
        return sampled(size, function, first, second);
    }
    HOOKED.bytes_left.set(left);
    theirs(function, first, second)
}

extern "C" fn malloc(_: usize, size: usize) -> usize {
    counted(size, &HOOKED.malloc, size, 0)
}

extern "C" fn calloc(_: usize, count: usize, size: usize) -> usize {
    counted(count.saturating_mul(size), &HOOKED.calloc, count, size)
}

extern "C" fn realloc(_: usize, object: usize, size: usize) -> usize {
    if HEAP.extent().contains(&object) {
        resize_ours(object, size)
    } else {
        counted(size, &HOOKED.realloc, object, size)
    }
}

/// Python would pass a sample on to `realloc`, which makes an ordinary block of it, and so perhaps a leak that is
/// reported in one run and not in the next.
#[inline(never)]
extern "C" fn resize_ours(object: usize, size: usize) -> usize {
    let Some(sample) = HEAP.block_at(object).filter(|block| block.tag.is(State::Excused)) else {
        return theirs(&HOOKED.realloc, object, size);
    };
    let moved = malloc(0, size);
    if moved != 0 {
        // SAFETY: both blocks are live, and have at least that size.
        unsafe { core::ptr::copy_nonoverlapping(object as *const u8, moved as *mut u8, size.min(sample.size)) };
        crate::hooks::installed().inspect(|hooks| (hooks.wrote)(moved, size.min(sample.size)));
        theirs(&HOOKED.free, object, 0);
    }
    moved
}

/// A statement that allocates nothing after it has taken a recycled object mostly still frees something.
extern "C" fn free(_: usize, object: usize) -> usize {
    if HOOKED.bytes_left.get() == 0 { look_and_free(object) } else { theirs(&HOOKED.free, object, 0) }
}

#[cold]
#[inline(never)]
extern "C" fn look_and_free(object: usize) -> usize {
    with_sampling(look_at_samples);
    theirs(&HOOKED.free, object, 0)
}

fn look_at_samples(sampling: &mut Sampling) {
    // Another interpreter, with a lock of its own, could free a sample as we look at it.
    if theirs(&HOOKED.interpreters[0], 0, 0) != theirs(&HOOKED.interpreters[1], 0, 0) {
        sampling.recycling.stop();
    }
    sampling.recycling.look(&HEAP, alloc::reassign_sample);
}

#[cold]
#[inline(never)]
extern "C" fn sampled(size: usize, function: &Usize, first: usize, second: usize) -> usize {
    let object = theirs(function, first, second);
    let level = with_sampling(|sampling| {
        look_at_samples(sampling);
        if let Some(left) = sampling.bytes_set_aside.checked_sub(size) {
            sampling.bytes_set_aside = left;
            return None;
        }
        let (level, interval) = sampling.sampler.sample(time::ticks());
        sampling.bytes_set_aside = interval as usize;
        Some(level)
    });
    // What Python has from `malloc` is in the ledger already.
    let level = level.flatten().filter(|_| object != 0 && !HEAP.extent().contains(&object) && LINK.is_open());
    let Some((level, block)) = level.and_then(|level| Some((level, move_to_heap(object, size, level)?))) else {
        return object;
    };
    hook_free(level <= HIGHEST_FOLLOWED_LEVEL);
    if level <= HIGHEST_FOLLOWED_LEVEL {
        with_sampling(|sampling| sampling.recycling.follow(block, time::ticks()));
    }
    block
}

/// `work` finds the count of bytes set aside.
fn with_sampling<T>(work: impl FnOnce(&mut Sampling) -> T) -> Option<T> {
    let mut sampling = HOOKED.sampling.try_lock()?;
    sampling.bytes_set_aside += HOOKED.bytes_left.get();
    let result = work(&mut sampling);
    HOOKED.bytes_left.set(if sampling.recycling.is_following() {
        0
    } else {
        core::mem::take(&mut sampling.bytes_set_aside)
    });
    Some(result)
}

fn move_to_heap(object: usize, size: usize, level: u32) -> Option<usize> {
    // Python counts the blocks that it passes on, and will count ours out. This one counts it in.
    let probe = theirs(&HOOKED.malloc, LARGEST_POOLED + 1, 0);
    // SAFETY: the stub takes the size and returns what `allocate` does.
    let allocate = unsafe { transmute::<unsafe extern "C" fn(), extern "C" fn(usize) -> usize>(allocate_here) };
    let block = if HEAP.extent().contains(&probe) { allocate(samples::block_size(size, level)) } else { 0 };
    if block == 0 {
        theirs(&HOOKED.free, probe, 0);
        return None;
    }
    // SAFETY: the type is that of `PyMem_RawFree`. Both blocks have at least that size.
    unsafe {
        transmute::<usize, extern "C" fn(usize)>(HOOKED.raw_free.get())(probe);
        core::ptr::copy_nonoverlapping(object as *const u8, block as *mut u8, size);
    }
    crate::hooks::installed().inspect(|hooks| (hooks.wrote)(block, size));
    theirs(&HOOKED.free, object, 0);
    Some(block)
}

saving_registers!(fn allocate_here => allocate);

extern "C" fn allocate(size: usize, here: &ExitCall) -> usize {
    thread::with(|thread| alloc::allocate_sample(thread, size, &here.call)).flatten().unwrap_or(0)
}
