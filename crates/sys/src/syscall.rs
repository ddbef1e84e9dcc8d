//! The one place where system calls are made.

use crate::{Errno, Result, seccomp};

/// Makes a system call, unless the program's seccomp filter would punish it: that gives [`seccomp::FORBIDDEN`].
///
/// # Safety
/// Whatever the call requires of its arguments.
#[inline(never)]
pub unsafe fn call(number: libc::c_long, arguments: [usize; 6]) -> Result<usize> {
    if !seccomp::allows(number, &arguments) {
        return Err(seccomp::FORBIDDEN);
    }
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
