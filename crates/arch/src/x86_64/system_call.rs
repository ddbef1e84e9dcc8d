//! The instruction that enters the kernel.

use core::arch::asm;

/// With this, [`system_call_stub`](crate::system_call_stub) ties the number that it leaves on the stack to one call.
pub const SEAL: usize = 0x6877_6e72;

/// Returns the result, or the error number negated.
///
/// # Safety
/// Whatever the call requires of its arguments.
#[inline(always)]
pub unsafe fn make(number: libc::c_long, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    let result;
    // SAFETY: the kernel's calling convention; the caller answers for the call's effects.
    unsafe {
        asm!("syscall", inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d,
            in("r8") e, in("r9") f, lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    result
}

/// Makes a `clone` call whose child runs `enter(argument)` on the stack below the caller's frames.
///
/// # Safety
/// The flags suspend the parent until the child has ended.
pub unsafe fn clone_below<T>(flags: usize, enter: extern "C" fn(&mut T) -> !, argument: &mut T) -> isize {
    let result;
    // SAFETY: the parent is suspended while the child runs, and the child never returns into its frames.
    unsafe {
        asm!("syscall", "test rax, rax", "jnz 2f", "mov rdi, r12", "call r13", "2:",
            inlateout("rax") libc::SYS_clone => result, in("rdi") flags, in("rsi") 0, in("rdx") 0, in("r10") 0,
            in("r8") 0, in("r12") core::ptr::from_mut(argument), in("r13") enter, clobber_abi("C"));
    }
    result
}
