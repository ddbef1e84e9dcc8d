//! The ways in which a process ends, and those in which it forks without running the fork handlers.
#![allow(non_snake_case)]

use core::ffi::c_void;

use heapwarden_arch::{ExitCall, saving_registers};
use heapwarden_host::next;
use heapwarden_sys::{process, tls};

use crate::parts::LINK;
use crate::{exit, fork};

saving_registers!(#[cfg_attr(heapwarden_preload, unsafe(no_mangle))] pub fn exit => run_exit_handlers);
saving_registers!(#[cfg_attr(heapwarden_preload, unsafe(no_mangle))] pub fn _exit => exit_now);
saving_registers!(#[cfg_attr(heapwarden_preload, unsafe(no_mangle))] pub fn _Exit => exit_now);

extern "C" fn run_exit_handlers(status: i32, here: &ExitCall) -> ! {
    tls::EXIT_FRAME.set(core::ptr::from_ref(here) as usize);
    // SAFETY: the type is that of `exit`.
    unsafe { next!(fn(i32) -> !, c"exit")(status) }
}

extern "C" fn exit_now(status: i32, here: &ExitCall) -> ! {
    exit::finish_at_call(0, here);
    process::exit(status)
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn daemon(keep_directory: i32, keep_descriptors: i32) -> i32 {
    exit::expect_parent_to_exit();
    // SAFETY: the type is that of `daemon`.
    unsafe { next!(fn(i32, i32) -> i32, c"daemon")(keep_directory, keep_descriptors) }
}

/// Runs our own fork handlers around a call that returns zero in the child.
pub(crate) fn forking(call: impl FnOnce() -> i64) -> i64 {
    if !LINK.is_own_process() {
        return call();
    }
    fork::prepare();
    let result = call();
    if result == 0 {
        fork::in_child()
    } else {
        fork::in_parent()
    }
    result
}

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn _Fork() -> i32 {
    // SAFETY: the type is that of `_Fork`.
    forking(|| unsafe { next!(fn() -> i32, c"_Fork")() }.into()) as i32
}

/// Whether `clone` with these flags makes a separate process that goes on with the same thread-local storage.
pub(super) fn is_fork(flags: u64) -> bool {
    flags & (libc::CLONE_VM | libc::CLONE_SETTLS | libc::CLONE_VFORK) as u64 == 0
}

type Start = unsafe extern "C" fn(*mut c_void) -> i32;

#[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
pub unsafe extern "C" fn clone(
    start: Option<Start>,
    stack: usize,
    flags: i32,
    argument: *mut c_void,
    parent_id: usize,
    tls: usize,
    child_id: usize,
) -> i32 {
    unsafe extern "C" fn start_child(task: *mut c_void) -> i32 {
        // SAFETY: the child has its own copy of the pair that `clone` passed, and the stub takes no arguments.
        unsafe {
            let (start, argument) = *task.cast::<(Start, *mut c_void)>();
            fork::in_child();
            let status = start(argument);
            exit::finish_here();
            status
        }
    }
    if flags & (libc::CLONE_VM | libc::CLONE_SETTLS | libc::CLONE_VFORK) == libc::CLONE_VM {
        super::resources::THREAD_LOCALS_ARE_SHARED.set(true);
    }
    // SAFETY: the type is that of `clone`, with all of its optional arguments.
    unsafe {
        let real = next!(fn(Option<Start>, usize, i32, *mut c_void, usize, usize, usize) -> i32, c"clone");
        match start.filter(|_| is_fork(flags as u32 as u64) && LINK.is_own_process()) {
            Some(start) => {
                let mut task = (start, argument);
                forking(|| {
                    real(Some(start_child), stack, flags, (&raw mut task).cast(), parent_id, tls, child_id).into()
                }) as i32
            }
            None => real(start, stack, flags, argument, parent_id, tls, child_id),
        }
    }
}
