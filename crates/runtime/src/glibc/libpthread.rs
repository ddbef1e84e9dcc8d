//! Before 2.34, threads are in a library of their own, which a process may have from the start, load later or lack.

use core::ffi::c_void;
use core::mem::transmute;

use heapwarden_heap::{U32, Usize};

use crate::elf::{self, Found};
use crate::interpose::Next;
use crate::{boot, signals, thread};

static SET_SPECIFIC: Usize = Usize::new(0);
static EXIT_KEY: U32 = U32::new(0);

/// The object with glibc's threads in it: libc itself since 2.34.
pub fn find() -> Option<Found> {
    Some(SET_SPECIFIC.get()).filter(|&address| address != 0).and_then(elf::find)
}

/// Does nothing while the process cannot have threads.
pub fn create_exit_key() {
    type Create = unsafe extern "C" fn(&mut u32, extern "C" fn(*mut c_void)) -> i32;
    // Sanitizers and the like replace the public names.
    let functions = [c"__pthread_key_create", c"pthread_key_create"].into_iter().find_map(super::original);
    let functions =
        functions.and_then(|create| Some((create, elf::find(create)?.object().symbol(c"pthread_setspecific")?)));
    let (Some((create, set)), 0) = (functions, SET_SPECIFIC.get()) else { return };
    let mut key = 0;
    // SAFETY: the type is that of `pthread_key_create`. The key is among the first 32, whose values need no allocation.
    if unsafe { transmute::<usize, Create>(create)(&mut key, thread::ended) } == 0 {
        EXIT_KEY.set(key);
        SET_SPECIFIC.set(set);
    }
}

/// Has [`thread::ended`] called when this thread ends.
pub fn notice_thread_exit() {
    // SAFETY: the type is that of `pthread_setspecific`, and the key is ours.
    unsafe {
        if let Some(set) = transmute::<usize, Option<unsafe extern "C" fn(u32, usize) -> i32>>(SET_SPECIFIC.get()) {
            set(EXIT_KEY.get(), 1);
        }
    }
}

type SetMask = unsafe extern "C" fn(i32, *const libc::sigset_t, *mut libc::sigset_t) -> i32;

/// glibc's function, or one that does the same for a program that has found ours in a process without libpthread.
pub fn pthread_sigmask() -> SetMask {
    static THREADED: Next = Next::new(c"pthread_sigmask");
    static PLAIN: Next = Next::new(c"sigprocmask");
    unsafe extern "C" fn plain(how: i32, new: *const libc::sigset_t, old: *mut libc::sigset_t) -> i32 {
        // SAFETY: `sigprocmask` has the same type and contract, apart from how it reports an error.
        unsafe {
            if transmute::<usize, SetMask>(PLAIN.address())(how, new, old) == 0 { 0 } else { *libc::__errno_location() }
        }
    }
    // SAFETY: the type is that of `pthread_sigmask`.
    unsafe { transmute::<usize, Option<SetMask>>(THREADED.address()) }.unwrap_or(plain)
}

/// The last step of libpthread's constructor, in every version that has one.
///
/// Only one library is initialised first, and libpthread takes that place from us. So our constructors run from here,
/// still ahead of all the others. If it is loaded later, it has just replaced our handler of a reserved signal.
#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
#[cfg_attr(not(heapwarden_preload), allow(dead_code))]
pub unsafe extern "C" fn __libc_pthread_init(generation: usize, reclaim: usize, functions: usize) -> usize {
    let result = super::original(c"__libc_pthread_init").map_or(0, |real| {
        // SAFETY: this is libpthread's own call, which has at most these arguments.
        unsafe {
            transmute::<usize, unsafe extern "C" fn(usize, usize, usize) -> usize>(real)(generation, reclaim, functions)
        }
    });
    if !boot::is_hooked() {
        // SAFETY: this library is relocated, and each of its constructors does nothing when it runs again.
        unsafe { elf::Object::own().run_constructors() };
    } else if signals::actions::is_started() {
        signals::snapshot::listen();
    }
    create_exit_key();
    result
}
