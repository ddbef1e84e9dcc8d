//! Has libc call us around `fork` and at exit, with no allocation. This library is never unloaded.

use core::ffi::c_void;

pub type ForkHandler = extern "C" fn();

unsafe extern "C" {
    fn __cxa_atexit(handler: unsafe extern "C" fn(), argument: *const c_void, library: usize) -> i32;
    fn __cxa_at_quick_exit(handler: unsafe extern "C" fn(), library: usize) -> i32;
    safe fn __register_atfork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler, library: usize) -> i32;

    /// The recursive lock on the list of streams. `fork` takes it after the handlers have run.
    #[link_name = "_IO_list_lock"]
    pub safe fn lock_streams();
    /// This thread must hold the lock.
    #[link_name = "_IO_list_unlock"]
    pub fn unlock_streams();
    /// There must be no other thread.
    #[link_name = "_IO_list_resetlock"]
    pub fn reset_streams_lock();

    safe fn _IO_iter_begin() -> *mut libc::FILE;
    fn _IO_iter_next(stream: *mut libc::FILE) -> *mut libc::FILE;
    fn __fpending(stream: *mut libc::FILE) -> usize;
    fn __overflow(stream: *mut libc::FILE, byte: i32) -> i32;
    fn __fsetlocking(stream: *mut libc::FILE, kind: i32) -> i32;
    fn ftrylockfile(stream: *mut libc::FILE) -> i32;
    fn funlockfile(stream: *mut libc::FILE);
}

/// The first handler registered runs last, after the program's and after every library's destructors. `exit`
/// gives it the `argument`, and `quick_exit` gives it zero.
///
/// # Safety
/// The handler may be called at any time.
pub unsafe fn at_exit(handler: unsafe extern "C" fn(), argument: usize) {
    // SAFETY: passed on to the caller.
    unsafe {
        __cxa_atexit(handler, argument as *const c_void, 0);
        __cxa_at_quick_exit(handler, 0);
    }
}

/// Writes out what `exit` is about to, in the same way and order. A stream that another thread may be using is left to it.
pub fn flush_streams(is_only_thread: bool) {
    const QUERY: i32 = 0;
    /// Such a stream may have no lock at all, as that of `dprintf`.
    const LOCKED_BY_CALLER: i32 = 2;
    lock_streams();
    let mut stream = _IO_iter_begin();
    // SAFETY: the lock keeps the list as it is, and no other thread uses a stream that is written to.
    unsafe {
        while !stream.is_null() {
            let is_pending = __fpending(stream) > 0;
            if is_pending && is_only_thread {
                __overflow(stream, libc::EOF);
            } else if is_pending && __fsetlocking(stream, QUERY) != LOCKED_BY_CALLER && ftrylockfile(stream) == 0 {
                __overflow(stream, libc::EOF);
                funlockfile(stream);
            }
            stream = _IO_iter_next(stream);
        }
        unlock_streams();
    }
}

/// The first handlers registered are the innermost.
pub fn at_fork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler) {
    __register_atfork(prepare, parent, child, 0);
}
