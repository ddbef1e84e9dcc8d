//! The assembly through which the program, and the kernel, enter the runtime.

mod bodies;

#[doc(hidden)]
#[macro_export]
macro_rules! argument_register {
    (0) => {
        "rdi"
    };
    (1) => {
        "rsi"
    };
    (2) => {
        "rdx"
    };
    (3) => {
        "rcx"
    };
    (4) => {
        "r8"
    };
    (5) => {
        "r9"
    };
}

/// Defines an entry point that leaves a [`Call`](crate::Call) on the stack, and passes it to `$target` after
/// the given number of arguments.
#[macro_export]
macro_rules! entry {
    ($($name:ident($arguments:tt) => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "push rbp",
                ".cfi_adjust_cfa_offset 8",
                concat!("mov ", $crate::argument_register!($arguments), ", rsp"),
                "call {}",
                "pop rcx",
                ".cfi_adjust_cfa_offset -8",
                "ret",
                ".cfi_endproc",
                sym $target,
            )
        }
    )*};
}

/// As [`entry`], but callers that the [guard](crate::vector_guard::VectorGuard) covers keep their vector registers.
#[macro_export]
macro_rules! entry_keeping_vectors {
    ($guard:path; $($name:ident($arguments:tt) => $target:path;)*) => {$(
        #[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                "mov rax, [rsp]",
                "push rbp",
                ".cfi_adjust_cfa_offset 8",
                concat!("mov ", $crate::argument_register!($arguments), ", rsp"),
                "sub rax, [rip + {guard}]",
                "cmp rax, [rip + {guard} + 8]",
                "jb 2f",
                "call {target}",
                "3: pop rcx",
                ".cfi_adjust_cfa_offset -8",
                "ret",
                ".cfi_adjust_cfa_offset 8",
                "2: lea rax, [rip + {target}]",
                "lea r10, [rip + {guard}]",
                "call {keeping_vectors}",
                "jmp 3b",
                ".cfi_endproc",
                target = sym $target,
                guard = sym $guard,
                keeping_vectors = sym $crate::vector_guard::keeping_vectors,
            )
        }
    )*};
}

/// Defines an entry point that saves an [`ExitCall`](crate::ExitCall), and passes its own first argument and that to `$target`.
#[macro_export]
macro_rules! saving_registers {
    ($(#[$meta:meta])* $visibility:vis fn $name:ident => $target:path) => {
        $(#[$meta])*
        #[unsafe(naked)]
        $visibility unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, rbp, rbx, r12, r13, r14, r15",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "mov rsi, rsp",
                "push 0",
                ".cfi_adjust_cfa_offset 8",
                "call {}",
                "add rsp, 56",
                ".cfi_adjust_cfa_offset -56",
                "ret",
                ".cfi_endproc",
                sym $target,
            )
        }
    };
}

/// Defines a signal handler that calls `$decide`, and then jumps to the handler that it returns, if any. That one
/// runs as if the kernel had called it, with no frame of ours to be seen, unwound or returned through.
#[macro_export]
macro_rules! handler {
    (fn $name:ident => $decide:path) => {
        #[unsafe(naked)]
        unsafe extern "C" fn $name(_: i32, _: *mut libc::siginfo_t, _: *mut libc::ucontext_t) {
            core::arch::naked_asm!(
                ".cfi_startproc",
                ".irp register, rdi, rsi, rdx",
                "push \\register",
                ".cfi_adjust_cfa_offset 8",
                ".endr",
                "call {}",
                ".irp register, rdx, rsi, rdi",
                "pop \\register",
                ".cfi_adjust_cfa_offset -8",
                ".endr",
                "mov r11, rax",
                "xor eax, eax",
                "test r11, r11",
                "jz 2f",
                "jmp r11",
                "2: ret",
                ".cfi_endproc",
                sym $decide,
            )
        }
    };
}

/// Defines a variadic function that lines its register arguments up with those on the stack, to make an array.
#[macro_export]
macro_rules! listed_arguments {
    ($($name:ident => $target:path),*) => {$(
        #[unsafe(naked)]
        #[cfg_attr(heapwarden_preload, unsafe(no_mangle))]
        pub unsafe extern "C" fn $name() {
            core::arch::naked_asm!(
                "pop rax",
                ".irp register, r9, r8, rcx, rdx, rsi, rax",
                "push \\register",
                ".endr",
                "lea rsi, [rsp + 8]",
                "call {}",
                "pop rcx",
                "add rsp, 40",
                "push rcx",
                "ret",
                sym $target,
            )
        }
    )*};
}

/// Defines the routine that the prebuilt `core` names for unwinding, though nothing unwinds through it.
#[macro_export]
macro_rules! idle_personality {
    () => {
        core::arch::global_asm!(
            ".globl rust_eh_personality",
            ".hidden rust_eh_personality",
            "rust_eh_personality:",
            "mov eax, 8", // _URC_CONTINUE_UNWIND
            "ret",
        );
    };
}
