//! Switching stacks, and clearing what is left on one.

/// Runs `work` on another stack: the current one may be a small signal or coroutine stack.
///
/// # Safety
/// `top` is the 16-byte aligned end of a stack that nothing else uses meanwhile.
pub unsafe fn on_stack(top: usize, mut work: &mut dyn FnMut()) {
    extern "C" fn enter(work: &mut &mut dyn FnMut()) {
        work();
    }
    /// Has unwind information, so that a debugger can follow the stack back.
    #[unsafe(naked)]
    unsafe extern "C" fn switch(work: &mut &mut dyn FnMut(), top: usize) {
        core::arch::naked_asm!(
            ".cfi_startproc",
            "push rbp",
            "mov rbp, rsp",
            ".cfi_def_cfa rbp, 16",
            ".cfi_offset rbp, -16",
            "mov rsp, rsi",
            "call {}",
            "leave",
            ".cfi_def_cfa rsp, 8",
            "ret",
            ".cfi_endproc",
            sym enter,
        )
    }
    // SAFETY: passed on to the caller.
    unsafe { switch(&mut work, top) }
}

/// Returns `result`, having cleared the scratch registers and the stack just under the caller. Copies of a new block's
/// address left there would end up in the program's unset variables, and hide its leak.
#[inline(always)]
pub fn without_traces(result: usize) -> usize {
    without_traces_in::<1024>(result)
}

/// As [`without_traces`], for a chosen depth of stack: a multiple of 128.
#[unsafe(naked)]
pub extern "C" fn without_traces_in<const BYTES: usize>(result: usize) -> usize {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "mov rax, rdi",
        ".irp register, ecx, edx, esi, edi, r8d, r9d, r10d, r11d",
        "xor \\register, \\register",
        ".endr",
        "xorps xmm0, xmm0",
        "sub rsp, {bytes}",
        ".cfi_adjust_cfa_offset {bytes}",
        "2:",
        ".irp offset, 8, 24, 40, 56, 72, 88, 104, 120",
        "movups [rsp + rcx + \\offset - 16], xmm0",
        ".endr",
        "sub rcx, -128",
        "cmp ecx, {bytes}",
        "jb 2b",
        "add rsp, {bytes}",
        ".cfi_adjust_cfa_offset -{bytes}",
        "mov [rsp - 8], rdx",
        "ret",
        ".cfi_endproc",
        bytes = const BYTES,
    )
}
