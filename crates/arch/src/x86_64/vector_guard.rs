//! Keeps the vector registers across calls that come from one range of code.

use core::arch::x86_64::__cpuid;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// The x87, SSE, AVX and AVX-512 registers, and room for them in `xsave`'s standard form.
const SAVED_STATE: u32 = 0xe7;
const SAVED_BYTES: usize = 3072;

/// [`entry_keeping_vectors`](crate::entry_keeping_vectors) reads this by offset.
#[derive(Default)]
#[repr(C)]
pub struct VectorGuard {
    start: AtomicUsize,
    length: AtomicUsize,
    has_xsave: AtomicBool,
}

impl VectorGuard {
    pub const fn new() -> Self {
        Self { start: AtomicUsize::new(0), length: AtomicUsize::new(0), has_xsave: AtomicBool::new(false) }
    }

    pub fn cover(&self, callers: Range<usize>) {
        const OSXSAVE: u32 = 1 << 27;
        self.has_xsave.store(__cpuid(1).ecx & OSXSAVE != 0, Relaxed);
        self.start.store(callers.start, Relaxed);
        self.length.store(callers.len(), Relaxed);
    }
}

/// Calls the function in rax with the arguments that it was given. The guard is in r10.
///
/// # Safety
/// Only the stub calls it.
#[unsafe(naked)]
pub unsafe extern "C" fn keeping_vectors() {
    core::arch::naked_asm!(
        ".cfi_startproc",
        "push rbp",
        "mov rbp, rsp",
        ".cfi_def_cfa rbp, 16",
        ".cfi_offset rbp, -16",
        "sub rsp, {bytes}",
        "and rsp, -64",
        "mov r11, rax",
        "cmp byte ptr [r10 + {has_xsave}], 0",
        "je 2f",
        "mov r10, rdx",
        "xor edx, edx",
        ".irp offset, 512, 520, 528, 536, 544, 552, 560, 568",
        "mov [rsp + \\offset], rdx",
        ".endr",
        "mov eax, {state}",
        "xsave [rsp]",
        "mov rdx, r10",
        "call r11",
        "mov r11, rax",
        "xor edx, edx",
        "mov eax, {state}",
        "xrstor [rsp]",
        "mov rax, r11",
        "jmp 3f",
        "2: fxsave [rsp]",
        "call r11",
        "fxrstor [rsp]",
        "3: leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
        bytes = const SAVED_BYTES,
        state = const SAVED_STATE,
        has_xsave = const core::mem::offset_of!(VectorGuard, has_xsave),
    )
}
