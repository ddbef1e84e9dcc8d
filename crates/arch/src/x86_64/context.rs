//! The registers that the kernel saves for a signal handler.

use core::mem::offset_of;
use core::ops::Range;

use libc::{REG_ERR, REG_RBP, REG_RIP, REG_RSP, REG_TRAPNO, ucontext_t};

use super::Registers;

const fn offset_of_register(name: i32) -> usize {
    offset_of!(ucontext_t, uc_mcontext.gregs) + name as usize * 8
}

/// Offsets of registers in the `ucontext_t` that lies on the stack under a signal handler.
pub const BP_OFFSET: usize = offset_of_register(REG_RBP);
pub const SP_OFFSET: usize = offset_of_register(REG_RSP);
pub const IP_OFFSET: usize = offset_of_register(REG_RIP);

/// The registers of the code that a signal interrupted.
pub fn interrupted(context: &ucontext_t) -> Registers {
    let register = |number: i32| &context.uc_mcontext.gregs[number as usize];
    let bp_stored_at = core::ptr::from_ref(register(REG_RBP)).expose_provenance();
    Registers { pc: *register(REG_RIP) as usize, sp: *register(REG_RSP) as usize, bp_stored_at }
}

/// Where the handler that was given this context returns to.
///
/// # Safety
/// The context is one that the kernel made, for a handler that has not returned.
pub unsafe fn return_address(context: &ucontext_t) -> usize {
    // SAFETY: the kernel's frame starts with that address, just below the context.
    unsafe { ((core::ptr::from_ref(context).expose_provenance() - size_of::<usize>()) as *const usize).read() }
}

/// The stack pointer is the last of them.
pub fn general_registers(context: &ucontext_t) -> &[i64] {
    &context.uc_mcontext.gregs[..=REG_RSP as usize]
}

/// Whether a fault was a write. None if it was neither a load nor a store.
pub fn faulted_on_write(context: &ucontext_t) -> Option<bool> {
    const PAGE_FAULT: i64 = 14;
    const WRITE: i64 = 2;
    const FETCH: i64 = 16;
    let [trap, code] = [REG_TRAPNO, REG_ERR].map(|register| context.uc_mcontext.gregs[register as usize]);
    (trap == PAGE_FAULT && code & FETCH == 0).then_some(code & WRITE != 0)
}

/// Every vector register that the kernel saved. `memmove` holds the only copy of some words in them.
///
/// # Safety
/// The context is one that the kernel made, for a handler that has not returned.
pub unsafe fn vector_state(context: &ucontext_t) -> Range<usize> {
    const FIRST_XMM: usize = 160;
    const LAST_XMM_END: usize = 416;
    const LAST_ZMM_END: usize = 2688;
    const EXTENSION: usize = 464;
    const EXTENSION_MAGIC: u32 = 0x4650_5853;
    let start = context.uc_mcontext.fpregs as usize;
    if start == 0 {
        return 0..0;
    }
    // SAFETY: the kernel saved at least the 512 bytes of `fxsave` there.
    let [magic, _, _, _, size] = unsafe { ((start + EXTENSION) as *const [u32; 5]).read() };
    start + FIRST_XMM..start + if magic == EXTENSION_MAGIC { LAST_ZMM_END.min(size as usize) } else { LAST_XMM_END }
}

// Debuggers and unwinders recognise a signal frame by exactly these instructions, in a function of this name that has
// no unwind information.
core::arch::global_asm!(
    ".pushsection .text.heapwarden_restore,\"ax\",@progbits",
    ".p2align 4",
    "nop",
    ".globl __restore_rt",
    ".hidden __restore_rt",
    ".type __restore_rt,@function",
    "__restore_rt:",
    ".byte 0x48, 0xc7, 0xc0, 0x0f, 0, 0, 0, 0x0f, 0x05",
    ".size __restore_rt, 9",
    ".popsection",
);

unsafe extern "C" {
    fn __restore_rt();
}

/// Where our handlers return to.
pub fn restorer() -> usize {
    __restore_rt as *const () as usize
}

/// Goes back to a `syscall` instruction, which is free to clobber rcx, r11 and the flags. `rt_sigreturn` would make
/// the kernel forget the deadline that `restart_syscall` needs.
///
/// # Safety
/// The context is the kernel's own for this handler, whose frames hold nothing that needs dropping.
#[unsafe(naked)]
pub unsafe extern "C" fn leave_without_sigreturn(context: &ucontext_t) -> ! {
    core::arch::naked_asm!(
        "mov rcx, [rdi + {vector_state}]",
        "cmp dword ptr [rcx + 464], 0x46505853", // FP_XSTATE_MAGIC1, followed by the saved features
        "jne 2f",
        "mov eax, [rcx + 472]",
        "mov edx, [rcx + 476]",
        "xrstor64 [rcx]",
        "jmp 3f",
        "2: fxrstor64 [rcx]",
        "3: lea r11, [rdi + {registers}]",
        "mov r8, [r11]",
        "mov r9, [r11 + 8]",
        "mov r10, [r11 + 16]",
        "mov r12, [r11 + 32]",
        "mov r13, [r11 + 40]",
        "mov r14, [r11 + 48]",
        "mov r15, [r11 + 56]",
        "mov rdi, [r11 + 64]",
        "mov rsi, [r11 + 72]",
        "mov rbp, [r11 + 80]",
        "mov rbx, [r11 + 88]",
        "mov rdx, [r11 + 96]",
        "mov rax, [r11 + 104]",
        "mov rcx, [r11 + 128]",
        "mov rsp, [r11 + 120]",
        "jmp rcx",
        vector_state = const offset_of!(ucontext_t, uc_mcontext.fpregs),
        registers = const offset_of!(ucontext_t, uc_mcontext.gregs),
    )
}
