//! The one place where system calls are made.

use core::arch::asm;

use crate::seccomp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub i32);

pub type Result<T> = core::result::Result<T, Errno>;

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
pub unsafe fn call_for_program(number: libc::c_long, [a, b, c, d, e, f]: [usize; 6]) -> Result<usize> {
    let result: isize;
    // SAFETY: the kernel's calling convention; the caller answers for the call's effects.
    unsafe {
        asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d,
            in("r8") e, in("r9") f, lateout("rcx") _, lateout("r11") _, options(nostack));
    }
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
