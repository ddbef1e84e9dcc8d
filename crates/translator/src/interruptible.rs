//! A system call that gives way to a signal which arrives just before it.

use core::arch::global_asm;
use core::sync::atomic::AtomicBool;

/// The kernel's own code for a call to be made again, which it never lets out.
pub(crate) const RESTART: i64 = -512;

global_asm!(
    ".globl heapwarden_syscall, heapwarden_syscall_made, heapwarden_syscall_refused",
    ".hidden heapwarden_syscall, heapwarden_syscall_made, heapwarden_syscall_refused",
    "heapwarden_syscall:",
    "cmp byte ptr [rdx], 0",
    "jne heapwarden_syscall_refused",
    "mov rax, rdi",
    "mov rdi, [rsi]", "mov rdx, [rsi + 16]", "mov r10, [rsi + 24]", "mov r8, [rsi + 32]", "mov r9, [rsi + 40]",
    "mov rsi, [rsi + 8]",
    "syscall",
    "heapwarden_syscall_made: ret",
    "heapwarden_syscall_refused: mov rax, {restart}",
    "ret",
    restart = const RESTART,
);

unsafe extern "C" {
    /// Makes the call unless a signal is waiting, or arrives before the call is made.
    pub(crate) fn heapwarden_syscall(number: libc::c_long, arguments: &[u64; 6], pending: &AtomicBool) -> i64;
    safe static heapwarden_syscall_made: u8;
    safe static heapwarden_syscall_refused: u8;
}

/// A signal has arrived at `pc`. A call that is yet to be made, or that the kernel would restart, must not block now.
pub(crate) fn interrupt(pc: &mut u64) {
    if (heapwarden_syscall as *const () as u64..&raw const heapwarden_syscall_made as u64).contains(pc) {
        *pc = &raw const heapwarden_syscall_refused as u64;
    }
}
