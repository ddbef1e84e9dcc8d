//! The one place where system calls are made.

use crate::cell::Usize;
use crate::{Errno, Result, seccomp};

/// Zero, or what [`announce_calls_to`] was given.
static LISTENER: Usize = Usize::new(0);

/// For a translator, which has to stand in for some calls and may not be running the code that makes them.
pub fn announce_calls_to(listener: fn(libc::c_long)) {
    LISTENER.set(listener as usize);
}

#[inline(always)]
pub fn announce(number: libc::c_long) {
    // SAFETY: the word is zero or such a function.
    if let Some(listener) = unsafe { core::mem::transmute::<usize, Option<fn(libc::c_long)>>(LISTENER.get()) } {
        listener(number);
    }
}

/// Makes a system call, unless the program's seccomp filter would punish it: that gives [`seccomp::FORBIDDEN`].
///
/// # Safety
/// Whatever the call requires of its arguments.
#[inline(never)]
pub unsafe fn call(number: libc::c_long, arguments: [usize; 6]) -> Result<usize> {
    if !seccomp::allows(number, &arguments) {
        return Err(seccomp::FORBIDDEN);
    }
    announce(number);
    // SAFETY: passed on to the caller.
    unsafe { call_for_program(number, arguments) }
}

/// Makes a system call that the program asked for, whatever its filter will do about it.
///
/// # Safety
/// Whatever the call requires of its arguments.
#[inline(always)]
pub unsafe fn call_for_program(number: libc::c_long, arguments: [usize; 6]) -> Result<usize> {
    // SAFETY: passed on to the caller.
    let result = unsafe { heapwarden_arch::system_call::make(number, arguments) };
    if (-4095..0).contains(&result) { Err(Errno(-result as i32)) } else { Ok(result as usize) }
}

pub fn padded(given: &[usize]) -> [usize; 6] {
    core::array::from_fn(|index| given.get(index).copied().unwrap_or(0))
}

/// `syscall!(SYS_close, fd)`, inside `unsafe`.
#[macro_export]
macro_rules! syscall {
    ($name:ident $(, $argument:expr)* $(,)?) => {
        $crate::syscall::call(libc::$name, $crate::syscall::padded(&[$($argument as usize),*]))
    };
}
