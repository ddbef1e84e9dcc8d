//! Bodies for naked functions that may pass a call on, with no frame of ours left under it.

/// Calls `$choose(&[usize; 6])` with the register arguments, and jumps to the function that it returns. For zero, it
/// returns `$wrap(&[usize; 6], &Call, seventh_argument)` instead.
#[macro_export]
macro_rules! diverting_stub {
    ($choose:path, $wrap:path) => {
        core::arch::naked_asm!(
            ".cfi_startproc",
            ".irp register, rbp, r9, r8, rcx, rdx, rsi, rdi",
            "push \\register",
            ".cfi_adjust_cfa_offset 8",
            ".endr",
            "mov rdi, rsp",
            "call {choose}",
            "test rax, rax",
            "jz 2f",
            ".cfi_remember_state",
            ".irp register, rdi, rsi, rdx, rcx, r8, r9, rbp",
            "pop \\register",
            ".cfi_adjust_cfa_offset -8",
            ".endr",
            "jmp rax",
            ".cfi_restore_state",
            ".cfi_def_cfa_offset 64",
            "2: mov rdi, rsp",
            "lea rsi, [rsp + 48]",
            "mov rdx, [rsp + 64]",
            "call {wrap}",
            "add rsp, 56",
            ".cfi_def_cfa_offset 8",
            "ret",
            ".cfi_endproc",
            choose = sym $choose,
            wrap = sym $wrap,
        )
    };
}

/// One of C++'s `new` or `delete` operators: `$target(first, second, third, &Call)`. While the byte `$forward` is set,
/// or when a `new` has failed, it jumps to what `$find($operator, first)` returns, if anything.
#[macro_export]
macro_rules! operator_stub {
    ($kind:ident $target:path, $operator:expr, $forward:path, $find:path) => {
        core::arch::naked_asm!(
            ".cfi_startproc",
            "cmp byte ptr [rip + {forward}], 0",
            "jne 3f",
            "push rbp",
            ".cfi_adjust_cfa_offset 8",
            "mov rcx, rsp",
            $crate::operator_stub!(@call $kind),
            "3:",
            ".irp register, rdi, rsi, rdx",
            "push \\register",
            ".cfi_adjust_cfa_offset 8",
            ".endr",
            "mov rsi, rdi",
            "mov edi, {operator}",
            "call {find}",
            ".irp register, rdx, rsi, rdi",
            "pop \\register",
            ".cfi_adjust_cfa_offset -8",
            ".endr",
            "test rax, rax",
            "jz 4f",
            "jmp rax",
            "4: ret",
            ".cfi_endproc",
            forward = sym $forward,
            operator = const $operator,
            find = sym $find,
            target = sym $target,
        )
    };
    (@call new) => {
        "push rdi; .cfi_adjust_cfa_offset 8; push rsi; .cfi_adjust_cfa_offset 8; call {target}
         pop rsi; .cfi_adjust_cfa_offset -8; pop rdi; .cfi_adjust_cfa_offset -8; pop rcx; .cfi_adjust_cfa_offset -8
         test rax, rax; jz 3f; ret"
    };
    (@call delete) => {
        "call {target}; pop rcx; .cfi_adjust_cfa_offset -8; ret"
    };
}

/// libc's `syscall`: jumps to what `$choose(number, &[usize; 5])` returns, since some calls do not return to the same
/// stack. The number is left behind, sealed, for a signal of ours that interrupts the call.
#[macro_export]
macro_rules! system_call_stub {
    ($choose:path) => {
        core::arch::naked_asm!(
            ".cfi_startproc",
            ".irp register, r9, r8, rcx, rdx, rsi, rdi, rdi",
            "push \\register",
            ".cfi_adjust_cfa_offset 8",
            ".endr",
            "lea rsi, [rsp + 16]",
            "call {choose}",
            ".irp register, rdi, rdi, rsi, rdx, rcx, r8, r9",
            "pop \\register",
            ".cfi_adjust_cfa_offset -8",
            ".endr",
            "mov r11, [rsp]",
            "xor r11, rdi",
            "xor r11, rsi",
            "xor r11, {seal}",
            "mov [rsp - 8], rdi",
            "mov [rsp - 16], r11",
            "jmp rax",
            ".cfi_endproc",
            choose = sym $choose,
            seal = const $crate::system_call::SEAL,
        )
    };
}
