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
}

/// The first handler registered runs last, after the program's and after every library's destructors.
///
/// # Safety
/// The handler may be called at any time, with any argument.
pub unsafe fn at_exit(handler: unsafe extern "C" fn()) {
    // SAFETY: passed on to the caller.
    unsafe {
        __cxa_atexit(handler, core::ptr::null(), 0);
        __cxa_at_quick_exit(handler, 0);
    }
}

/// The first handlers registered are the innermost.
pub fn at_fork(prepare: ForkHandler, parent: ForkHandler, child: ForkHandler) {
    __register_atfork(prepare, parent, child, 0);
}
