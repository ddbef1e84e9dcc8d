//! Before 2.34, threads are in a library of their own, which a process may have from the start, load later or lack.

use core::ffi::c_void;
use core::mem::transmute;

use heapwarden_sys::cell::{U32, Usize};

use super::{Host, Next};
use crate::elf::Found;

/// A thread-specific key, whose destructor tells us that a thread is ending.
pub(super) struct ExitKey {
    key: U32,
    /// `pthread_setspecific`; zero until there is a key.
    set: Usize,
}

impl ExitKey {
    pub const fn new() -> Self {
        Self { key: U32::new(0), set: Usize::new(0) }
    }
}

impl Host {
    /// The object with glibc's threads in it: libc itself since 2.34.
    pub fn thread_library(&self) -> Option<Found> {
        Some(self.exit_key.set.get()).filter(|&address| address != 0).and_then(|address| self.find(address))
    }

    /// Does nothing while the process cannot have threads.
    pub fn create_exit_key(&self, ended: extern "C" fn(*mut c_void)) {
        type Create = unsafe extern "C" fn(&mut u32, extern "C" fn(*mut c_void)) -> i32;
        // Sanitizers and the like replace the public names.
        let functions = [c"__pthread_key_create", c"pthread_key_create"].into_iter().find_map(super::original);
        let functions =
            functions.and_then(|create| Some((create, self.find(create)?.object().symbol(c"pthread_setspecific")?)));
        let (Some((create, set)), 0) = (functions, self.exit_key.set.get()) else { return };
        let mut key = 0;
        // SAFETY: the type is that of `pthread_key_create`. The key is among the first 32, whose values need no allocation.
        if unsafe { transmute::<usize, Create>(create)(&mut key, ended) } == 0 {
            self.exit_key.key.set(key);
            self.exit_key.set.set(set);
        }
    }

    /// Has the key's destructor called when this thread ends.
    pub fn notice_thread_exit(&self) {
        // SAFETY: the type is that of `pthread_setspecific`, and the key is ours.
        unsafe {
            if let Some(set) =
                transmute::<usize, Option<unsafe extern "C" fn(u32, usize) -> i32>>(self.exit_key.set.get())
            {
                set(self.exit_key.key.get(), 1);
            }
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
